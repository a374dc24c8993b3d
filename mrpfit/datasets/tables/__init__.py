"""Opening a table that a config names: its rows, its units and a `where`."""
