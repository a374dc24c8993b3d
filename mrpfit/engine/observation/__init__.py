"""How haloes are observed: volume, selection, mass errors and cosmic variance."""
