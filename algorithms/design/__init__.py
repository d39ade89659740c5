"""Choosing the next measurement."""
