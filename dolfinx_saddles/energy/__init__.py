"""The problem statement: the energy density, its parameters and its boundary conditions."""
