"""The discretization by Lagrange finite elements."""
