"""Data sets and a model to a typed result."""
