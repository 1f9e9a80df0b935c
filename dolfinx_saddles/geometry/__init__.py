"""Meshes and functions as NumPy arrays: cells, sampling, fields, tags and transfer."""
