"""Meshes in; checkpoints, ParaView files and pictures out."""
