"""Continuation: branches of solutions in a parameter, their bifurcations, and whole diagrams."""
