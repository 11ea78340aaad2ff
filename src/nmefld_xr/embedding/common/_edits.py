"""Take forces or an embedding as xarray has left them: cut, edited, masked or joined."""

import hashlib
import sys
from collections import OrderedDict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph
from dask.local import get_sync

from nmefld_xr.core import Point, map_points, point_objects, tidied
from nmefld_xr.embedding.common import _twins
from nmefld_xr.embedding.common._twins import Surface
from nmefld_xr.embedding.common._unheeded import with_unheeded_checked
from nmefld_xr.errors import InputError, warn
from nmefld_xr.schema import Array, FloatArray, Layout, require

_TABLES = ("potential", "bare_force")
_WELL = ("mode_mass", "mode_frequency", "equilibrium_position")

#: What has been found, by digest. Most sweeps have one potential, and every stage asks about it.
_found: OrderedDict[str, Any] = OrderedDict()
_REMEMBERED = 256
#: A well this many times faster than the scale says makes the default step too coarse.
_STIFFER = 2.0


@dataclass(frozen=True)
class _Finding:
    """One point's well, the table that must follow its twin, and the modes that were cut."""

    frequency: FloatArray
    centre: FloatArray
    stale: str | None = None
    guessed: bool = False
    cut: tuple[int, ...] = ()


@dataclass(frozen=True)
class _Grids:
    """What the labels of the grids say."""

    boundaries: tuple[str, ...]
    #: The periodic modes that do not record their period.
    unrecorded: tuple[int, ...]
    #: Whether a grid has lost its label, as it does when its values are replaced.
    replaced: bool

    def closing(self, modes: Collection[int]) -> "_Grids":
        kinds = ("closed" if mode in modes else kind for mode, kind in enumerate(self.boundaries))
        return replace(self, boundaries=tuple(kinds))


def _remembered(key: str, find: Any) -> Any:
    found = _found.get(key)
    if found is None:
        _found[key] = found = find()
        while len(_found) > _REMEMBERED:
            _found.popitem(last=False)
    return found


def _surface(grids: _Grids, point: Point) -> tuple[Surface, str | None, bool]:
    """The point's surface with tables that agree, the one that was replaced, and if by a guess."""
    shape = tuple(map(len, point.grid))
    potential = point.arrays.get("potential", np.zeros(shape))
    force = point.arrays.get("bare_force", np.zeros((*shape, len(shape))))
    given = Surface(
        point.grid, grids.boundaries, potential, force, *(point[name] for name in _WELL)
    )
    if "bare_force" not in point:
        return replace(given, force=given.slope_force()), "bare_force", False
    if "potential" not in point:
        if (integrated := _twins.conservative(given)) is None:
            raise InputError(f"There is no potential, and bare_force{point.where} has none either.")
        return integrated, "potential", False
    surface, guessed = _twins.agreed(given, grids.replaced)
    stale = "bare_force" if surface.force is not force else "potential"
    return surface, None if surface is given else stale, guessed


def _is_sound(point: Point) -> bool:
    """Whether the point can be judged. If not, the stage itself says what is wrong with it."""
    grids = all(len(x) > 3 and np.all(np.diff(x) > 0) for x in point.grid)
    finite = all(np.isfinite(array).all() for array in point.arrays.values())
    return grids and finite and bool(np.all(point["mode_mass"] * point["mode_frequency"] > 0))


def _judge(grids: _Grids, point: Point) -> _Finding:
    if not _is_sound(point):
        return _Finding(point["mode_frequency"], point["equilibrium_position"])
    periodic = grids.unrecorded if "potential" in point else ()
    cut = tuple(mode for mode in periodic if _twins.is_cut(point["potential"], mode))
    surface, stale, guessed = _surface(grids.closing(cut), point)
    surface = surface if guessed else _twins.rescaled(surface, stale is not None)
    return _Finding(surface.frequency, surface.centre, stale, guessed, cut)


def _finding(grids: _Grids, point: Point) -> _Finding:
    digest = hashlib.sha256(repr((grids, list(point.arrays))).encode())
    for array in (*point.grid, *point.arrays.values()):
        digest.update(np.asarray(array, dtype=float).tobytes())
    return _remembered(digest.hexdigest(), partial(_judge, grids, point))


def _tables(grids: _Grids, point: Point) -> dict[str, Array]:
    surface = _surface(grids, point)[0]
    return {"potential": surface.potential, "bare_force": surface.force}


def _at_once(objects: da.Array) -> list[Any]:
    """Evaluate in this thread. The tables are too small to be worth a cluster's round trip."""
    distributed = sys.modules.get("distributed")
    if distributed is not None and distributed.futures_of(objects):
        return list(np.ravel(objects.compute()))
    keys = list(flatten(objects.__dask_keys__()))
    graph: Any = objects.__dask_graph__()
    graph = dict(graph.cull(set(keys)) if isinstance(graph, HighLevelGraph) else graph)
    return [block.flat[0] for block in get_sync(graph, keys, callbacks=[])]


def _with_boundaries(dataset: xr.Dataset, layout: Layout, kinds: Sequence[str]) -> xr.Dataset:
    for mode, boundary in zip(layout.modes, kinds, strict=True):
        if (grid := dataset.variables[mode]).attrs.get("boundary", "closed") != boundary:
            dataset = dataset.assign_coords({mode: layout.grid(mode, grid.values, boundary)})
    return dataset


def _with_scales(dataset: xr.Dataset, layout: Layout, findings: Sequence[_Finding]) -> xr.Dataset:
    def labelled(name: str, values: Sequence[Any]) -> xr.Variable:
        return layout.label(name, np.reshape(values, (*layout.sweep.values(), *values[0].shape)))

    well = {
        "mode_frequency": labelled("mode_frequency", [each.frequency for each in findings]),
        "equilibrium_position": labelled("equilibrium_position", [f.centre for f in findings]),
    }
    changed = [name for name in well if not well[name].broadcast_equals(dataset.variables[name])]
    if not changed:
        return dataset
    ratio = well["mode_frequency"] / dataset.variables["mode_frequency"]
    modes = [dim for dim in ratio.dims if dim == "mode"]
    factors = {"fastest_rate": ratio.max(modes)}
    if not any(each.stale for each in findings):
        # Most likely the mass was edited, to which the relaxation time is proportional.
        factors["relaxation_time"] = ratio.min(modes) ** -2
        warn(
            f"The mass and the potential give another {' and '.join(changed)} than the dataset "
            "holds, which is used instead. To change the well, edit mode_mass or potential."
        )
    for name in factors.keys() & dataset.data_vars.keys():
        old = dataset.variables[name]
        well[name] = xr.Variable((new := factors[name] * old).dims, new.data, old.attrs)
    return dataset.assign(well)


def _with_rate(dataset: xr.Dataset, layout: Layout) -> xr.Dataset:
    """Raise ``fastest_rate`` to the frequency of any stiffer well that ``adiabatic_force`` makes.

    A lazy one would take the electronic problem to compute, and is left to the verdict.
    """
    held, mode = dataset.variables, layout.modes[0]
    needed = {"adiabatic_force", "bare_force", "fastest_rate"}
    if len(layout.modes) > 1 or not held.keys() >= needed:
        return dataset
    if any(held[name].chunks is not None for name in ("adiabatic_force", "bare_force")):
        return dataset
    force = (held["bare_force"] + held["adiabatic_force"]).transpose(..., mode)
    left, right = force.values[..., :-1], force.values[..., 1:]
    stiffness = np.where((left > 0) & (right <= 0), left - right, 0) / np.diff(held[mode].values)
    rate = (
        xr.Variable(force.dims[:-1], stiffness.max(axis=-1, initial=0)) / held["mode_mass"]
    ) ** 0.5
    stale = rate > _STIFFER * held["fastest_rate"]
    if not stale.values.any():
        return dataset
    rate = rate.where(stale, held["fastest_rate"])
    return dataset.assign(fastest_rate=(rate.dims, rate.values, held["fastest_rate"].attrs))


def reconciled(dataset: xr.Dataset) -> xr.Dataset:
    """The dataset with its edits carried over to all that repeats them.

    An edit of ``potential`` goes into ``bare_force`` and the reverse, and either may be dropped.
    The well's scales follow those and the mass. A repeating grid that was cut becomes closed.
    """
    if not isinstance(dataset, xr.Dataset):
        return dataset
    dataset = with_unheeded_checked(tidied(dataset))
    layout = Layout.of(dataset)
    tables = [name for name in _TABLES if name in dataset.data_vars]
    gridded = layout.modes and all(mode in dataset.dims for mode in layout.modes)
    if not (gridded and tables and dataset.data_vars.keys() >= set(_WELL)):
        return dataset
    inputs = [*tables, *_WELL]
    boundaries = layout.boundaries(require(dataset, inputs, "forces or an embedding"))
    labels = [dataset.variables[mode].attrs for mode in layout.modes]
    # Any table can be mirrored, so only a periodic grid shows a cut without its record.
    unrecorded = (
        kind == "periodic" and "period" not in each
        for kind, each in zip(boundaries, labels, strict=True)
    )
    replaced = any("long_name" not in each for each in labels)
    grids = _Grids(boundaries, tuple(np.flatnonzero(list(unrecorded)).tolist()), replaced)
    objects = point_objects(partial(_finding, grids), dataset, inputs, name="edit")
    findings = _remembered(objects.name, partial(_at_once, objects))
    if not findings:
        return dataset
    grids = grids.closing({mode for each in findings for mode in each.cut})
    dataset = _with_boundaries(dataset, layout, grids.boundaries)
    for taken in {_TABLES[each.stale != "bare_force"] for each in findings if each.guessed}:
        warn(
            f"bare_force is not the slope of potential, and the dynamics follow {taken}. To choose "
            "between them, and to update the scales, remove the other with drop_vars."
        )
    if stale := sorted({each.stale for each in findings if each.stale}):
        derived = map_points(partial(_tables, grids), dataset, inputs, stale, name="derived")
        dataset = dataset.assign(derived)
    return _with_rate(_with_scales(dataset, layout, findings), layout)
