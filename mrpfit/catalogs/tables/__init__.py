"""Columns from each kind of container, whatever they mean. `table.py` has the protocol."""
