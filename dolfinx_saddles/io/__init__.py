"""Input and output: mesh files, the archive, ParaView and CSV files, and pictures.

The public functions are in `storage`, `checkpoints`, `exporting`, `plotting`, `animation` and
`meshes`. `result_types` tells them how to handle each type of result.
"""
