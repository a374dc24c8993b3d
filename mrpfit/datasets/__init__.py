"""Settings and files to a `Dataset`."""
