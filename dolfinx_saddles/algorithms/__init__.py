"""The algorithms for critical points of a `Functional`. Nothing here knows a mesh."""
