"""The formats besides this package's zarr: netCDF4, CSV, and zarr as plain xarray writes it."""

from nmefld_xr.io.store.export._csv import write_csv
from nmefld_xr.io.store.export._netcdf import read_netcdf, write_netcdf
from nmefld_xr.io.store.export._plain import (
    adopted,
    read_zarr,
    read_zarr_group,
    remember,
    with_parameters,
)

__all__ = [
    "adopted",
    "read_netcdf",
    "read_zarr",
    "read_zarr_group",
    "remember",
    "with_parameters",
    "write_csv",
    "write_netcdf",
]
