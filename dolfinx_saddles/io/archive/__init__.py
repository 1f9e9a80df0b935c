"""The HDF5 archive: its container, its entries, and the check that a problem is the saved one."""
