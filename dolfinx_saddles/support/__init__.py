"""Errors and argument checks, collective helpers, progress, files, and loading the stack."""
