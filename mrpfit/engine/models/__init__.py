"""The forms of mass function that are fitted, with their parameters and priors."""
