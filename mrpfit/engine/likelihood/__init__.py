"""Likelihood terms, parameters and the posterior that joins them."""
