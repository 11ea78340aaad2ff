"""The grid of positions for data that were read, and the potential on it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy.interpolate import CubicSpline

from nmefld_xr.core import Spline, parity_of
from nmefld_xr.errors import InputError, check_choice, suggestion
from nmefld_xr.io.forces.layouts import Source
from nmefld_xr.models import Scope, mass_key, term
from nmefld_xr.schema import BOUNDARIES, VARIABLES, FloatArray, Layout

#: Two files agree on a position if they differ by less than this share of the range.
_SAME = 1e-4


def per_mode(value: Any, modes: Sequence[str], name: str) -> dict[str, Any]:
    """An argument that is given once for all modes, or as a mapping over them."""
    if not isinstance(value, Mapping):
        return {} if value is None else dict.fromkeys(modes, value)
    for mode in value.keys() - set(modes):
        raise InputError(f"{name} names the mode {mode!r}. {suggestion(mode, modes)}")
    return dict(value)


def _same(a: FloatArray, b: FloatArray) -> bool:
    return len(a) == len(b) and bool(np.abs(a - b).max() <= _SAME * (a[-1] - a[0]))


def _common(sources: Sequence[Source], mode: str, boundary: str) -> FloatArray:
    """The finest of the sources' grids, over the range that all of them cover."""
    owners = [source for source in sources if source.data.sizes.get(mode, 0) > 1]
    grids = [source.data[mode].values for source in owners]
    if not grids:
        return next((s.data[mode].values for s in sources if mode in s.data.dims), np.zeros(1))
    low, high = max(grid[0] for grid in grids), min(grid[-1] for grid in grids)
    for source, grid in zip(owners, grids, strict=True):
        whole = _same(grid[[0, -1]], np.array([low, high]))
        if high <= low or (boundary in ("periodic", "mirror") and not whole):
            ranges = ", ".join(f"{g[0]:g} to {g[-1]:g}" for g in grids)
            raise source.error(f"the ranges of {mode} do not match: {ranges}.")
    finest = max(grids, key=lambda grid: np.count_nonzero((grid > low) & (grid < high)))
    if _same(finest[[0, -1]], np.array([low, high])):
        return finest
    margin = _SAME * (high - low)
    return np.r_[low, finest[(finest > low + margin) & (finest < high - margin)], high]


def choose_grid(
    sources: Sequence[Source], layout: Layout, given: Mapping[str, FloatArray], boundary: Any
) -> xr.Coordinates:
    """Each mode's positions, with its boundary as an attribute."""
    chosen, grid = per_mode(boundary, layout.modes, "boundary"), {}
    for mode in layout.modes:
        stated = (s.data[mode].attrs.get("boundary") for s in sources if mode in s.data.dims)
        kind = chosen.get(mode, next(filter(None, stated), "closed"))
        check_choice("boundary", kind, BOUNDARIES)
        points = given[mode] if mode in given else _common(sources, mode, kind)
        if kind != "closed" and len(points) < 2:
            raise InputError(f"A {kind} boundary needs a range of {mode}. Give one as x=.")
        grid[mode] = layout.coordinate(mode, points)
        grid[mode].attrs["boundary"] = kind
    return xr.Coordinates(grid)


def _spline(array: xr.DataArray, name: str, modes: Sequence[str], grid: xr.Coordinates) -> Any:
    """The spline through a table whose axes are `modes`, the sweep, and then its own."""
    signs = parity_of(name, len(grid))[[list(grid).index(mode) for mode in modes]]
    if len(grid) == 1:
        signs = signs.reshape(1, -1)[:, 0]
    between = (1,) * (array.ndim - len(modes) - signs.ndim + 1)
    return Spline(
        array.values,
        [array[mode].values for mode in modes],
        [grid[mode].attrs["boundary"] for mode in modes],
        signs.reshape(len(modes), *between, *signs.shape[1:]),
    )


def on_grid(array: xr.DataArray, name: str, source: Source, grid: xr.Coordinates) -> xr.DataArray:
    """A table on the common grid. One without positions, or at a single one, is constant."""
    modes = tuple(map(str, grid))
    own = [dim for dim in VARIABLES[name].dimensions(modes) if dim not in modes]
    array = array.squeeze([mode for mode in modes if array.sizes.get(mode) == 1], drop=True)
    varying = [mode for mode in modes if mode in array.dims]
    array = array.transpose(*varying, ..., *own)
    if not all(_same(array[mode].values, grid[mode].values) for mode in varying):
        targets = []
        for mode in varying:
            have, wanted = array[mode].values, grid[mode].values
            targets.append(wanted.clip(have[0], have[-1]))
            folded = grid[mode].attrs["boundary"] in ("periodic", "mirror")
            ends = _same(have[[0, -1]], wanted[[0, -1]])
            if not _same(targets[-1], wanted) or (folded and not ends):
                raise source.error(
                    f"{name} covers {mode} from {have[0]:g} to {have[-1]:g}, but the grid runs "
                    f"from {wanted[0]:g} to {wanted[-1]:g}."
                )
        values = _spline(array, name, varying, grid).on(targets)
        array = xr.DataArray(values, array.drop_vars(varying).coords, array.dims)
    missing = {mode: grid.sizes[mode] for mode in modes if mode not in varying}
    return array.drop_vars(varying, errors="ignore").expand_dims(missing).assign_coords(grid)


def evaluate(potential: Any, mass: xr.DataArray, layout: Layout, grid: xr.Coordinates) -> Any:
    """A function, `harmonic` and its kin, or a list of those, on the grid."""
    if max(grid.sizes.values()) == 1:
        raise InputError("The data hold one geometry, so this potential needs positions: give x=.")
    if set(mass.dims) - {"mode"}:
        raise InputError("Where the mass is swept, the potential must be a table.")
    scope = Scope(layout.modes, (), layout.length_unit)
    parts = potential if isinstance(potential, list | tuple) else [potential]
    mesh = np.meshgrid(*(grid[mode].values for mode in layout.modes), indexing="ij")
    values = {mode: points.ravel() for mode, points in zip(layout.modes, mesh, strict=True)}
    values |= dict(zip(map(mass_key, layout.modes), mass.values.reshape(-1, 1), strict=True))
    total = sum(term(part, "energy", scope, "potential")(values) for part in parts)
    energies = np.broadcast_to(total, mesh[0].size).reshape(mesh[0].shape)
    if not np.isfinite(energies).all():
        raise InputError("potential is not finite everywhere on the grid.")
    return xr.DataArray(energies, grid, layout.modes)


def line_spline(x: FloatArray, values: FloatArray, boundary: str, odd: bool = False) -> CubicSpline:
    """What `Spline` is along the first axis, at a cost that is linear in the number of points."""
    if boundary == "mirror":
        return CubicSpline(x, values, bc_type="natural" if odd else "clamped")
    if boundary == "periodic" and len(x) > 3:
        ends = (values[:1] + values[-1:]) / 2
        return CubicSpline(x, np.concatenate([ends, values[1:-1], ends]), bc_type="periodic")
    return CubicSpline(x, values)


def slope_force(potential: xr.DataArray, grid: xr.Coordinates) -> xr.DataArray:
    """−∂U/∂x of the spline through a potential on the grid."""
    modes = list(map(str, grid))
    potential = potential.transpose(*modes, ...)
    for mode in (mode for mode in modes if grid[mode].attrs["boundary"] == "periodic"):
        jump = float(abs(potential.isel({mode: 0}) - potential.isel({mode: -1})).max())
        if jump > 0.01 * float(potential.max() - potential.min()):
            raise InputError(
                f"A periodic grid holds both ends of its period, but the potential differs by "
                f"{jump:.3g} eV between the ends of {mode}."
            )
    forces = []
    for axis, mode in enumerate(modes):
        x, values = grid[mode].values, np.moveaxis(potential.values, axis, 0)
        slope = (
            line_spline(x, values, grid[mode].attrs["boundary"])(x, 1) if len(x) > 1 else 0 * values
        )
        forces.append(potential.copy(data=0.0 - np.moveaxis(slope, 0, axis)))
    return forces[0] if len(modes) == 1 else xr.concat(forces, "mode").assign_coords(mode=modes)
