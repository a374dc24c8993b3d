"""Special functions, quadrature and random draws."""
