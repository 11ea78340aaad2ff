"""Open the arguments of `read_forces`, and give their data the schema's names and dimensions."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from nmefld_xr.errors import InputError, caution, suggestion
from nmefld_xr.io.forces import _arguments, convert
from nmefld_xr.io.forces.layouts import holds_a_potential, open_source
from nmefld_xr.io.forces.parsing import Hints, Source, is_path


def _components(source: Source, components: Any, role: str) -> None:
    if components is None:
        return
    if "mode" in source.data.dims:
        convert.select_components(source, components)
    elif source.chords is not None and (isinstance(components, str) or len(components) == 1):
        caution(
            f"{source.name}: the tensor is projected on the path's tangent, since a Cartesian "
            f"component is not the friction along a path. Leave out components={components!r}."
        )
    elif source.chords is not None:
        raise source.error("a path is one mode, along its tangent. Leave out components=.")
    elif role == "friction":
        raise source.error("components= needs a tensor, and this friction is none.")


def _is_bare(value: Any) -> bool:
    """Whether an argument is numbers alone, which bring no grid."""
    listed = isinstance(value, list | tuple) and any(map(is_path, value))
    labelled = hasattr(value, "keys") or hasattr(value, "dims")
    return value is not None and not (is_path(value) or listed or labelled)


def _own_grids(
    data: xr.Dataset, unsorted: xr.Dataset, modes: Sequence[str]
) -> dict[str, xr.Variable]:
    """The grids of `data`, each in the order that it had before it was sorted."""
    grids = {dim: data[dim].variable for dim in (*modes, "omega", "t") if dim in data.dims}
    for dim in grids.keys() & unsorted.coords.keys():
        grids[dim] = grids[dim].copy(data=unsorted[dim].values)
    return grids


def _check_order(
    table: Source, given: Mapping[str, Any], modes: Sequence[str], hints: Hints
) -> None:
    """A bare array beside a table whose rows are not sorted could be in either order."""
    for role, value in given.items():
        if table.lines is None or not (_is_bare(value) and np.iterable(value)):
            continue
        for dim in (dim for dim in (*modes, "omega", "t") if dim in table.lines.dims):
            applies = dim not in hints.grids and (role == "noise" or dim not in ("omega", "t"))
            if applies and (table.lines.diff(dim) < 0).any():
                caution(
                    f"{table.name}: its rows are not in the order of increasing {dim}, but the "
                    f"array of the {role} is taken to be. To leave no doubt, give it with its "
                    f"grid, as in {role}={{{dim!r}: ..., {role!r}: ...}}."
                )


def _first_potential(given: Mapping[str, Any], hints: Hints) -> Source | None:
    """A potential in a file, opened ahead of the friction if that is what must name the modes."""
    if _is_bare(given.get("friction")) and not hints.modes and is_path(given["potential"]):
        return open_source(given["potential"], "potential", hints)
    return None


def open_all(given: Mapping[str, Any], hints: Hints) -> tuple[dict[str, Source], tuple[str, ...]]:
    """Each argument's data, and the modes."""
    sources: dict[str, Source] = {}
    modes: tuple[str, ...] = ()
    fitting, contradicted = {*hints.grids, *("x" for _ in hints.modes)}, {}

    def state_units(source: Source) -> None:
        for key, error in convert.state_units(source, hints.units, modes).items():
            contradicted.update({key: error} if error else {})
            fitting.update([] if error else [key])

    potential = _first_potential(given, hints)
    plane = convert.positions_of(potential) if potential else []
    if potential and len(plane) > 1:
        hints = replace(
            hints, grids={m: potential.data[m].variable for m in plane} | {**hints.grids}
        )
    for role, value in given.items():
        if value is None and role != "friction":
            continue
        opened = potential if role == "potential" else None
        source = sources[role] = opened or open_source(value, role, hints)
        state_units(source)
        _components(source, hints.components, role)
        if role == "friction" and len(plane) > 1 and "mode" not in source.data.dims:
            convert.isotropic(source, plane)
        if role == "potential" and len(sources) == 1:
            modes = tuple(positions) if len(positions := convert.positions_of(source)) > 1 else ()
        modes = convert.find_modes(source, list(hints.grids), modes)
        unsorted = source.data
        convert.arrange(source, modes, hints.renames.values())
        state_units(source)
        convert.mend_tensors(source)
        if role == "friction":  # a bare array of noise or potential lies on the friction's grid
            _check_order(source, given, modes, hints)
            own = _own_grids(source.data, unsorted, modes)
            hints = replace(hints, grids=own | dict(hints.grids))
    names = {str(name) for source in sources.values() for name in source.data.variables}
    for key in hints.units.keys() - hints.used_units - fitting:
        unread = f"units= names {key!r}, which was not read. {suggestion(key, names)}"
        raise contradicted.get(key) or InputError(unread)
    for key in hints.renames.keys() - hints.renamed:
        raise InputError(f"columns= names {key!r}, but no column has that heading.")
    return sources, modes


def preview(path: Any, units: Any, columns: Any, components: Any) -> tuple[Source, tuple[str, ...]]:
    """A file or folder under the schema's names, in its own units, and its modes.

    It is taken for friction if it holds any, and else for a potential or a noise.
    """
    failure = None
    roles = ["friction", "potential", "noise"]
    if not os.path.isdir(path) and holds_a_potential(path):
        roles = ["potential", "friction"]
    for role in roles:
        renames, headers = _arguments.column_names(columns, {role: path})
        hints = Hints({}, renames, headers, _arguments.unit_names(units), components, preview=True)
        try:
            with warnings.catch_warnings(record=True) as caught:
                sources, modes = open_all({role: path}, hints)
        except InputError as error:
            failure = failure or error
            if os.path.isdir(path):
                break
            continue
        source = sources[role]
        wanted = {"friction": convert.FRICTION, "noise": convert.NOISE}.get(role, (role,))
        if source.data.keys() & wanted:
            for each in caught:
                warnings.warn(each.message, stacklevel=2)
            return source, modes
    raise failure or InputError(
        f"{path}: no column is named friction, noise or potential. Say which is, as in "
        "columns={'eta': 'friction'}."
    )
