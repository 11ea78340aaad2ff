"""Save and load datasets, with resuming and locks.

From the bottom up: `backend`, `format`, `resume` and `export`.
"""

from nmefld_xr.io.store._load import NETCDF, load, open_source, read_group
from nmefld_xr.io.store._save import save

__all__ = ["NETCDF", "load", "open_source", "read_group", "save"]
