"""Non-Markovian electronic friction and Langevin dynamics on xarray, dask and zarr.

The public interface is the list in ``__init__.pyi``. Every other name is private. Each function
is imported on first use, so that importing the package loads neither numba, SciPy nor zarr.
"""

from importlib.metadata import version as _version

import lazy_loader as _lazy_loader

__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
__version__ = _version("nmefld-xr")
