"""Settings to the engine's description of a mass function and how it is observed."""
