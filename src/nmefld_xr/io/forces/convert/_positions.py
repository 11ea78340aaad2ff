"""The grid of positions for data that were read, and the potential on it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from nmefld_xr.core import Spline, line_spline, parity_of, rough_cells, unresolved_peak
from nmefld_xr.errors import InputError, caution, check_choice, per_mode, warn
from nmefld_xr.io.forces.parsing import Source
from nmefld_xr.models import Scope, mass_key, term
from nmefld_xr.schema import BOUNDARIES, MODE_DIMS, VARIABLES, Array, FloatArray, Layout

#: Two files agree on a position if they differ by less than this share of the range.
_SAME = 1e-4


def _same(a: FloatArray, b: FloatArray) -> bool:
    return len(a) == len(b) and bool(np.abs(a - b).max() <= _SAME * (a[-1] - a[0]))


def _common(sources: Sequence[Source], mode: str, boundary: str) -> FloatArray:
    """The finest of the sources' grids, over the range that all of them cover."""
    owners = [source for source in sources if source.data.sizes.get(mode, 0) > 1]
    grids = [source.data[mode].values for source in owners]
    if not grids:
        return next((s.data[mode].values for s in sources if mode in s.data.dims), np.zeros(1))
    low, high = max(grid[0] for grid in grids), min(grid[-1] for grid in grids)
    ranges = ", ".join(f"{grid[0]:g} to {grid[-1]:g}" for grid in grids)
    for source, grid in zip(owners, grids, strict=True):
        whole = _same(grid[[0, -1]], np.array([low, high]))
        if high <= low or (boundary in ("periodic", "mirror") and not whole):
            raise source.error(f"the ranges of {mode} do not match: {ranges}.")
    if high - low < min(map(np.ptp, grids)) / 2:
        caution(f"The ranges of {mode}, {ranges}, barely overlap. Do they have the same zero?")
    finest = max(grids, key=lambda grid: np.count_nonzero((grid > low) & (grid < high)))
    if _same(finest[[0, -1]], np.array([low, high])):
        return finest
    margin = _SAME * (high - low)
    return np.r_[low, finest[(finest > low + margin) & (finest < high - margin)], high]


def boundaries(sources: Sequence[Source], modes: Sequence[str], given: Any) -> dict[str, str]:
    """Each mode's boundary: as given, or else as the data state it."""
    chosen = per_mode(given, modes, "boundary")
    for mode in modes:
        owners = (
            s.data for s in sources if mode in s.data.dims and "boundary" in s.data[mode].attrs
        )
        stated = (Layout((mode,), {}, (), "1").boundaries(data)[0] for data in owners)
        chosen.setdefault(mode, next(stated, "closed"))
    return {mode: check_choice("boundary", chosen[mode], BOUNDARIES) for mode in modes}


def align_with_path(path: Source, other: Source) -> None:
    """A table with one row for each geometry of a path may measure it by straight steps.

    Any other table is taken to start where the path does, which is doubtful if it ends elsewhere.
    """
    if path.chords is None or other.data.sizes.get("x", 0) < 2:
        return
    x, own = other.data["x"].values, path.data["x"].values
    if len(x) == len(own) and abs(x - x[0] - path.chords).max() < 0.01 * path.chords[-1]:
        if not _same(x, own):
            other.data = other.data.assign_coords(x=other.data["x"].copy(data=own).variable)
            other.assumed.append(f"The rows of {other.name} are the geometries of the path.")
    elif path.measured and abs(x[[0, -1]] - own[[0, -1]]).max() > 0.02 * own[-1]:
        caution(
            f"{path.name}: x runs from 0 at the first geometry to {own[-1]:.4g} Å, but from "
            f"{x[0]:.4g} to {x[-1]:.4g} Å in {other.name}. If their zeros differ, as when the "
            "path lacks an end, pass the tensors as a list of files and their positions as x=."
        )


def choose_grid(
    sources: Sequence[Source],
    layout: Layout,
    given: Mapping[str, FloatArray],
    kinds: Mapping[str, str],
) -> xr.Coordinates:
    """Each mode's positions, with its boundary as an attribute."""
    grid = {}
    for mode, kind in kinds.items():
        points = given[mode] if mode in given else _common(sources, mode, kind)
        if kind != "closed" and len(points) < 2:
            raise InputError(f"A {kind} boundary needs a range of {mode}. Give one as x=.")
        grid[mode] = layout.grid(mode, points, kind)
    return xr.Coordinates(grid)


def _interpolated(
    array: xr.DataArray,
    name: str,
    modes: Sequence[str],
    grid: xr.Coordinates,
    targets: Sequence[FloatArray],
    witnesses: Sequence[xr.DataArray],
) -> Array:
    """A table whose axes are `modes`, the sweep, and then its own, at the positions `targets`."""
    signs = parity_of(name, len(grid))[[list(grid).index(mode) for mode in modes]]
    if len(grid) == 1:
        signs = signs.reshape(1, -1)[:, 0]
    sweep = array.dims[len(modes) : array.ndim - signs.ndim + 1]
    signs = signs.reshape(len(modes), *[1] * len(sweep), *signs.shape[1:])
    points, kinds = [array[m].values for m in modes], [grid[m].attrs["boundary"] for m in modes]
    straight = None
    for witness in witnesses:
        if all(m in witness.dims and _same(witness[m].values, array[m].values) for m in modes):
            rough = _rough(witness, modes, kinds)
            rough = rough.any([dim for dim in rough.dims if dim not in (*modes, *sweep)])
            shape = {dim: array.sizes[dim] - (dim in modes) for dim in (*modes, *sweep)}
            found = rough.set_dims(shape).values
            straight = found if straight is None else straight | found
    return Spline(array.values, points, kinds, signs, calm=not witnesses, straight=straight).on(
        targets
    )


def _by_sweep_point(spectrum: xr.DataArray, modes: Sequence[str]) -> xr.Variable:
    """A spectrum as (*sweep, *modes, omega, mode, mode), without the positions that it lacks."""
    single = [dim for dim, size in spectrum.sizes.items() if size == 1 and dim not in modes]
    spectrum = spectrum.squeeze(single).real
    spectrum = spectrum.expand_dims([d for d in ("omega", *MODE_DIMS) if d not in spectrum.dims])
    return spectrum.variable.transpose(..., *modes, "omega", *MODE_DIMS)


def _rough(spectrum: xr.DataArray, modes: Sequence[str], kinds: Sequence[str]) -> xr.Variable:
    """The rough cells of each sweep point."""
    table, points = _by_sweep_point(spectrum, modes), [spectrum[mode].values for mode in modes]
    sweep = table.shape[: -len(modes) - 3]
    cells = [rough_cells(table.values[index], points, kinds) for index in np.ndindex(sweep)]
    return xr.Variable(table.dims[:-3], np.reshape(cells, sweep + cells[0].shape))


def check_resolved(friction: xr.DataArray, source: Source, grid: xr.Coordinates) -> None:
    """Warn of a friction that has a peak or a step between two of its positions."""
    modes = [str(mode) for mode in grid if friction.sizes.get(mode, 0) > 1]
    if not modes:
        return
    table = _by_sweep_point(friction, modes)
    table = table.isel(omega=slice(None, None, 1 + table.sizes["omega"] // 32))
    points, kinds = [friction[m].values for m in modes], [grid[m].attrs["boundary"] for m in modes]
    for index in np.ndindex(table.shape[: -len(modes) - 3]):
        if (node := unresolved_peak(table.values[index], points, kinds)) is not None:
            where = ", ".join(
                f"{m} = {x[i]:g}" for m, x, i in zip(modes, points, node, strict=True)
            )
            warn(
                f"{source.name}: the grid is too coarse for the friction near {where}, which is "
                "interpolated by straight lines there. Equilibrium holds, but rates depend on its "
                "shape. Compute more positions."
            )
            return


def on_grid(
    array: xr.DataArray,
    name: str,
    source: Source,
    grid: xr.Coordinates,
    witnesses: Sequence[xr.DataArray] = (),
) -> xr.DataArray:
    """A table on the common grid. One without positions, or at a single one, is constant.

    Friction and noise are joined by straight lines wherever one of the `witnesses` is rough.
    """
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
        values = _interpolated(array, name, varying, grid, targets, witnesses)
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


def slope_force(potential: xr.DataArray, grid: xr.Coordinates) -> xr.DataArray:
    """−∂U/∂x of the spline through a potential on the grid."""
    modes = list(map(str, grid))
    potential = potential.transpose(*modes, ...)
    for mode in (mode for mode in modes if grid[mode].attrs["boundary"] == "periodic"):
        jump = float(abs(potential.isel({mode: 0}) - potential.isel({mode: -1})).max())
        if jump > 0.01 * float(potential.max() - potential.min()):
            raise InputError(
                f"A periodic grid holds both ends of its period, but the potential differs by "
                f"{jump:.3g} eV between the ends of {mode}, and no end point is plainly missing."
            )
    forces = []
    for axis, mode in enumerate(modes):
        x, values = grid[mode].values, np.moveaxis(potential.values, axis, 0)
        slope = (
            line_spline(x, values, grid[mode].attrs["boundary"])(x, 1) if len(x) > 1 else 0 * values
        )
        forces.append(potential.copy(data=0.0 - np.moveaxis(slope, 0, axis)))
    return forces[0] if len(modes) == 1 else xr.concat(forces, "mode").assign_coords(mode=modes)
