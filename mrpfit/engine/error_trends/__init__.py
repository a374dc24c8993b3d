"""How a catalogue's mass errors depend on true mass, flux or distance."""
