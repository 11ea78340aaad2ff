"""The dask graph of an ensemble: one task for each sweep point, chunk of trajectories and of time.

Each chunk of time starts from the checkpoint of the one before. A store that holds a checkpoint can
therefore stand in for all that came before it.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph

from nmefld_xr.core import box, single_threaded, unpack
from nmefld_xr.dynamics._segment import Segment
from nmefld_xr.dynamics._state import State
from nmefld_xr.dynamics.kernel import STATUS, STOP_MODE
from nmefld_xr.schema import Array, Layout, Status

_ENDS = ("status", "stop_mode", "final_time", "final_position", "final_momentum")


def _run(segment: Segment, tables: Array, launches: Array, before: Any) -> Array:
    """`before` is the trajectories' indices at first, and afterwards their checkpoint."""
    while isinstance(before, list):  # one for each of its dimensions that the result lacks
        (before,) = before
    table, launch = tables.flat[0], launches.flat[0]
    with single_threaded():
        if segment.samples[0] == 0:
            state = segment.start(table, launch, before)
        else:
            state = segment.resume(table, before.reshape(-1, before.shape[-1]))
        return box(segment.run(table, launch, state), launches.ndim + 1)


def _ends(modes: int, duration: float, checkpoint: Array) -> Array:
    state = State.of_checkpoint(checkpoint.reshape(-1, checkpoint.shape[-1]), modes)
    status = state.words[:, STATUS]
    time = np.where(status == Status.COMPLETED, duration, np.maximum(state.phase[:, -1], 0))
    x, p = state.phase[:, :modes], state.phase[:, modes:-1]
    values = status, state.words[:, STOP_MODE], time, x, p
    return box(dict(zip(_ENDS, values, strict=True)), checkpoint.ndim - 2)


class _Layers:
    """Holds a chain's layers once. Each of its arrays would otherwise list all that precede it."""

    def __init__(self) -> None:
        self._layers: dict[str, Any] = {}
        self._dependencies: dict[str, set[str]] = {}

    def detach(self, variable: xr.Variable) -> xr.Variable:
        """The variable with only its last layer, to build on but not to compute."""
        graph, name = variable.data.dask, variable.data.name
        for each in graph.layers.keys() - self._layers.keys():
            self._layers[each] = graph.layers[each]
            self._dependencies[each] = graph.dependencies[each]
        return _with_graph(variable, HighLevelGraph({name: graph.layers[name]}, {name: set()}))

    def attach(self, variable: xr.Variable) -> xr.Variable:
        """The variable with every layer that it depends on."""
        name = self.detach(variable).data.name
        whole = HighLevelGraph(self._layers, self._dependencies)
        return _with_graph(variable, whole.cull_layers([name]))


def _with_graph(variable: xr.Variable, graph: HighLevelGraph) -> xr.Variable:
    data = variable.data
    array = da.Array(graph, data.name, data.chunks, meta=data)
    return xr.Variable(variable.dims, array, variable.attrs)


def ensemble_variables(
    tables: tuple[da.Array, Sequence[str]],
    launches: da.Array,
    layout: Layout,
    segments: Sequence[Segment],
    sampled: Mapping[str, str],
    chunks: Mapping[str, tuple[int, ...]],
    duration: float,
) -> dict[str, xr.Variable]:
    """The lazy variables. `tables` comes with its dimensions, and `sampled` with its types."""
    outer = (*layout.sweep, "trajectory")
    meta = np.empty((0,) * len(outer), dtype=object)
    before: da.Array = da.arange(sum(chunks["trajectory"]), chunks=(chunks["trajectory"],))
    dims: tuple[str, ...] = ("trajectory",)
    pieces: dict[str, list[xr.Variable]] = {name: [] for name in (*sampled, "checkpoint")}
    layers = _Layers()
    for segment in segments:
        # Unlike `map_blocks`, this does not concatenate. That keeps dask from fusing it with the
        # tables, which would repeat the decomposition for every chunk of trajectories.
        results = da.blockwise(
            partial(_run, segment),
            outer,
            *tables,
            *(launches, tuple(layout.sweep)),
            *(before, dims),
            adjust_chunks={"trajectory": 1},
            align_arrays=False,
            token="propagate",
            meta=meta,
        )
        sizes = {**chunks, "t": (len(segment.samples),), "segment": (1,)}
        for name, piece in pieces.items():
            part = unpack(results, name, layout, sizes, ["trajectory"], sampled.get(name))
            piece.append(layers.detach(part))
        before, dims = pieces["checkpoint"][-1].data, (*outer, "segment", "word")

    ends = da.map_blocks(
        partial(_ends, len(layout.modes), duration),
        before,
        drop_axis=(len(outer), len(outer) + 1),
        chunks=tuple((1,) * count for count in before.numblocks[:-2]),
        token="ends",
        meta=meta,
    )
    variables = {
        name: xr.Variable.concat(piece, "t" if name in sampled else "segment")
        for name, piece in pieces.items()
    }
    variables |= {name: unpack(ends, name, layout, chunks, ["trajectory"]) for name in _ENDS}
    return {name: layers.attach(variable) for name, variable in variables.items()}
