"""Gradient flows."""
