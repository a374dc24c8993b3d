"""The stellar mass–halo mass relation (Murray et al. 2018, §6)."""
