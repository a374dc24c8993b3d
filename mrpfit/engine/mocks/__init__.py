"""Poisson realisations of a mass function, as a box, a light cone or a group survey sees it."""
