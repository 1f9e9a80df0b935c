"""ParaView's XML formats: unstructured grids, and the index files that collect them."""
