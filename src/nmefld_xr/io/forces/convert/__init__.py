"""From what a layout gave to the schema's names, grids, units and kernels."""

from nmefld_xr.io.forces.convert._estimates import with_scales
from nmefld_xr.io.forces.convert._kernels import nonnegative, spectra, with_time_kernels
from nmefld_xr.io.forces.convert._positions import (
    choose_grid,
    evaluate,
    on_grid,
    per_mode,
    slope_force,
)
from nmefld_xr.io.forces.convert._standard import (
    FRICTION,
    NOISE,
    arrange,
    convert,
    find_modes,
    select_components,
    state_units,
)

__all__ = [
    "FRICTION",
    "NOISE",
    "arrange",
    "choose_grid",
    "convert",
    "evaluate",
    "find_modes",
    "nonnegative",
    "on_grid",
    "per_mode",
    "select_components",
    "slope_force",
    "spectra",
    "state_units",
    "with_scales",
    "with_time_kernels",
]
