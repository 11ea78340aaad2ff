"""Undo what xarray's `concat` and `where` do to the variables that they were not meant for.

Both repeat every variable along their dimension, and turn integers into floats. `where` and an
outer join also leave NaN for the labels that a sweep point lacks.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from nmefld_xr.errors import InputError
from nmefld_xr.schema import VARIABLES, Array, Layout

#: Besides the grids, the dimensions along which datasets are joined and masked.
_JOINED = ("trajectory", "t", "omega")


def _agreed(what: str, values: Array, axis: tuple[int, ...], keepdims: bool = False) -> Array:
    """The one value besides NaN along the axes `axis`."""
    copies = np.moveaxis(values, axis, range(len(axis)))
    copies = copies.reshape(-1, *copies.shape[len(axis) :])
    if not len(copies):
        return np.zeros(copies.shape[1:], values.dtype)
    known = copies == copies
    first = np.take_along_axis(copies, known.argmax(axis=0)[None], axis=0)[0]
    # Runs from different machines or grids differ in their last digits.
    peak = np.abs(first[first == first]).max(initial=0)
    if np.any(
        known & ~np.isclose(copies, first, rtol=0, atol=1e-6 * np.nan_to_num(peak, posinf=0))
    ):
        raise InputError(what)
    return np.expand_dims(first, axis) if keepdims else first


def _stray(variable: xr.Variable, name: str, layout: Layout) -> list[str]:
    own = VARIABLES[name].dimensions(layout.modes)
    return [str(d) for d in variable.dims if d in (*_JOINED, *layout.modes) and d not in own]


def as_declared(variable: xr.Variable, name: str, layout: Layout) -> xr.Variable:
    """The variable without the dimensions along which it was only repeated."""
    if not (stray := _stray(variable, name, layout)):
        return variable
    agreed = partial(
        _agreed,
        f"{name} varies along {stray[0]}, and cannot. Join datasets of different systems along a "
        "parameter or a new dimension.",
    )
    axis = variable.get_axis_num(stray)
    if variable.chunks is None:
        data = agreed(variable.values, axis)
    else:
        meta = np.empty((0,) * (variable.ndim - len(axis)), variable.dtype)
        data = da.reduction(variable.data, agreed, agreed, axis, dtype=variable.dtype, meta=meta)
    return xr.Variable([dim for dim in variable.dims if dim not in stray], data, variable.attrs)


def _with_dimension(dataset: xr.Dataset, dim: str) -> xr.Dataset:
    """The dataset as if the one label of `dim` had been selected with a list."""
    restored = {
        name: each.variable.set_dims((*each.dims, dim))
        for name, each in dataset.data_vars.items()
        if name in VARIABLES and dim in VARIABLES[str(name)].dims.split()
    }
    label = dataset.variables[dim].set_dims(dim)
    return dataset.drop_vars(dim).assign(restored).assign_coords({dim: label})


def tidied(dataset: xr.Dataset) -> xr.Dataset:
    """The dataset with each variable on its own dimensions, and without masked labels.

    The mass is never lazy and never NaN, so it shows at once what `where` has masked.
    """
    if not isinstance(dataset, xr.Dataset):
        return dataset
    for name in {"mode_mass", "atom_mass"} & dataset.data_vars.keys():
        mass = dataset.variables[name]
        if mass.chunks is None and (masked := mass.isnull()).values.any():
            dims = [dim for dim in mass.dims if dim not in VARIABLES[name].dims.split()]
            others = {dim: [each for each in mass.dims if each != dim] for dim in dims}
            dataset = dataset.isel({dim: ~masked.all(others[dim]).values for dim in dims})
    for dim in ("lead", "site"):
        if dim in dataset.coords and dim not in dataset.dims:
            dataset = _with_dimension(dataset, dim)
    layout = Layout.of(dataset)
    variables = {str(n): dataset.variables[n] for n in dataset.data_vars if n in VARIABLES}
    changed = {n: as_declared(v, n, layout) for n, v in variables.items() if _stray(v, n, layout)}
    return dataset.assign(changed) if changed else dataset


def present(
    blocks: Mapping[str, tuple[tuple[str, ...], Array]],
) -> tuple[dict[str, Array], dict[str, Array]]:
    """One point's arrays without the labels at which all are NaN, and the masks that were used.

    Each array comes with its dimensions. Samples are NaN once a trajectory has ended, so their
    times are all kept.
    """
    arrays = {name: array for name, (_, array) in blocks.items()}
    dims = {dim for own, _ in blocks.values() for dim in own}
    kept = {}
    for dim in dims & ({"trajectory"} if "status" in blocks else set()) | dims & blocks.keys():
        if dim == "t" and "trajectory" in dims:
            continue
        along = {name: own.index(dim) for name, (own, _) in blocks.items() if dim in own}
        missing: Any = np.True_
        for name in sorted(along.keys() - {dim}, key=lambda name: arrays[name].size):
            others = tuple(axis for axis in range(arrays[name].ndim) if axis != along[name])
            missing = missing & (arrays[name] != arrays[name]).all(axis=others)
            if not missing.any():
                break
        if missing.any() and not missing.all():
            kept[dim] = ~missing
            arrays |= {name: arrays[name].compress(~missing, axis) for name, axis in along.items()}
    for name in arrays.keys() & {"status", "stop_mode"}:
        if arrays[name].dtype.kind == "f" and np.isfinite(arrays[name]).all():
            arrays[name] = arrays[name].astype(VARIABLES[name].dtype)
    return arrays, kept
