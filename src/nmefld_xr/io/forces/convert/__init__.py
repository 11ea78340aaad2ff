"""From what a layout gave to the schema's names, grids, units and kernels."""

from nmefld_xr.io.forces.convert._conversion import convert, state_units
from nmefld_xr.io.forces.convert._estimates import implied_temperature, with_scales
from nmefld_xr.io.forces.convert._kernels import (
    THEOREMS,
    nonnegative,
    passive,
    spectra,
    theorem_of,
    with_time_kernels,
)
from nmefld_xr.io.forces.convert._mode_names import (
    find_modes,
    isotropic,
    positions_of,
    select_components,
)
from nmefld_xr.io.forces.convert._periods import close, completed, period_of
from nmefld_xr.io.forces.convert._positions import (
    align_with_path,
    boundaries,
    check_resolved,
    choose_grid,
    evaluate,
    on_grid,
    slope_force,
)
from nmefld_xr.io.forces.convert._rounding import mend_tensors
from nmefld_xr.io.forces.convert._standard import FRICTION, NOISE, arrange

__all__ = [
    "FRICTION",
    "NOISE",
    "THEOREMS",
    "align_with_path",
    "arrange",
    "boundaries",
    "check_resolved",
    "choose_grid",
    "close",
    "completed",
    "convert",
    "evaluate",
    "find_modes",
    "implied_temperature",
    "isotropic",
    "mend_tensors",
    "nonnegative",
    "on_grid",
    "passive",
    "period_of",
    "positions_of",
    "select_components",
    "slope_force",
    "spectra",
    "state_units",
    "theorem_of",
    "with_scales",
    "with_time_kernels",
]
