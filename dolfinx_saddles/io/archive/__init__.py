"""The parts of `save` and `load`. The layout of the file is described in docs/storage.md."""
