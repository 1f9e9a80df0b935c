"""Methods that find critical points."""
