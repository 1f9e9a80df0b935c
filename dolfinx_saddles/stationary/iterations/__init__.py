"""The iterations that the methods share, each for any discretization."""
