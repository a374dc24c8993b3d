"""The formats of the files that users keep, each with its reader and writer."""
