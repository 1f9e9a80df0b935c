"""The iterations that the algorithms have in common."""
