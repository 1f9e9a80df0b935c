"""The symmetry group of a problem, established from its statement, and distances modulo it."""
