"""Figures in Matplotlib and scenes in PyVista, drawn on rank 0 from gathered samples."""
