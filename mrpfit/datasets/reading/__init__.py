"""The one pass over a catalogue: what to read, which rows to keep, and who reads."""
