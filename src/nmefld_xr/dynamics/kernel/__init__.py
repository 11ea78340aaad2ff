"""The compiled integrator, and its random numbers.

Every file that emits its machine code is here, since the compile cache's key hashes this folder.
"""

from nmefld_xr.dynamics.kernel._control import CONTROLS, DEGREE, functions
from nmefld_xr.dynamics.kernel._directory import EMPTY, MOST_MODES, key_bits, slot_of
from nmefld_xr.dynamics.kernel._friction import FRICTION_SCHEMES, StateSpace
from nmefld_xr.dynamics.kernel._kernel import kernel, ring_kernel
from nmefld_xr.dynamics.kernel._lookup import MAP_TILE, tile_of
from nmefld_xr.dynamics.kernel._noise import NOISE_SCHEMES
from nmefld_xr.dynamics.kernel._ring_work import RING_SIZES, RingVariant, RingWork, padded
from nmefld_xr.dynamics.kernel._scheme import Arrays, as_reals, times
from nmefld_xr.dynamics.kernel._simd import LANES
from nmefld_xr.dynamics.kernel._streams import Streams, point_key
from nmefld_xr.dynamics.kernel._work import (
    AXES,
    COEFFICIENTS,
    SIZES,
    STATUS,
    STOP_MODE,
    Variant,
    Work,
    aligned,
)

__all__ = [
    "AXES",
    "COEFFICIENTS",
    "CONTROLS",
    "DEGREE",
    "EMPTY",
    "FRICTION_SCHEMES",
    "LANES",
    "MAP_TILE",
    "MOST_MODES",
    "NOISE_SCHEMES",
    "RING_SIZES",
    "SIZES",
    "STATUS",
    "STOP_MODE",
    "Arrays",
    "RingVariant",
    "RingWork",
    "StateSpace",
    "Streams",
    "Variant",
    "Work",
    "aligned",
    "as_reals",
    "functions",
    "kernel",
    "key_bits",
    "padded",
    "point_key",
    "ring_kernel",
    "slot_of",
    "tile_of",
    "times",
]
