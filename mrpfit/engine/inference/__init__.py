"""The best fit, its errors, and MCMC."""
