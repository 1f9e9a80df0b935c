"""Folds and branch points: their detection on a step, and their location."""
