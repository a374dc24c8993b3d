"""Priors from the config, and measurements for the summary."""
