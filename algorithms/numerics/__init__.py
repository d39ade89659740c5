"""Gaussians, mixtures, quadrature and weights."""
