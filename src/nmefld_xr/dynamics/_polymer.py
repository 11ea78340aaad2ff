"""Ring polymers of one sweep point: the coefficients of their step, their start and their run."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nmefld_xr.core import slices
from nmefld_xr.dynamics._state import State, by_trajectory
from nmefld_xr.dynamics.kernel import (
    AXES,
    LANES,
    RING_SIZES,
    STATUS,
    RingWork,
    Streams,
    aligned,
    ring_kernel,
)
from nmefld_xr.dynamics.start import Bounds
from nmefld_xr.dynamics.tables import RingTable
from nmefld_xr.embedding.thermal import Cascade
from nmefld_xr.errors import InputError
from nmefld_xr.schema import Array, FloatArray, Status

#: The phase of the fastest motion in a step of one's own choice.
_PHASE = 0.25
#: The share of its momentum that friction takes in half a step: by choice, and at most.
_DRAG, _MOST_DRAG = 0.2, 0.7
#: Beads may pass the end of a grid by this share of its length, where its last cell is continued.
_FRINGE = 0.05
#: The rings forget their start in this many times the thermostat's slowest.
_FORGETTING = 16.0


def _free_frequencies(beads: int, kT: float) -> FloatArray:
    n = np.arange(beads)
    return 2 * beads * kT * np.sin(np.pi * np.minimum(n, beads - n) / beads)


def _loads(table: RingTable, beads: int, dt: float) -> tuple[float, float]:
    """The drag in half a step, and dt² times the stiffness of the bath's springs."""
    instant = np.array([chain.friction(2 / dt) for chain in table.bath.chains])
    springs = table.bath.springs(_free_frequencies(beads, table.kT).max())
    return table.strength(instant) * dt / 2, table.strength(springs) * dt**2


def longest_step(table: RingTable, beads: int, *, in_bath: bool = True) -> float:
    """A step that resolves the forces, the bath's springs and, `in_bath`, its friction."""
    dt = _PHASE / table.fastest_rate
    while True:
        drag, stiffness = _loads(table, beads, dt)
        if stiffness <= 0.5 and (drag <= _DRAG or not in_bath):
            return float(f"{dt:.3g}")
        dt *= 0.85


def _coefficients(chain: Cascade, springs: FloatArray, dt: float, table: RingTable) -> FloatArray:
    """What `RingStep` reads of a chain, by the implicit midpoint rule."""
    instant = chain.friction(2 / dt)
    # Where the drag is a constant, the share of the velocity that it leaves needs no iteration.
    left = 1 / (1 + table.strength(instant[None]) * dt / 2) if table.variant.plain else 1.0
    half, inlet, size = dt / 2, np.sqrt(2 * chain.damping), len(chain.direct)
    turn = half * chain.frequency
    loss = half * chain.damping + turn**2
    sections = np.column_stack(
        [
            *(np.array([-loss, -turn, half * inlet]) / (1 + loss)),
            turn,
            -inlet,
            chain.weights.reshape(-1, 2 * size),
            2 * left * chain.response(1 / half).reshape(-1, 2 * size),
        ]
    )
    head = springs.ravel(), left * instant.ravel(), chain.direct, [np.sqrt(table.kT / dt)]
    return np.concatenate([*head, sections.ravel()])


def _transforms(beads: int, apart: int) -> FloatArray:
    results, terms = np.arange(apart + apart % 2)[:, None], np.arange(beads + beads % 2)
    angle = 2 * np.pi * (results * terms % beads) / beads
    matrix = (np.cos(angle) + np.sin(angle)) * (terms < beads)
    matrix = matrix.reshape(-1, 2, len(terms) // 2, 2).swapaxes(1, 2)
    return np.stack([matrix, matrix / beads])


@dataclass(frozen=True)
class Polymer:
    """`chains` holds the baths of each normal mode up to the middle one, which the rest repeat.

    Without `chains`, a thermostat samples the same equilibrium, with the centroid fixed along the
    modes `held`. `error` is the largest miss of the kernels' fits over their tolerances.
    """

    table: RingTable
    beads: int
    dt: float
    chains: Sequence[Sequence[Cascade]] = ()
    held: tuple[int, ...] = ()
    error: float = 0.0

    @classmethod
    def in_bath(cls, table: RingTable, beads: int, dt: float) -> "Polymer":
        """Fit the normal modes' kernels."""
        drag, stiffness = _loads(table, beads, dt)
        if drag > _MOST_DRAG or stiffness > 2:
            raise InputError(
                f"dt = {dt:g} is too large for the friction on the beads{table.where}. "
                f"Use dt ≤ {longest_step(table, beads):.2g}."
            )
        frequencies = _free_frequencies(beads, table.kT)[1 : beads // 2 + 1]
        fits = [(table.bath.chains, table.bath.error), *map(table.bath.of_normal_mode, frequencies)]
        return cls(table, beads, dt, [chains for chains, _ in fits], (), max(e for _, e in fits))

    @classmethod
    def sampler(cls, table: RingTable, beads: int, held: Sequence[int]) -> "Polymer":
        return cls(table, beads, longest_step(table, beads, in_bath=False), held=tuple(held))

    @property
    def _real(self) -> type:
        return self.table.rows.dtype.type

    @property
    def _in_order(self) -> list[Cascade]:
        """The chains in the order of their states."""
        modes = range(self.beads if self.chains else 0)
        return [chain for n in modes for chain in self.chains[min(n, self.beads - n)]]

    @property
    def _header(self) -> int:
        return 2 * len(self.table.mass) + 1

    @property
    def _ring_rows(self) -> int:
        return self._header + 2 * self.beads * len(self.table.mass)

    @property
    def rows(self) -> int:
        """The length of `State.auxiliary`."""
        return self._ring_rows + sum(len(chain.weights) for chain in self._in_order)

    @cached_property
    def _thermostat(self) -> FloatArray:
        """Its rates, as (mode, n). A mode that turns half a cycle a step is slow too."""
        free = _free_frequencies(self.beads, self.table.kT)
        rates = np.minimum(free, 4 / (self.dt**2 * free + 1e-300))
        return np.where(free > 0, rates, self.table.frequencies[:, None])

    @property
    def forgetting(self) -> int:
        """The steps in which a sampler forgets its start."""
        rates = self._thermostat[:, :2].copy()
        rates[list(self.held), 0] = np.inf
        return 2 * math.ceil(_FORGETTING / (2 * rates.min() * self.dt))

    @cached_property
    def _constants(self) -> dict[str, Array]:
        table, dt, mass = self.table, self.dt, self.table.mass[:, None]
        free = _free_frequencies(self.beads, table.kT)
        secant, kept = np.hypot(1, free * dt / 2), np.exp(-self._thermostat * dt)
        rotation = [
            (free > 0) * dt / 2 / (1 + secant) / mass,
            -mass * free**2 * dt / 2 / secant,
            (1 - kept) / dt,
            np.sqrt((1 - kept**2) * mass * table.kT) / dt,
        ]
        numbers, lengths = [], []
        for n in range(self.beads // 2 + 1):
            chains = self.chains[n] if self.chains else table.bath.chains
            for chain, springs in zip(chains, table.bath.springs(free[n]), strict=True):
                numbers.append(_coefficients(chain, springs, dt, table))
                lengths.append(len(chain.damping))
        order = np.minimum(np.arange(self.beads), np.arange(self.beads, 0, -1))
        starts, sections = (
            np.reshape(each, (-1, len(mass)))[order].ravel()
            for each in (np.cumsum([0, *map(len, numbers[:-1])]), lengths)
        )
        apart = self.beads + 1 if self.beads % 2 else self.beads // 2
        drag = _loads(table, self.beads, dt)[0] if self.chains else 0.0
        sizes = {
            "beads": self.beads,
            "apart": apart,
            "span": 2 * self.beads + 4,
            "iterations": math.ceil(np.log(1e-3) / np.log(max(drag, 1e-3))),
            "thermostat": not self.chains,
        }
        return {
            "sizes": np.array([sizes.get(name, 0) for name in RING_SIZES], np.int64),
            "transform": np.ascontiguousarray(_transforms(self.beads, apart), self._real),
            "rotation": np.stack(rotation, axis=-1).astype(self._real),
            "directory": np.column_stack([starts, 2 * (np.cumsum(sections) - sections), sections]),
            "chains": np.concatenate(numbers).astype(self._real),
        }

    def _limits(self, bounds: Bounds | None, strict: bool) -> tuple[FloatArray, Array]:
        """`RingWork.axes` and `RingWork.fringe`. Without bounds, nothing ends a trajectory.

        The centroid ends it, and if `strict`, so does a bead far beyond a closed end.
        """
        lattice, far = self.table.lattice, np.full(len(self.table.mass), np.inf)
        axes: Mapping[str, Array] = dict.fromkeys(AXES, far) | {"low": -far}
        closed = [kind == "closed" for kind in bounds.boundaries] if bounds and strict else False
        axes = {**axes, **(bounds.on(lattice) if bounds else {})} | {
            "inverse_mass": ~np.isin(range(len(far)), self.held) / self.table.mass,
            **lattice.axes(),
            "stride": lattice.strides,
        }
        margin = _FRINGE * lattice.cells
        allowed = np.where(closed, margin, np.inf)
        fringe = np.column_stack([margin, -allowed, lattice.cells + allowed])
        return np.array([axes[name] for name in AXES], float), fringe.astype(self._real)

    def work(self, state: State, bounds: Bounds | None, samples: int, measure: bool) -> RingWork:
        """Lay out the kernel's arrays."""
        table, variant, real = self.table, self.table.variant, self._real
        (phase, words, auxiliary), constants = state.in_blocks(), dict(self._constants)
        observed = table.observed.shape[1] * (measure and bool(self.chains))
        width = variant.modes * (4 if measure else 2) + observed
        sizes = constants["sizes"] = constants["sizes"].copy()
        for name, size in {"observed": observed, "width": width, "samples": samples}.items():
            sizes[RING_SIZES.index(name)] = size
        axes, fringe = self._limits(bounds, measure)
        scratch = {
            "rows": (self.beads + 1) * variant.pitch,
            "seen": observed + 1,
            "gaussians": self.beads * variant.modes + 1,
            "scratch": sizes[RING_SIZES.index("span")] * sum(variant.scratch.values()),
        }
        return RingWork(
            phase=phase,
            auxiliary=auxiliary,
            words=words,
            axes=axes,
            fringe=fringe,
            table=table.rows,
            shifts=table.shifts,
            observed=table.observed,
            samples=aligned((len(phase), samples, width, LANES), real),
            nodes=aligned((1, LANES), np.int32),
            shift=aligned((variant.shift_pitch, LANES), real, table.shifts[0][:, None]),
            **{name: aligned((size, LANES), real) for name, size in scratch.items()},
            **constants,
        )

    def run(
        self,
        state: State,
        samples: range,
        stride: int,
        bounds: Bounds | None,
        measure: bool = False,
    ) -> tuple[State, Array]:
        """Go on from the sample before `samples`. Returns them as (trajectory, sample, column)."""
        work, size = self.work(state, bounds, len(samples), measure), len(state.phase)
        advance, origin = ring_kernel(self.table.variant), samples[0] * stride
        for first, last in slices(max(origin - stride, 0), samples[-1] * stride):
            advance(work, self.dt, first, last, origin, stride, measure)
        final = State(*(by_trajectory(a, size) for a in (work.phase, work.words, work.auxiliary)))
        return final, np.moveaxis(work.samples, -1, 1).reshape(-1, *work.samples.shape[1:3])[:size]

    def sampled(self, x: FloatArray, streams: Streams) -> State:
        """A sampler's rings in equilibrium, after starting with their centroids at `x`."""
        table, (size, modes) = self.table, x.shape
        free, mass = _free_frequencies(self.beads, table.kT), table.mass[:, None]
        draws = streams.normal("ring", 2 * modes * self.beads).reshape(size, 2, modes, -1)
        width = (free > 0) * np.sqrt(table.kT / mass) / np.hypot(free, table.frequencies[:, None])
        ring = draws * np.stack([width, np.sqrt(table.kT * mass) + 0 * free])
        state = State(
            np.hstack([x, ring[:, 1, :, 0], np.zeros((size, 1))]),
            np.hstack(
                [streams.generator_state().view(np.int32), np.full((size, 2), [0, -1], np.int32)]
            ),
            np.hstack([np.zeros((size, self._header)), ring.reshape(size, -1)]).astype(self._real),
        )
        if self.beads == 1 and len(self.held) == modes:
            return state
        return self.run(state, range(1, 2), self.forgetting, None)[0]

    def with_bath(self, rings: State, x: FloatArray, p: FloatArray, streams: Streams) -> State:
        """Sampled rings with their centroids at (`x`, `p`), and their baths in equilibrium."""
        memory = np.sqrt(self.table.kT) * streams.normal("bath", self.rows - self._ring_rows)
        auxiliary = np.hstack([rings.auxiliary, memory.astype(self._real)])
        words = rings.words.copy()
        words[:, STATUS] = Status.COMPLETED
        return State(np.hstack([x, p, np.zeros((len(x), 1))]), words, auxiliary)

    @cached_property
    def backwards(self) -> "Polymer":
        """The polymer whose runs go back in time."""
        return replace(self, chains=[[chain.backwards() for chain in each] for each in self.chains])

    def reversed(self, state: State, streams: Streams) -> State:
        """The state from which `backwards` goes on, with the noise of `streams`."""
        modes, order = len(self.table.mass), [np.arange(self._ring_rows)]
        signs, first = (
            [np.where(order[0] < self._header + modes * self.beads, 1, -1)],
            self._ring_rows,
        )
        for chain in self._in_order:
            order.append(first + chain.reversal[0])
            signs.append(chain.reversal[1])
            first += len(chain.weights)
        words = state.words.copy()
        words[:, :STATUS] = streams.generator_state().view(np.int32)
        auxiliary = state.auxiliary[:, np.concatenate(order)] * np.concatenate(signs).astype(
            self._real
        )
        return State(state.phase * np.repeat([1, -1, 1], [modes, modes, 1]), words, auxiliary)
