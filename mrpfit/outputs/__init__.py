"""Summaries, tables, plots and stored files, all through one atomic writer."""
