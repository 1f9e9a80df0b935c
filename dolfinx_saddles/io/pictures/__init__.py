"""The parts of `plot`. Only `samples` communicates; the others draw on rank 0."""
