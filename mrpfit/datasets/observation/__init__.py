"""From a config's settings to the engine's description of how objects are observed."""
