"""The checks on the bins of a stepwise fit."""
