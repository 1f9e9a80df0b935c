"""Operators, linear solvers, eigensolvers and inertia. Nothing here knows a problem."""
