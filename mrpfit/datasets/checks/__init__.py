"""Each kind of catalogue beside its best fit: the checks that are stored, and their warnings."""
