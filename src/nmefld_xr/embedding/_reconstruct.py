"""`reconstruct`: the friction and the noise that an embedding stands for, with labels."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from nmefld_xr.core import Grid, Point, map_points
from nmefld_xr.embedding import common
from nmefld_xr.errors import InputError, suggestion
from nmefld_xr.schema import FRICTION, NOISE, SCALES, Array, FloatArray, Layout, require
from nmefld_xr.units import to_internal

_EXPECTED = "an embedding from decompose, markovian or path_memory"


def _between(point: Point, grid: Grid, boundaries: tuple[str, ...]) -> dict[str, Array]:
    """The embedding's variables on another grid, as the integrator interpolates them."""
    if all(map(np.array_equal, grid, point.grid)):
        return dict(point.arrays)
    between = common.Interpolant(point.arrays, point.grid, boundaries, point["mode_frequency"])
    return between.on(grid)


def _evaluate(
    grid: Grid, boundaries: tuple[str, ...], in_time: bool, points: FloatArray, point: Point
) -> dict[str, Array]:
    arrays = _between(point, grid, boundaries)
    if in_time:
        return {
            "friction": common.friction_kernel(arrays, points),
            "correlation": common.noise_correlation(arrays, points),
        }
    friction = common.friction_spectrum(arrays, points)
    noise = common.noise_spectrum(arrays, points)
    return {
        "friction_spectrum": friction.real,
        "friction_spectrum_imag": friction.imag,
        "noise_spectrum": noise.real,
        "noise_spectrum_imag": noise.imag,
    }


def _points(name: str, value: Any, kind: str, layout: Layout) -> FloatArray:
    points = np.atleast_1d(to_internal(value, kind, name=name, length_unit=layout.length_unit))
    if points.ndim != 1 or not len(points) or not np.isfinite(points).all():
        raise InputError(f"{name} must be a finite number or a list of them.")
    return points


def _grid(embedding: xr.Dataset, x: Any, layout: Layout) -> list[FloatArray]:
    if x is not None and not isinstance(x, Mapping):
        if len(layout.modes) > 1:
            raise InputError(f"x must map the modes {layout.modes} to their positions.")
        x = {layout.modes[0]: x}
    grid = {mode: embedding[mode].values for mode in layout.modes}
    for mode, value in (x or {}).items():
        if mode not in grid:
            raise InputError(f"x names the unknown mode {mode!r}. {suggestion(mode, grid)}")
        low, high = grid[mode][[0, -1]]
        grid[mode] = points = _points(mode, value, "length", layout)
        repeats = embedding[mode].attrs.get("boundary") in ("periodic", "mirror")
        if not repeats and not low <= points.min() <= points.max() <= high:
            raise InputError(f"{mode} must lie within the embedding's grid, {low:g} to {high:g}.")
    return list(grid.values())


def reconstruct(
    embedding: xr.Dataset, *, x: Any = None, omega: Any = None, t: Any = None
) -> xr.Dataset:
    """Evaluate the friction and the noise that an embedding stands for, at fixed positions.

    The variables are named as in the forces, so that the two can be subtracted or drawn together.
    Between grid points the embedding is interpolated as the integrator does it. A Markovian part
    is a δ function in time: it shows in the spectra, and is left out of the kernels.

    Parameters
    ----------
    embedding
        From `decompose`, `markovian` or `path_memory`.
    x
        Positions, or a mapping from mode names to positions. By default, the embedding's grid.
    omega, t
        Frequencies and times. By default they reach 40 Ω and 4/Ω, for the highest Ω.

    Returns
    -------
    xarray.Dataset
        Lazy `friction` and `correlation` against `t`, and `friction_spectrum`,
        `friction_spectrum_imag` and `noise_spectrum` against `omega`. Several modes also have
        `noise_spectrum_imag`.

    Examples
    --------
    >>> import nmefld_xr as nx
    >>> forces = nx.electronic_forces(nx.donor_acceptor(delta=0.1, phi=0.4))
    >>> fitted = nx.reconstruct(nx.decompose(forces, noise="filter"), omega=forces.omega)
    >>> error = abs(fitted.noise_spectrum - forces.noise_spectrum).max()
    >>> bool(error < 0.02 * forces.noise_spectrum.max())
    True
    """
    embedding = common.reconciled(embedding)
    names = [name for name in FRICTION | NOISE if name in require(embedding, [], _EXPECTED)]
    if not (FRICTION.keys() & names and NOISE.keys() & names):
        raise InputError(f"Expected {_EXPECTED}, but the dataset holds no friction or no noise.")
    names += [name for name in ["memory_parity"] if name in embedding]
    names.append("mode_frequency")
    layout = Layout.of(require(embedding, names, _EXPECTED))
    grid, boundaries = _grid(embedding, x, layout), layout.boundaries(embedding)
    if omega is None or t is None:
        highest = float(embedding["mode_frequency"].fillna(0).max().compute()) or 0.03
        omega = np.arange(401) * highest / 10 if omega is None else omega
        t = np.linspace(0, 4 / highest, 257) if t is None else t
    axes = {
        "omega": _points("omega", omega, "energy", layout),
        "t": _points("t", t, "time", layout),
    }
    if axes["t"].min() < 0:
        raise InputError("t must not be negative. D(−t) is the transpose of D(t).")

    axes |= dict(zip(layout.modes, grid, strict=True))
    result = embedding[[name for name in SCALES if name in embedding]].assign_coords(
        {name: layout.coordinate(name, points) for name, points in axes.items()}
    )
    spectra = ["friction_spectrum", "friction_spectrum_imag", "noise_spectrum"]
    spectra += ["noise_spectrum_imag"] * (len(grid) > 1)
    sizes = {name: len(points) for name, points in axes.items()}
    for axis, outputs in (("omega", spectra), ("t", ["friction", "correlation"])):
        kernel = partial(_evaluate, grid, boundaries, axis == "t", axes[axis])
        result.update(
            map_points(kernel, embedding, names, outputs, name="reconstruct", sizes=sizes)
        )
    if len(grid) > 1:
        result = result.assign_coords(
            mode_other=layout.coordinate("mode_other", list(layout.modes))
        )
    return result.assign_attrs(stage="reconstruction")
