"""The public functions for critical points: each discretizes a problem, and runs an algorithm."""
