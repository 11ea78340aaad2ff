"""What every embedding asks of the forces that it is built from."""

import numbers
from collections.abc import Iterable

import numpy as np
import xarray as xr

from nmefld_xr.core import Point, adjoint, map_points, semidefinite
from nmefld_xr.errors import InputError, check_count
from nmefld_xr.schema import MODE_DIMS, Array, Layout, require

#: A level of the noise this far below zero, relative to the peak, is an error of rounding or
#: quadrature, and that far one of a truncated hierarchy.
_ROUNDING, _TRUNCATION = 1e-4, 0.5
#: The default error of a fit, relative to the peak. Half of it is allowed at the vibrations.
_TOLERANCE = 0.02
_MOST_POLES = 128


def check_tolerance(tolerance: float | None) -> float:
    """Return a fit's tolerance, or the default."""
    if tolerance is None:
        return _TOLERANCE
    if not isinstance(tolerance, numbers.Real) or not 0 < tolerance < 1:
        raise InputError(f"tolerance must be a number between 0 and 1, not {tolerance!r}.")
    return float(tolerance)


def check_poles(name: str, poles: int | None) -> int | None:
    """Return a number of poles, or None if a tolerance is to choose it."""
    if poles is not None and check_count(name, poles) > _MOST_POLES:
        raise InputError(f"{name} must be at most {_MOST_POLES}, not {poles}.")
    return None if poles is None else int(poles)


def place(point: Point, index: Iterable[int | np.integer]) -> str:
    """Words for a grid point, such as ``x=(1.5, 2)``."""
    position = ", ".join(f"{x[i]:.4g}" for x, i in zip(point.grid, index, strict=False))
    return f"x={position}" if len(point.grid) == 1 else f"x=({position})"


def spectrum(point: Point, name: str) -> Array:
    """The finite spectrum `name`, complex if the point holds its imaginary part."""
    values = point[name]
    if f"{name}_imag" in point:
        values = values + 1j * point[f"{name}_imag"]
    if not np.isfinite(values).all():
        index = np.argwhere(~np.isfinite(values))[0]
        raise InputError(f"{name} is not finite at {place(point, index)}{point.where}.")
    return values


def checked_noise(point: Point) -> Array:
    """D̃ of shape (*grid, omega, mode, mode), checked to be Hermitian and semidefinite."""
    noise = spectrum(point, "noise_spectrum")
    # A truncated hierarchy dips below zero where the true noise is far smaller than its error.
    truncated = "truncation_error" in point and point["truncation_error"].any()
    limit = (_TRUNCATION if truncated else _ROUNDING) * np.abs(noise).max()
    if noise.shape[-1] == 1:
        faults = {"is negative": -noise[..., 0, 0].real}
    else:
        skew = np.abs(noise - adjoint(noise)).max(axis=(-1, -2))
        lowest = np.linalg.eigvalsh(noise)[..., 0]
        faults = {"is not Hermitian": skew, "is not positive semidefinite": -lowest}
    for fault, size in faults.items():
        if size.max() > limit:
            index = np.unravel_index(size.argmax(), size.shape)
            raise InputError(
                f"noise_spectrum {fault} at {place(point, index)}, "
                f"omega={point['omega'][index[-1]]:.4g}{point.where}: it is off by "
                f"{size.max() / np.abs(noise).max():.2g} of its peak. No noise has such a spectrum."
            )
    dips = truncated and max(each.max() for each in faults.values()) > 0
    return semidefinite(noise) if dips else noise


def _check_modes(forces: xr.Dataset) -> None:
    modes = Layout.of(forces).modes
    if len(modes) > 1:
        other = tuple(map(str, np.atleast_1d(forces.coords.get(MODE_DIMS[1], modes))))
        if other != modes:
            raise InputError(f"The mode names differ: mode is {modes} and mode_other is {other}.")
    for mode in modes:
        if mode not in forces.coords:
            raise InputError(
                f"The forces have no grid for the mode {mode!r}. Their dimensions are "
                f"{tuple(forces.dims)}."
            )


def spectral_inputs(forces: xr.Dataset, names: Iterable[str]) -> list[str]:
    """Check `forces` for the spectra `names`, and list what a kernel needs to read them.

    Spectra that are already in memory are checked at once, and lazy ones when they are computed.
    """
    names = list(names)
    if isinstance(forces, xr.Dataset) and forces.data_vars.keys() >= set(names):
        _check_modes(forces)
    require(forces, names, "forces from electronic_forces or read_forces")
    for grid in (*Layout.of(forces).modes, "omega"):
        if not np.all(np.diff(forces[grid].values) > 0):
            raise InputError(f"The grid {grid} must increase. Use forces.sortby({grid!r}).")
    inputs = ["omega", *names, *(f"{name}_imag" for name in names if f"{name}_imag" in forces)]
    inputs += ["truncation_error"] * ("truncation_error" in forces)
    if all(forces[name].chunks is None for name in inputs):

        def check(point: Point) -> dict[str, float]:
            for name in names:
                checked_noise(point) if name == "noise_spectrum" else spectrum(point, name)
            return {"thermal_energy": 0.0}

        checked = map_points(check, forces, inputs, ["thermal_energy"], name="check")
        checked["thermal_energy"].data.compute(scheduler="synchronous")
    return inputs
