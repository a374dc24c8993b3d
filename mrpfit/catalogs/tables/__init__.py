"""Columns from each kind of container; one module for each."""
