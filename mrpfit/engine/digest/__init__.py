"""Any number of haloes, reduced to a few sums that add."""
