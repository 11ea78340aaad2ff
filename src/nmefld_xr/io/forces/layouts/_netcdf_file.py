"""netCDF, in its classic forms and within HDF5."""

from typing import Any

import xarray as xr

from nmefld_xr.io.forces.parsing import Given, Source, check_size, from_xarray

NAME = "netCDF"

_INTEGERS = ("i2", "i4", "i8", "u2", "u4", "u8")


def recognises(given: Given) -> bool:
    return given.magic.startswith((b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05"))


def read(given: Given) -> Source:
    from netCDF4 import default_fillvals

    # The netCDF library gives zeros beyond the end of a classic file that was cut. SciPy fails.
    classic = given.magic.startswith((b"CDF\x01", b"CDF\x02"))
    options: dict[str, Any] = (
        {"engine": "scipy", "mmap": False} if classic else {"engine": "netcdf4"}
    )
    with xr.open_dataset(given.file, decode_cf=False, **options) as raw:
        check_size(given.name, sum(variable.size for variable in raw.variables.values()))
        for variable in raw.variables.values():
            # Unwritten integers are masked before they are scaled. Floats are caught later.
            kind = variable.dtype.str[1:]
            declared = variable.attrs.keys() & {"_FillValue", "missing_value"}
            if kind in _INTEGERS and not declared and (variable == default_fillvals[kind]).any():
                variable.attrs["_FillValue"] = default_fillvals[kind]
        data = xr.decode_cf(raw, decode_times=False, decode_timedelta=False)
        return Source(given.name, from_xarray(given.name, data, given.hints))
