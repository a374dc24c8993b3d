"""What follows from a cosmology: distances, mass functions and cosmic variance."""
