"""A mass function with values: the one type, and the ways to make it."""
