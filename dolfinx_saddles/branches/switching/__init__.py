"""Finding further branches: at branch points by a reduced equation, elsewhere by deflation."""
