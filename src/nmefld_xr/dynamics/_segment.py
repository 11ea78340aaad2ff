"""One task: a chunk of trajectories through a chunk of time. NumPy only."""

from dataclasses import dataclass, replace

import numpy as np

from nmefld_xr.core import slices
from nmefld_xr.dynamics._state import State, by_trajectory
from nmefld_xr.dynamics.kernel import (
    AXES,
    CONTROLS,
    LANES,
    SIZES,
    STATUS,
    STOP_MODE,
    Arrays,
    Streams,
    Variant,
    Work,
    aligned,
    functions,
    kernel,
)
from nmefld_xr.dynamics.start import Bounds, Launch
from nmefld_xr.dynamics.tables import GridTable, NodeTable, Table, WorkingSet
from nmefld_xr.schema import Array, Status

SAMPLED = ("position", "momentum", "stochastic_force")
ENDS = ("status", "stop_mode", "final_time", "final_position", "final_momentum")
#: Blocks take their steps in groups of about this many bytes of state, a part of the fastest cache.
_GROUP_BYTES = 2**13
#: Steps of a block that are taken before the clock says how many more fit into a slice.
_FIRST_SLICE = 2**17


@dataclass(frozen=True)
class Segment:
    """The `Segments` of a run that takes a sample every `stride` steps."""

    stride: int
    bounds: Bounds
    record_force: bool
    checkpoint_words: int

    def variant(self, table: Table) -> Variant:
        return table.variant(isinstance(table, NodeTable), self.record_force)

    def _bounds(self, table: Table) -> Bounds:
        """After an outer join, a sweep point's table may cover only a part of the grid."""
        lattice, ends = table.lattice, np.array(self.bounds.ends)
        covered = np.stack([lattice.origin, lattice.origin + lattice.cells * lattice.spacing], 1)
        short = np.isfinite(ends) & (abs(covered - ends) > 1e-6 * lattice.spacing[:, None])
        return replace(self.bounds, ends=tuple(map(tuple, np.where(short, covered, ends))))

    def start(self, table: Table, launch: Launch, trajectories: Array) -> State:
        """The state at t = 0, with the auxiliary variables stationary at the initial position."""
        variant, streams = self.variant(table), Streams(launch.key, trajectories)
        x, p = launch.draw(table, streams)
        coefficients = table.coefficients(x)
        memory = variant.friction_scheme.start(coefficients, p)
        noise, stochastic_force = variant.noise_scheme.start(coefficients, streams)
        status, stop_mode = self._bounds(table).classify(table.lattice, x)
        zero = np.zeros((len(x), 1))
        auxiliary = [coefficients["force"], stochastic_force, zero, memory, noise]
        if variant.control:
            energy = coefficients["control"][:, :1] + (p * coefficients["control_scale"]) ** 2
            auxiliary += [*(value for value, _ in functions(energy, 1)), energy]
        return State(
            np.hstack([x, p, zero]),
            np.column_stack([streams.generator_state().view(np.int32), status, stop_mode]).astype(
                np.int32
            ),
            np.hstack(auxiliary).astype(variant.real),
        )

    def resume(self, table: Table, checkpoint: Array) -> State:
        """The state that the segment before left."""
        variant = self.variant(table)
        state = State.of_checkpoint(checkpoint, variant.modes, variant.real)
        sizes = table.sizes()
        rows = 2 * variant.modes + 1 + sizes["friction_size"] + sizes["noise_size"]
        rows += (CONTROLS + 1) * variant.control
        return State(state.phase, state.words, state.auxiliary[:, :rows])

    def ends(self, checkpoint: Array, end: float) -> Arrays:
        """How the trajectories ended, from their checkpoint at the time `end`."""
        modes = len(self.bounds.stops)
        state = State.of_checkpoint(checkpoint, modes)
        status = state.words[:, STATUS]
        time = np.where(status == Status.COMPLETED, end, np.maximum(state.phase[:, -1], 0))
        x, p = state.phase[:, :modes], state.phase[:, modes:-1]
        return dict(zip(ENDS, (status, state.words[:, STOP_MODE], time, x, p), strict=True))

    def _axes(self, table: Table) -> Arrays:
        lattice = table.lattice
        return self._bounds(table).on(lattice) | {
            "inverse_mass": 1 / table.mass,
            **lattice.axes(),
            "stride": table.strides * table.columns.pitch,
        }

    def work(self, table: Table, state: State, rows: Array, samples: int) -> Work:
        """Lay out the kernel's arrays."""
        variant, sizes = self.variant(table), table.sizes()
        phase, words, auxiliary = state.in_blocks()
        blocks, modes, real = len(phase), variant.modes, variant.real
        sizes |= {"trajectories": blocks * LANES, "samples": -(-samples // LANES) * LANES}
        axes = self._axes(table)
        bounds = np.array([axes["low"], axes["high"]])
        bounding = (bounds - axes["origin"]) * axes["inverse_spacing"]
        return Work(
            phase=phase,
            auxiliary=auxiliary,
            words=words,
            cells=aligned((blocks, modes + 2**modes, LANES), np.int32),
            fractions=aligned((blocks, modes, LANES), real),
            coefficients=aligned(
                (table.columns.total, LANES), real, table.columns.constants()[:, None]
            ),
            gaussians=aligned((sizes["draws"] + 1, LANES), real),
            # A table that has travelled to another worker has lost its alignment.
            table=aligned(rows.shape, real, rows) if rows.ctypes.data % 64 else rows,
            sizes=np.array([sizes[name] for name in SIZES], dtype=np.int64),
            axes=np.array([axes[name] for name in AXES], dtype=float),
            inner=np.clip(bounding.T, 0, axes["cells"][:, None]).astype(np.int32, order="C")
            + np.array([1, -1], np.int32),
            latest=aligned((blocks, variant.sampled, LANES, modes, LANES), real),
            samples=aligned((variant.sampled, blocks * LANES, sizes["samples"], modes), real, None),
        )

    def advance(
        self, table: Table, work: Work, samples: range, cache: WorkingSet | None = None
    ) -> None:
        """Run the kernel, and supply the nodes that it misses."""
        first = max(samples[0] - 1, 0) * self.stride
        origin, end = samples[0] * self.stride, samples[-1] * self.stride
        group = min(max(_GROUP_BYTES // work.auxiliary[0].nbytes, 2), 8)
        run, dt = kernel(self.variant(table)), table.method.dt
        for step, last in slices(first, end, max(1, _FIRST_SLICE // len(work.phase))):
            if cache is None:
                run(work, dt, step, last, origin, self.stride, group, None)
                continue
            arguments = last, origin, self.stride, len(work.phase), cache.directory
            while (step := run(work, dt, step, *arguments)) < last:
                cache.fill(work)

    def run(self, table: Table, launch: Launch, state: State, indices: range) -> Arrays:
        """The samples with these indices, as (trajectory, t, ...), and the checkpoint after."""
        size = len(state.phase)
        if isinstance(table, NodeTable):
            cache = WorkingSet(table, size, self.variant(table).real)
            work = self.work(table, state, cache.rows, len(indices))
            self.advance(table, work, indices, cache)
        else:
            assert isinstance(table, GridTable)
            work = self.work(table, state, table.rows, len(indices))
            self.advance(table, work, indices)
        final = State(*(by_trajectory(a, size) for a in (work.phase, work.words, work.auxiliary)))
        samples = work.samples[:, :size, : len(indices)]
        times = np.arange(indices.start, indices.stop) * self.stride * table.method.dt
        for index in np.flatnonzero(final.words[:, STATUS]):
            samples[:, index, np.searchsorted(times, final.phase[index, -1]) :] = np.nan
        names = SAMPLED[: 2 + self.record_force]
        result = dict(zip(names, map(np.ascontiguousarray, samples), strict=False))
        if len(samples) > len(names):
            result["control_variate"] = np.moveaxis(samples[len(names) :, ..., 0], 0, -1)
        if isinstance(table, NodeTable):
            result |= table.observe(result["position"], result["momentum"], launch.rest)
        return result | {"checkpoint": final.checkpoint(self.checkpoint_words)[:, None]}
