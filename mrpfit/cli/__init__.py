"""The command line: flags in, messages and exit status out."""
