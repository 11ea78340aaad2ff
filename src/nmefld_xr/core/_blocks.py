"""Lazy evaluation: run a NumPy kernel on each sweep point of a dataset, as one dask task."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import is_dask_collection, tokenize
from dask.task_spec import Task, TaskRef

from nmefld_xr.core._joins import as_declared, present
from nmefld_xr.core._layer import Key, block_array, each_block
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

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Arrays from another worker may be read-only or unaligned, which compiled code refuses."""
        grid = tuple(np.require(x, requirements=["A", "W"]) for x in state["grid"])
        arrays = {
            name: np.require(a, requirements=["A", "W"]) for name, a in state["arrays"].items()
        }
        vars(self).update(state, grid=grid, arrays=arrays)


@dataclass(frozen=True)
class _Signature:
    """How to turn a task's blocks back into a `Point`. `dims` are those of the blocks."""

    modes: tuple[str, ...]
    sweep: tuple[str, ...]
    parameters: tuple[str, ...]
    names: tuple[str, ...]
    dims: tuple[tuple[str, ...], ...]

    def point(self, blocks: Sequence[Array]) -> tuple[Point, dict[str, Array]]:
        """The point without what xarray has padded it with, and which labels that leaves."""
        own = [tuple(dim for dim in dims if dim not in self.sweep) for dims in self.dims]
        blocks = [b.reshape(b.shape[b.ndim - len(d) :]) for b, d in zip(blocks, own, strict=True)]
        arrays, kept = present(dict(zip(self.names, zip(own, blocks, strict=True), strict=True)))
        parameters = {name: arrays.pop(name).item() for name in self.parameters}
        # BLAS rounds by memory order, which must not depend on where the data came from.
        arrays = {
            name: np.require(array, requirements=["C", "A", "E"]) for name, array in arrays.items()
        }
        grid = tuple(arrays.pop(mode).copy() for mode in self.modes if mode in arrays)
        for name in arrays.keys() & VARIABLES.keys() if len(self.modes) == 1 else ():
            axes = VARIABLES[name].axes(self.modes)
            hidden = tuple(i for i, axis in enumerate(axes) if axis in MODE_DIMS)
            arrays[name] = np.expand_dims(arrays[name], hidden)
        swept = tuple(dim for dim in self.sweep if dim in parameters)
        return Point(parameters, grid, arrays, swept), kept

    def padded(self, name: str, values: Any, kept: Mapping[str, Array]) -> Any:
        """An output, with NaN for the labels that its point lacks."""
        for axis, dim in enumerate(VARIABLES[name].axes(self.modes) if name in VARIABLES else ()):
            if dim in kept and np.shape(values)[axis : axis + 1] == (kept[dim].sum(),):
                values = np.moveaxis(values, axis, 0)
                fill = np.nan if values.dtype.kind in "fc" else 0
                whole = np.full((len(kept[dim]), *values.shape[1:]), fill, values.dtype)
                whole[kept[dim]] = values
                values = np.moveaxis(whole, 0, axis)
        return values


def _run(kernel: Callable[[Point], Any], signature: _Signature, ndim: int, *blocks: Array) -> Array:
    with single_threaded():
        point, kept = signature.point(blocks)
        result = kernel(point)
        if kept and isinstance(result, dict):
            result = {name: signature.padded(name, each, kept) for name, each in result.items()}
        return box(result, ndim)


def _task(
    function: Callable[..., Array],
    edges: Mapping[str, Sequence[int]],
    sources: Sequence[tuple[tuple[str, ...], Any]],
    key: Key,
) -> Task:
    """A source is the name of a dask array, or values, of which the task holds its own part."""
    index = dict(zip(edges, key[1:], strict=True))
    parts = {dim: slice(*edges[dim][i : i + 2]) for dim, i in index.items()}
    blocks = [
        TaskRef((source, *(index.get(dim, 0) for dim in dims)))
        if isinstance(source, str)
        else source[(*(parts.get(dim, slice(None)) for dim in dims), ...)]
        for dims, source in sources
    ]
    return Task(key, function, *blocks)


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
    outer = {dim: (1,) * size for dim, size in layout.sweep.items()} | split
    labels = (*layout.parameters, *(mode for mode in layout.modes if mode in dataset.dims))
    names = tuple(dict.fromkeys([*labels, *inputs]))
    sources: list[tuple[tuple[str, ...], str | Array]] = []
    lazy = []
    variables = dataset.variables
    for each in names:
        variable, order = variables[each], ()
        if each in VARIABLES and each not in labels:
            variable = as_declared(variable, each, layout)
            order = VARIABLES[each].axes(layout.modes)  # type: ignore[assignment]
        dims = tuple(map(str, dict.fromkeys([*layout.sweep, *order, *variable.dims])))
        dims = tuple(dim for dim in dims if dim in variable.dims)
        data = (variable if dims == variable.dims else variable.transpose(*dims)).data
        if is_lazy := is_dask_collection(data):
            chunks = tuple(outer.get(dim, (n,)) for dim, n in zip(dims, data.shape, strict=True))
            lazy.append(data if data.chunks == chunks else data.rechunk(chunks, method="tasks"))
        # Values are copied, since the result must not follow a later edit in place.
        sources.append((dims, lazy[-1].name if is_lazy else np.array(data)))
    signature = _Signature(
        layout.modes, tuple(layout.sweep), layout.parameters, names, tuple(d for d, _ in sources)
    )
    function = partial(_run, kernel, signature, len(outer))
    edges = {dim: np.cumsum((0, *sizes)).tolist() for dim, sizes in outer.items()}
    return block_array(
        f"{name}-{tokenize(kernel, signature, edges, sources)}",
        partial(_task, function, edges, sources),
        [(1,) * len(sizes) for sizes in outer.values()],
        object,
        lazy,
    )


def _unpack(name: str, dtype: str, leading: int, hidden: tuple[int, ...], block: Array) -> Array:
    value = np.asarray(block.flat[0][name], dtype=dtype).squeeze(hidden)
    return value.reshape((1,) * leading + value.shape)


def picker(name: str, layout: Layout, dtype: str | None = None) -> Callable[[Array], Array]:
    """The function that makes a block of the variable `name` from a task's boxed dictionary."""
    declared = VARIABLES[name]
    own = declared.dimensions(layout.modes)
    hidden = tuple(i for i, axis in enumerate(declared.axes(layout.modes)) if axis not in own)
    return partial(_unpack, name, dtype or declared.dtype, len(layout.sweep), hidden)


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
    own, outer = declared.dimensions(layout.modes), (*layout.sweep, *split)
    dims = (*layout.sweep, *own)
    assert tuple(dim for dim in dims if dim in outer) == outer, f"{name} lacks a split dimension"
    data = each_block(
        picker(name, layout, dtype),
        [(results, [dims.index(dim) for dim in outer])],
        (*((1,) * size for size in layout.sweep.values()), *(chunks[dim] for dim in own)),
        dtype or declared.dtype,
        name,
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
        for output in layout.available(outputs)
    }
