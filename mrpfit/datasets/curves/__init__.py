"""Published tables of densities or of counts, from their rows to a `Dataset`."""
