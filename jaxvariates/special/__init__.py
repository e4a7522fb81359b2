"""Special functions, quadrature and root finding, with their derivative rules. No randomness."""
