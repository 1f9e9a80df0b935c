"""Minimum energy paths, by the string method."""
