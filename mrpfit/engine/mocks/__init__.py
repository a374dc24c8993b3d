"""Poisson realisations of a mass function, as a box or a light cone would see it."""
