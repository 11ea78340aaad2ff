"""Lazy evaluation: run a NumPy kernel on each sweep point of a dataset with `map_blocks`."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from nmefld_xr.core._threads import single_threaded
from nmefld_xr.schema import MODE_DIMS, VARIABLES, Array, FloatArray, Layout


@dataclass(frozen=True)
class Point:
    """One sweep point, as a kernel sees it. ``point[name]`` has the schema's axes."""

    parameters: dict[str, Any]
    grid: tuple[FloatArray, ...]
    arrays: dict[str, Array]
    swept: tuple[str, ...] = ()

    def __getitem__(self, name: str) -> Array:
        return self.arrays[name]

    def __contains__(self, name: str) -> bool:
        return name in self.arrays

    @property
    def where(self) -> str:
        """Words that place a message in the sweep, such as `` at phi=0.4``."""
        values = ", ".join(f"{name}={self.parameters[name]}" for name in self.swept)
        return f" at {values}" if values else ""


@dataclass(frozen=True)
class _Signature:
    """How to turn a task's blocks back into a `Point`."""

    layout: Layout
    names: tuple[str, ...]
    dims: tuple[tuple[str, ...], ...]

    def point(self, blocks: Sequence[Array]) -> Point:
        layout = self.layout
        arrays = {}
        for name, dims, block in zip(self.names, self.dims, blocks, strict=True):
            swept = tuple(axis for axis, dim in enumerate(dims) if dim in layout.sweep)
            # BLAS rounds by memory order, which must not depend on where the data came from.
            array = np.array(np.squeeze(block, swept), order="C", copy=None)
            if name in VARIABLES and len(layout.modes) == 1:
                axes = VARIABLES[name].axes(layout.modes)
                hidden = tuple(i for i, axis in enumerate(axes) if axis in MODE_DIMS)
                array = np.expand_dims(array, hidden)
            arrays[name] = array
        parameters = {name: arrays.pop(name).item() for name in layout.parameters}
        grid = tuple(arrays.pop(mode) for mode in layout.modes if mode in arrays)
        return Point(parameters, grid, arrays, tuple(d for d in layout.sweep if d in parameters))


def _run(kernel: Callable[[Point], Any], signature: _Signature, ndim: int, *blocks: Array) -> Array:
    with single_threaded():
        return box(kernel(signature.point(blocks)), ndim)


def box(value: object, ndim: int) -> Array:
    """Wrap any object as the one element of a dask block."""
    block = np.empty((1,) * ndim, dtype=object)
    block[(0,) * ndim] = value
    return block


def point_objects(
    kernel: Callable[[Point], Any],
    dataset: xr.Dataset,
    inputs: Iterable[str],
    *,
    name: str,
    split: Mapping[str, tuple[int, ...]] | None = None,
) -> da.Array:
    """Apply `kernel` lazily. Each result is one block of an object array over sweep and `split`."""
    layout, split = Layout.of(dataset), dict(split or {})
    outer = (*layout.sweep, *split)
    grid = [mode for mode in layout.modes if mode in dataset.dims]
    names = tuple(dict.fromkeys([*layout.parameters, *grid, *inputs]))
    arguments: list[Any] = []
    all_dims = []
    for each in names:
        variable = dataset[each].variable.to_base_variable()
        order = VARIABLES[each].axes(layout.modes) if each in VARIABLES else ()
        variable = variable.transpose(*layout.sweep, *order, ..., missing_dims="ignore")
        dims = tuple(map(str, variable.dims))
        chunks = tuple(1 if dim in layout.sweep else split.get(dim, -1) for dim in dims)
        data = variable.data
        data = data.rechunk(chunks) if isinstance(data, da.Array) else da.from_array(data, chunks)
        arguments += [data, dims]
        all_dims.append(dims)
    covered = {dim for dims in all_dims for dim in dims}
    return da.blockwise(
        partial(_run, kernel, _Signature(layout, names, tuple(all_dims)), len(outer)),
        outer,
        *arguments,
        new_axes={dim: (1,) * size for dim, size in layout.sweep.items() if dim not in covered},
        adjust_chunks=dict.fromkeys(split, 1),
        concatenate=True,
        align_arrays=False,
        token=name,
        meta=np.empty((0,) * len(outer), dtype=object),
    )


def _unpack(name: str, dtype: str, leading: int, hidden: tuple[int, ...], block: Array) -> Array:
    value = np.asarray(block.flat[0][name], dtype=dtype).squeeze(hidden)
    return value.reshape((1,) * leading + value.shape)


def unpack(
    results: da.Array,
    name: str,
    layout: Layout,
    chunks: Mapping[str, tuple[int, ...]],
    split: Iterable[str] = (),
    dtype: str | None = None,
) -> xr.Variable:
    """Take the variable `name` from an object array of dictionaries over sweep and `split`."""
    declared = VARIABLES[name]
    dtype = dtype or declared.dtype
    own, outer = declared.dimensions(layout.modes), (*layout.sweep, *split)
    dims = (*layout.sweep, *own)
    assert tuple(dim for dim in dims if dim in outer) == outer, f"{name} lacks a split dimension"
    hidden = tuple(i for i, axis in enumerate(declared.axes(layout.modes)) if axis not in own)
    data = da.map_blocks(
        partial(_unpack, name, dtype, len(layout.sweep), hidden),
        results,
        new_axis=[axis for axis, dim in enumerate(dims) if dim not in outer],
        chunks=(*((1,) * size for size in layout.sweep.values()), *(chunks[dim] for dim in own)),
        token=name,
        meta=np.empty((0,) * len(dims), dtype=dtype),
    )
    return xr.Variable(dims, data, declared.attrs(layout.length_unit))


def map_points(
    kernel: Callable[[Point], Mapping[str, Any]],
    dataset: xr.Dataset,
    inputs: Iterable[str],
    outputs: Iterable[str],
    *,
    name: str,
    sizes: Mapping[str, int] | None = None,
    split: Mapping[str, int] | None = None,
    dtypes: Mapping[str, str] | None = None,
) -> dict[str, xr.Variable]:
    """Lazy, labelled `outputs` of ``kernel(point)`` for every sweep point of `dataset`.

    The kernel takes and returns NumPy arrays with the schema's axes, those over the modes
    included. `sizes` gives the length of each new dimension. `split` gives a chunk length for
    dimensions whose pieces are independent; every output must have them, in that order.
    """
    layout = Layout.of(dataset)
    lengths = {str(dim): size for dim, size in dataset.sizes.items()} | dict(sizes or {})
    lengths |= dict.fromkeys(MODE_DIMS, len(layout.modes))
    pieces = {
        dim: da.core.normalize_chunks(length, (lengths[dim],))[0]
        for dim, length in (split or {}).items()
    }
    chunks = {dim: (size,) for dim, size in lengths.items()} | pieces
    results = point_objects(kernel, dataset, inputs, name=name, split=pieces)
    return {
        output: unpack(results, output, layout, chunks, pieces, (dtypes or {}).get(output))
        for output in outputs
    }
