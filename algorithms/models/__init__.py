"""A config, compiled: priors, formulas and their derivatives, likelihoods and drift."""
