"""One module for each subcommand. These are the Python API."""
