"""Mesh files as arrays, on one rank. Readers raise `Unreadable` for a file they refuse."""
