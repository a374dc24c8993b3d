"""What follows from a cosmology: the paper's Table 3, theory's mass function, cosmic variance."""
