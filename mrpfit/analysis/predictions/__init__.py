"""What is worked out from a mass function or a cosmology, with no data."""
