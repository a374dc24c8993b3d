"""The numerics that all commands share.

The engine takes arrays and returns arrays. It reads no files, prints nothing, and knows no config.
"""
