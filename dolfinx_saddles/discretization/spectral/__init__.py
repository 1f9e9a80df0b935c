"""The spectral Galerkin discretization of a box."""
