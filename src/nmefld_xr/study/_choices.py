"""The range of x that a run needs, and what the energy balance gives reason to distrust."""

import math

import dask
import numpy as np
import xarray as xr

from nmefld_xr.balance import MAX_DAMPING, MAX_SHIFT
from nmefld_xr.errors import warn
from nmefld_xr.schema import Array, FloatArray, Layout, Status
from nmefld_xr.study._terminal import points

#: How many times the default grid's span a run may take: where the distribution ends, and where
#: the largest orbit still gains energy.
_WIDEST, _WIDEST_UNBOUNDED = 4, 2


def _applies(balance: xr.Dataset) -> Array:
    """Where the damping is weak and the orbits are harmonic."""
    weak = (balance["damping_ratio"] <= MAX_DAMPING) & (balance["frequency_shift"] <= MAX_SHIFT)
    return weak.values


def wider_grid(balance: xr.Dataset, x: FloatArray, default: FloatArray) -> FloatArray | None:
    """`x`, continued at both ends to hold the stationary distribution. None if it cannot help."""
    short = _applies(balance) & balance["cut_off"].values
    reach = (
        balance["largest_amplitude"] + abs(balance["orbit_centre"] - np.mean(x[[0, -1]]))
    ).values
    limit = np.where(np.isinf(reach), _WIDEST_UNBOUNDED, _WIDEST) * np.ptp(default) / 2
    wanted = np.minimum(1.2 * reach, limit)[short & ~np.isnan(reach)]
    extra = wanted.max(initial=0) - np.ptp(x) / 2
    return _continued(x, extra)


def _continued(x: FloatArray, extra: float) -> FloatArray | None:
    """`x` with `extra` more at each end. None if that is less than a step."""
    step = max(x[1] - x[0], x[-1] - x[-2])
    if extra < step:
        return None
    steps = step * np.arange(1, 1 + 4 * math.ceil(extra / step / 4))
    return np.concatenate([x[0] - steps[::-1], x, x[-1] + steps])


def outgrown_grid(ensembles: list[xr.Dataset], mode: str, default: FloatArray) -> FloatArray | None:
    """The grid of `mode` at twice its span, if a trajectory has left it and it may still grow."""
    x, index = ensembles[0][mode].values, Layout.of(ensembles[0]).modes.index(mode)
    ends = dask.compute(*((each["status"].data, each["stop_mode"].data) for each in ensembles))
    left = any(np.any((status == Status.LEFT_GRID) & (which == index)) for status, which in ends)
    extra = (min(2 * np.ptp(x), _WIDEST * np.ptp(default)) - np.ptp(x)) / 2
    return _continued(x, extra) if left else None


def _at(labels: dict[str, str]) -> str:
    return " at " + ", ".join(map("=".join, labels.items())) if labels else ""


def warn_of_balance(method: str, balance: xr.Dataset, end: float | None) -> None:
    """Warn of what a run cannot show. `end` is its duration, or None if it starts in every well."""
    for labels, point in points(balance):
        if not _applies(point):
            continue
        where = f"The {method} result{_at(labels)}"
        if point["metastable"] and end is not None:
            final = point["excitation"].item()
            fate = f"N_vib ≈ {final:.3g}" if math.isfinite(final) else "ever larger orbits"
            warn(
                f"{where} is only metastable. A cold start stays near N_vib = "
                f"{point['first_well_excitation'].item():.3g}, and escapes to {fate} after about "
                f"{point['escape_time'].item():.2g} ħ/eV. The run lasts {end:.2g} ħ/eV."
            )
        elif np.isinf(point["largest_amplitude"]):
            warn(f"{where} may have no steady state: the largest orbit on the grid gains energy.")
        elif point["cut_off"]:
            warn(
                f"{where} needs an x grid that holds amplitudes up to "
                f"{point['largest_amplitude'].item():.3g}. Give one as x in [forces]."
            )
