"""General tools: arrays, quadrature, special functions, statistics of counts and random draws."""
