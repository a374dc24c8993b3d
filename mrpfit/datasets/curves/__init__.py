"""Published and binned mass functions: their rows, errors and likelihoods."""
