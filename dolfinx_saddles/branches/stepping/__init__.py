"""Pseudo-arclength continuation: the extended system, its predictor, corrector and meshes."""
