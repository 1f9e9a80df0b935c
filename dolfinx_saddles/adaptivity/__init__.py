"""Estimate, mark, refine, coarsen, transfer and rebalance."""
