"""From a sweep point of an embedding to its surface and its forecast. NumPy only."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from nmefld_xr.balance._forecast import Forecast
from nmefld_xr.balance._one_mode import OneMode
from nmefld_xr.balance._several_modes import SeveralModes
from nmefld_xr.balance.orbits import Surface
from nmefld_xr.core import Point

_MOST_WELLS = 32


def is_thermal(attrs: Mapping[Any, Any]) -> bool:
    """Whether a dataset's attributes say that its noise was made from one temperature."""
    return attrs.get("forces_noise") in ("quantum", "classical")


def surface_of(point: Point, boundaries: Sequence[str]) -> Surface:
    """The surface of `point`, without the dips that its thermal motion does not notice."""
    kT = np.nan_to_num(point.arrays.get("thermal_energy", 0.0))
    depth = max(kT, point["mode_frequency"].min() / 2) * (0.05 if len(boundaries) == 1 else 1)
    while len((surface := Surface(point, boundaries, depth)).bottoms) > _MOST_WELLS:
        depth *= 4
    return surface


def forecast(surface: Surface, thermal: bool) -> Forecast | None:
    """The forecast, or None if nothing is bound, damped and heated."""
    if not len(surface.bottoms):
        return None
    try:
        with np.errstate(divide="ignore", invalid="ignore"):
            found = (OneMode if len(surface.boundaries) == 1 else SeveralModes)(surface, thermal)
            usable = np.isfinite(found.excitation).all() and found.relaxation_time > 0
    except (FloatingPointError, ValueError):  # SciPy refuses the NaN of an unstable memory
        return None
    return found if usable else None
