"""The formats besides zarr: netCDF4 and CSV."""

from nmefld_xr.io.store.export._csv import write_csv
from nmefld_xr.io.store.export._netcdf import read_netcdf, remember, write_netcdf

__all__ = ["read_netcdf", "remember", "write_csv", "write_netcdf"]
