"""A problem as vectors and matrices."""
