"""zarr, netCDF and other programs' files."""
