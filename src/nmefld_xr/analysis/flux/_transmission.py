"""The share of the flux through the dividing surface that goes on to the products. NumPy only.

κ(t) is the slope of ⟨θ_A(0) θ_B(t)⟩ over its first value. Each path from A to B is counted at its
first crossing. A trajectory from the flux through the surface is therefore also followed backwards,
to the time −τ of the crossing before, and contributes θ_B(t) − θ_B(t − τ). The mean is the usual
flux-side correlation. But a trajectory that swings to and fro cancels against itself, where the
usual estimate sets it against another one, so the variance falls to κ(1 − κ).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from nmefld_xr.analysis.flux._free_energy import Side, Slices
from nmefld_xr.dynamics import Polymer, State, Streams
from nmefld_xr.dynamics.kernel import STATUS, STOP_MODE
from nmefld_xr.dynamics.start import Bounds
from nmefld_xr.schema import Array, FloatArray, Status

_BATCH, _PILOTS = 1024, 512
#: The most samples of a trajectory, and the times at which κ is kept.
_SAMPLES, _TIMES = 768, 128
#: The run lasts this many times as long as the pilots took to settle.
_OVERRUN = 1.6
#: Pilots give up after so many steps, or after a twentieth of them if none has left the barrier.
_MOST_STEPS = 400_000
#: The share of the pilots that may still be able to cross, beyond what equilibrium holds.
_UNSETTLED = 0.02
#: That of equilibrium is only estimated, and is allowed this factor.
_RESTING = 1.1
_LONGEST_JUMP = 16
#: A trajectory that had only just crossed adds next to nothing to the plateau. One in so many of
#: those runs on beyond that share of the duration, and counts for the others.
_THINNING = 8


def _some(state: State, chosen: Array) -> State:
    return State(state.phase[chosen], state.words[chosen], state.auxiliary[chosen])


@dataclass(frozen=True)
class Tally:
    """Sums over trajectories. All are multiples of ¼, and so the same in any order.

    `jumps` counts the successful trajectories by the number of wells that they went on for.
    """

    count: int
    sums: FloatArray
    products: FloatArray
    jumps: Array
    left_grid: int
    overflowed: int

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            *(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True))
        )


@dataclass(frozen=True)
class Crossing:
    """Trajectories from the flux through a plane. They take `samples` samples, `stride` apart."""

    polymer: Polymer
    sampler: Polymer
    plane: Slices
    sides: tuple[Side, Side]
    bounds: Bounds
    key: bytes
    stride: int = 1
    samples: int = 1

    @property
    def mode(self) -> int:
        return self.plane.mode

    @property
    def surface(self) -> float:
        return float(self.plane.axes[self.mode][0])

    @property
    def kept(self) -> Array:
        """The samples at which κ is kept. It changes fastest at first."""
        return np.unique(np.ceil(self.samples * np.linspace(0, 1, _TIMES) ** 2).astype(int))

    @property
    def times(self) -> FloatArray:
        return self.kept * self.stride * self.polymer.dt

    def _start(self, streams: Streams, direction: Array | int = 1) -> State:
        table, size = self.polymer.table, len(streams.trajectories)
        rings = self.sampler.sampled(self.plane.draw(np.full(size, self.surface), streams), streams)
        x = rings.phase[:, : len(table.mass)].copy()
        p = streams.normal("momentum", len(table.mass)) * np.sqrt(table.mass * table.kT)
        chance, phase = streams.uniform("flux", 2).T
        speed = direction * np.sqrt(-2 * np.log(chance) * table.kT / table.mass[self.mode])
        p[:, self.mode] = speed * table.mass[self.mode]
        # The integrator's paths cross at any time within a step.
        x[:, self.mode] += speed * self.polymer.dt * (phase - 0.5)
        return self.polymer.with_bath(rings, x, p, streams)

    def _exposure(self) -> Callable[[Array], FloatArray]:
        """From samples to each one's chance of reaching the barrier again, beyond equilibrium's."""
        table, mode, (reactant, product) = self.polymer.table, self.mode, self.sides
        top, period = max(reactant.top, product.top), None
        resting = [_RESTING * side.exposure(top) * side.has_well for side in self.sides]
        x = np.r_[reactant.x[:0:-1], product.x]
        profile = np.r_[reactant.profile[:0:-1], product.profile]
        if table.lattice.periodic[mode]:  # the two sides may overlap, or leave out other wells
            period, resting = np.ptp(table.nodes[mode]), [max(resting)] * 2
            x = self.surface + period * np.linspace(0, 1, 257)
            classical = Slices.of(table, mode, x).free_energy
            depth = min(reactant.depth, product.depth)
            scale = min(1, depth / (np.ptp(classical) + 1e-9))
            profile = top + (classical - classical.max()) * scale

        def exposure(samples: Array) -> FloatArray:
            position, momentum = samples[..., mode], samples[..., len(table.mass) + mode]
            energy = momentum**2 / (2 * table.mass[mode] * table.kT)
            energy = energy + np.interp(position, x, profile, period=period)
            return np.exp(np.minimum(energy - top, 0)) - np.take(resting, position > self.surface)

        return exposure

    def settling_steps(self, crossing_rate: float, most: int | None) -> int | None:
        """The steps after which trajectories have fallen into the wells, or None if they do not.

        Those sent either way must have lost their energy, and cross no more often than
        equilibrium's `crossing_rate` allows.
        """
        polymer, exposure = self.polymer, self._exposure()
        streams = Streams(self.key + b"pilot", np.arange(_PILOTS))
        state, steps, exposed = self._start(streams, np.resize([1, -1], _PILOTS)), 0, 1.0
        while steps < (most or _MOST_STEPS):
            stride = 2 * math.ceil(max(steps, 16) / 128)
            state, samples = polymer.run(state, range(1, 21), stride, self.bounds)
            above = samples[..., self.mode] > self.surface
            crossing = np.mean(above.any(axis=1) & ~above.all(axis=1))
            expected = 20 * stride * polymer.dt * crossing_rate
            if exposed < _UNSETTLED and crossing < expected + _UNSETTLED:
                return max(steps, 16)
            steps += 20 * stride
            running = state.words[:, [STATUS]] == Status.COMPLETED
            chances = np.where(running, exposure(samples[:, -6:].astype(float)), 0)
            exposed = float(chances.reshape(_PILOTS // 2, 2, -1).mean(axis=(0, 2)).max())
            if most is None and steps > _MOST_STEPS / 20 and exposed > 0.97:
                break
        return None

    def lasting(self, steps: float, *, settled: bool = False) -> "Crossing":
        """The run of so many steps, or that for trajectories which have `settled` by then."""
        steps = steps * _OVERRUN if settled else steps
        stride = 2 * math.ceil(steps / (2 * _SAMPLES))
        return replace(self, stride=stride, samples=max(math.ceil(steps / stride - 1e-9), 8))

    @property
    def plateau(self) -> Array:
        """Which of the `times` come after the trajectories should have settled."""
        return self.kept >= self.samples / _OVERRUN

    def _history(self, start: State, streams: Streams) -> tuple[Array, Array]:
        """Whether each trajectory was a reactant that had not crossed since, at each sample before
        the start. Also how it ended."""
        size, mode, backwards = len(start.phase), self.mode, self.polymer.backwards
        stops = list(self.bounds.stops)
        stops[mode] = -np.inf, self.surface
        bounds = replace(self.bounds, stops=tuple(stops))
        lowest = self.sides[0].x[-1] if self.polymer.table.lattice.periodic[mode] else -np.inf
        state, alive = self.polymer.reversed(start, streams), np.arange(size)
        inside, status = np.ones((size, self.samples + 1), bool), np.zeros(size, int)
        crossed, first = np.full(size, np.inf), 1
        # Most trajectories soon cross, and must not keep the lanes of a block idle.
        while first <= self.samples and len(alive):
            piece = range(first, min(3 * first + 4, self.samples + 1))
            state, samples = backwards.run(state, piece, self.stride, bounds)
            inside[alive, piece.start : piece.stop] = samples[..., mode] > lowest
            status[alive] = ended = state.words[:, STATUS]
            back = (ended == Status.STOPPED_ABOVE) & (state.words[:, STOP_MODE] == mode)
            crossed[alive[back]] = state.phase[back, -1] / (self.stride * self.polymer.dt)
            running, first = ended == Status.COMPLETED, piece.stop
            state, alive = _some(state, running), alive[running]
        # Rounding at random keeps the mean time, which is what slow changes of θ_B depend on.
        crossed = np.floor(crossed + streams.uniform("rounding", 1)[:, 0])
        return inside & (np.arange(self.samples + 1) < crossed[:, None]), status

    def _future(self, start: State, chosen: Array) -> tuple[Array, Array]:
        """The positions along the mode, and how the trajectories ended. Only the `chosen` last."""
        first, run = self.samples // _THINNING + 1, self.polymer.run
        x = np.zeros((len(chosen), self.samples + 1), np.float32)
        state, samples = run(start, range(first), self.stride, self.bounds)
        x[:, :first], status = samples[..., self.mode], state.words[:, STATUS].copy()
        if chosen.any():
            rest = range(first, self.samples + 1)
            state, samples = run(_some(state, chosen), rest, self.stride, self.bounds)
            x[chosen, first:], status[chosen] = samples[..., self.mode], state.words[:, STATUS]
        return x, status

    def _batch(self, trajectories: Array) -> Tally:
        streams, kept = Streams(self.key, trajectories), self.kept
        start = self._start(streams)
        history, before = self._history(start, Streams(self.key + b"backwards", trajectories))
        brief = ~history[:, self.samples // (2 * _THINNING) :].any(axis=1)
        lucky = streams.uniform("thinning", 1)[:, 0] < 1 / _THINNING
        weights = np.where(brief, _THINNING * lucky, 1)
        x, after = self._future(start, weights > 0)

        product = np.hstack([np.tile([0.0, 0.5], (len(x), 1)), x[:, 1:] > self.surface])
        changes = np.diff(history.view(np.int8), axis=1, prepend=0)
        rows, delays = np.nonzero(changes)
        terms = product[rows[:, None], (kept - delays[:, None] + 1).clip(0)]
        values = np.zeros((len(x), len(kept)))
        np.add.at(values, rows, terms * changes[rows, delays][:, None])
        values[:, 0] = 1
        values[:, kept > self.samples // _THINNING] *= weights[:, None]
        distance = (x[values[:, -1] > 0, -1] - self.surface) / np.ptp(self.sides[1].x)
        wells = np.nan_to_num(distance).clip(0, _LONGEST_JUMP - 1).astype(int)
        left, overflowed = (
            int(weights @ ((before == status) | (after == status)))
            for status in (Status.LEFT_GRID, Status.OVERFLOWED)
        )
        jumps = np.bincount(wells, minlength=_LONGEST_JUMP)
        return Tally(len(x), values.sum(axis=0), values.T @ values, jumps, left, overflowed)

    def tally(self, trajectories: range) -> Tally:
        """Run the trajectories with these indices."""
        starts = range(0, len(trajectories), _BATCH)
        first, *others = (self._batch(np.array(trajectories[i : i + _BATCH])) for i in starts)
        return sum(others, first)
