"""Stores: zarr, netCDF4 and CSV, with resuming and locks."""
