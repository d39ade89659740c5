"""Flaws that the config does not state, weighed against it by Bayes factor."""
