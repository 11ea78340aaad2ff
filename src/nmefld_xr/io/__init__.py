"""Files. `store` keeps the package's datasets, and `forces` reads other programs' results."""

from nmefld_xr.io._text import SIZE_LIMIT, check_file, read_text

__all__ = ["SIZE_LIMIT", "check_file", "read_text"]
