"""What is asked: a problem, its terms and its boundary conditions."""
