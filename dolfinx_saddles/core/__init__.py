"""The interfaces on which all algorithms are written. Nothing here knows a mesh."""
