"""The shared numerics. Arrays in, arrays out: no files, printing or config objects."""
