"""An on-the-fly embedding: nodes are computed when a trajectory first needs them, and cached.

A node's row depends on its position alone, so neither the order of the visits nor what a cache
has dropped can change a result.
"""

import threading
import uuid
from collections import OrderedDict
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from nmefld_xr.core import Point
from nmefld_xr.dynamics.kernel import (
    EMPTY,
    FRICTION_SCHEMES,
    NOISE_SCHEMES,
    STATUS,
    Arrays,
    Work,
    aligned,
    as_reals,
    key_bits,
    slot_of,
    times,
)
from nmefld_xr.dynamics.tables._lattice import Lattice
from nmefld_xr.dynamics.tables._step_table import Columns, Method, Table
from nmefld_xr.schema import Array, FloatArray

#: Bytes of rows that a process keeps for all its tasks, and that one task keeps at hand.
SHARED_BYTES, WORKING_BYTES = 2**29, 2**28
_BATCH = 256
_OBSERVABLES = ("current", "population")


class _SharedRows:
    """The rows that this process has computed. The least recently used go first."""

    def __init__(self) -> None:
        self.rows: OrderedDict[tuple[str, int], Array] = OrderedDict()
        self.size = 0
        self.lock = threading.Lock()

    def get(self, key: tuple[str, int]) -> Array | None:
        with self.lock:
            if key in self.rows:
                self.rows.move_to_end(key)
            return self.rows.get(key)

    def put(self, key: tuple[str, int], row: Array) -> None:
        with self.lock:
            if self.rows.setdefault(key, row) is row:
                self.size += row.nbytes + 300  # with the cost of its entry
            while self.size > SHARED_BYTES:
                self.size -= self.rows.popitem(last=False)[1].nbytes + 300


_shared = _SharedRows()


def _evaluate(cells: Any, method: Method, x: FloatArray) -> tuple[Arrays, Arrays]:
    """The variables and the coefficients of the nodes at `x`."""
    values = dict(cells.nodes(x))
    if "filter_rate" in values:
        values["filter_rate"] = np.tile(values["filter_rate"], (len(x), 1))
    steps, gradient = np.diag(cells.spacing), cells.system.potential.gradient
    around = gradient(x[:, None] + steps) + gradient(x[:, None] - steps)
    coefficients = {
        "force": values["bare_force"] + values["adiabatic_force"],
        "curvature": np.swapaxes(around / 2 - gradient(x)[:, None], 1, 2),
    }
    return values, coefficients | method.tabulate(values, cells.system.mass, "")


@dataclass(frozen=True)
class NodeTable(Table):
    """A row holds the integrator's columns, and then each observable with its responses."""

    cells: Any
    name: str
    observables: dict[str, int]

    def keys_of(self, nodes: Array) -> Array:
        modes = len(self.mass)
        return nodes.astype(np.int64) @ (1 << key_bits(modes) * np.arange(modes)[::-1])

    def _compute(self, nodes: Array) -> Array:
        x = (nodes - (self.lattice.cells + 1) // 2) * self.lattice.spacing
        values, coefficients = _evaluate(self.cells, self.method, x)
        parts = [self.columns.pack(coefficients)]
        for name in self.observables:
            parts.append(as_reals(np.dstack([values[name], values[f"{name}_response"]])))
        return np.hstack(parts).astype(np.float64 if self.method.double else np.float32)

    def _rows(self, columns: slice, nodes: Array) -> Array:
        keys, first, inverse = np.unique(
            self.keys_of(nodes), return_index=True, return_inverse=True
        )
        found = []
        for start in range(0, len(keys), _BATCH):
            names = [(self.name, key) for key in keys[start : start + _BATCH].tolist()]
            rows = {name: row for name in names if (row := _shared.get(name)) is not None}
            if missing := [index for index, name in enumerate(names) if name not in rows]:
                computed = self._compute(nodes[first[start:][missing]])
                for index, row in zip(missing, computed, strict=True):
                    rows[names[index]] = row = row.copy()
                    _shared.put(names[index], row)
            found.append(np.array([rows[name][columns] for name in names]))
        return np.concatenate(found)[inverse]

    def rows_at(self, nodes: Array) -> Array:
        return self._rows(slice(self.columns.pitch), nodes)

    def mean_force(self, x: FloatArray) -> FloatArray:
        values = self.cells.nodes(x)
        return values["bare_force"] + values["adiabatic_force"]

    def observe(self, position: Array, momentum: Array, rest: FloatArray) -> Arrays:
        """The potential above its value at `rest`, and the observables, along the samples."""
        running = np.isfinite(position[..., 0])
        sampled = {
            f"sampled_{name}": np.full((*running.shape, *shape), np.nan, position.dtype)
            for name, shape in {
                "potential": (),
                **{n: (s,) for n, s in self.observables.items()},
            }.items()
        }
        x, velocity = position[running].astype(float), momentum[running] / self.mass
        if len(x):
            potential = self.cells.system.potential
            sampled["sampled_potential"][running] = potential(x) - potential(rest)
            rows = self.lattice.blend(x, partial(self._rows, slice(self.columns.pitch, None)))
            terms = rows.reshape(len(x), -1, 1 + len(self.mass))
            values = terms[..., 0] + times(terms[..., 1:], velocity)
            pieces = np.split(values, np.cumsum(list(self.observables.values()))[:-1], axis=1)
            for name, piece in zip(self.observables, pieces, strict=True):
                sampled[f"sampled_{name}"][running] = piece
        return sampled


def node_table(method: Method, source: Any, point: Point) -> NodeTable:
    """Prepare one sweep point of the `OnTheFly` embedding `source`."""
    cells = source.at(point.parameters)
    spacing = np.asarray(cells.spacing, dtype=float)
    half = np.full(len(spacing), 1 << key_bits(len(spacing)) - 1)
    probe = np.round(point["equilibrium_position"] / spacing) * spacing
    values, coefficients = _evaluate(cells, method, probe[None])
    return NodeTable(
        method,
        point["mode_mass"],
        Lattice(-half * spacing, spacing, 2 * half - 1, np.zeros(len(spacing), dtype=bool)),
        Columns.of(coefficients),
        FRICTION_SCHEMES[method.friction]().count(values),
        NOISE_SCHEMES[method.noise].count(values),
        cells,
        uuid.uuid4().hex,
        {name: values[name].shape[1] for name in _OBSERVABLES},
    )


class WorkingSet:
    """The rows that one task's kernel can find. It starts afresh when it is full."""

    def __init__(self, table: NodeTable, trajectories: int, real: type) -> None:
        self.table = table
        self.corners = np.array(list(product((0, 1), repeat=len(table.mass))))
        affordable = WORKING_BYTES // (table.columns.pitch * np.dtype(real).itemsize)
        capacity = max(min(affordable, 2**17), trajectories * len(self.corners))
        self.rows = aligned((capacity, table.columns.pitch), real, fill=None)
        self.rows[0] = 0
        self.directory = np.full((1 << (2 * capacity).bit_length(), 2), EMPTY)
        self.slots: dict[int, int] = {}

    def fill(self, work: Work) -> None:
        """Add the corners of the cells that the running trajectories are in."""
        modes = len(self.table.mass)
        cells = np.swapaxes(work.cells[:, :modes], 1, 2)[work.words[:, STATUS] == 0]
        nodes = (cells[:, None] + self.corners).reshape(-1, modes)
        needed = dict(zip(self.table.keys_of(nodes).tolist(), range(len(nodes)), strict=True))
        if len(self.slots) + len(needed.keys() - self.slots.keys()) > len(self.rows):
            self.slots.clear()
            self.directory[:] = EMPTY
        missing = [key for key in needed if key not in self.slots]
        rows = self.table.rows_at(nodes[[needed[key] for key in missing]])
        for key, row in zip(missing, rows, strict=True):
            self.slots[key] = index = len(self.slots)
            self.rows[index] = row
            self.directory[slot_of(self.directory, key)] = key, index * self.rows.shape[1]
