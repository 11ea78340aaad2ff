"""Forces from other programs' files and from arrays.

`layouts` opens a source with the help of `parsing`, and `convert` makes a forces dataset of it.
"""

from nmefld_xr.io.forces._opening import preview
from nmefld_xr.io.forces._read_forces import read_forces

__all__ = ["preview", "read_forces"]
