"""All the data sets of a fit's config: opening them, and checking them against each other."""
