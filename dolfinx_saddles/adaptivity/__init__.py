"""Marking, refinement and coarsening of meshes, and the choice of the number of modes."""
