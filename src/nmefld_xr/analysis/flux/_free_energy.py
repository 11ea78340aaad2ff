"""The centroid's free energy along one mode, and transition-state theory from it. NumPy only.

The classical part is a quadrature. What the beads add is the integral of the mean force on a held
centroid, less the classical one. Every ring is held at a position of its own, so that the integral
has no error but the statistical one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import erfc, logsumexp

from nmefld_xr.dynamics import Polymer, Streams
from nmefld_xr.dynamics.tables import RingTable
from nmefld_xr.schema import Array, FloatArray

#: Points of the quadrature on each side, and along each other mode for 1, 2, 3 and more of those.
_POINTS, _ACROSS = 513, (193, 49, 17, 9)
#: A free energy this many k_BT above the least counts for nothing.
_EMPTY = 14.0
#: A well that is less deep, in k_BT, holds nothing for longer than it takes to cross.
SHALLOW = 2.0
#: Wells count as one if the barrier between them is this many k_BT below the one that is crossed.
_LUMPED = 3.0
#: Rings on the reactant's side, samples in a round, and the fewest and the most rounds.
_RINGS, _SAMPLES, _ROUNDS = 768, 48, (4, 200)


def _energy(table: RingTable, axes: Sequence[FloatArray]) -> FloatArray:
    """The potential of the mean force over k_BT, on a tensor grid."""
    values = table.energy / table.kT
    for mode in np.argsort([len(new) / len(x) for new, x in zip(axes, table.nodes, strict=True)]):
        x, new = table.nodes[mode], axes[mode]
        if table.lattice.periodic[mode]:
            new = x[0] + (new - x[0]) % (x[-1] - x[0])
        values = CubicSpline(x, values, int(mode))(new)
    return values


@dataclass(frozen=True)
class Slices:
    """The classical distribution across the mode `mode`, at the positions ``axes[mode]``."""

    mode: int
    axes: list[FloatArray]
    #: (position, *other modes).
    log_weights: FloatArray

    @classmethod
    def of(cls, table: RingTable, mode: int, x: FloatArray) -> "Slices":
        others = [other for other in range(len(table.nodes)) if other != mode]
        count = _ACROSS[min(len(others), len(_ACROSS)) - 1]
        ranges = {other: table.nodes[other][[0, -1]] for other in others}
        for rough in (True, True, False):
            axes = [x[:: len(x) // 64 + 1] if rough else x] * len(table.nodes)
            for other, (low, high) in ranges.items():
                axes[other] = low + (high - low) * (np.arange(count) + 0.5) / count
            logs = -np.moveaxis(_energy(table, axes), mode, 0)
            logs += sum(np.log(np.ptp(ends) / count) for ends in ranges.values())
            # A cold distribution fills little of a grid, so the quadrature closes in on it.
            filled = logs > logs.max(axis=tuple(range(1, logs.ndim)), keepdims=True) - 2 * _EMPTY
            for place, (other, (low, high)) in enumerate(ranges.items(), 1):
                cells = np.nonzero(filled)[place]
                edges = np.clip([cells.min() - 1, cells.max() + 2], 0, count)
                ranges[other] = low + (high - low) * edges / count
        return cls(mode, axes, logs)

    @property
    def free_energy(self) -> FloatArray:
        """In units of k_BT."""
        return -logsumexp(self.log_weights.reshape(len(self.log_weights), -1), axis=1)

    def draw(self, x: FloatArray, streams: Streams) -> FloatArray:
        """Positions (trajectory, mode) near the distribution, with `x` along the mode."""
        places = self.axes[self.mode]
        nearest = abs(x[:, None] - places).argmin(axis=1)
        logs = self.log_weights.reshape(len(places), -1)
        chances, cells = streams.uniform("across", 1)[:, 0], np.zeros(len(x), int)
        for index in np.unique(nearest):
            shares = np.cumsum(np.exp(logs[index] - logs[index].max()))
            cells[nearest == index] = np.searchsorted(
                shares / shares[-1], chances[nearest == index]
            )
        indices = np.unravel_index(cells, (1, *self.log_weights.shape[1:]))[1:]
        others = [axis for other, axis in enumerate(self.axes) if other != self.mode]
        columns = [axis[index] for axis, index in zip(others, indices, strict=True)]
        return np.column_stack([*columns[: self.mode], x, *columns[self.mode :]])


def _extrema(profile: FloatArray) -> Array:
    """The indices of the maxima, apart from ripples far smaller than k_BT."""
    from scipy.signal import find_peaks  # slow to import

    return find_peaks(profile, prominence=0.05)[0]


@dataclass(frozen=True)
class Side:
    """One side of the dividing surface, at positions `x` that lead away from it.

    `profile` is the free energy over k_BT, relative to the surface. `top` is its highest value
    before the first well, and `rim` the index of a similar barrier beyond that well.
    """

    slices: Slices
    profile: FloatArray
    has_well: bool
    top: float
    rim: int | None

    @classmethod
    def of(
        cls, table: RingTable, mode: int, surface: float, direction: int, closed: bool
    ) -> "Side":
        """Unless the grid is `closed`, the side ends at the next barrier of a similar height."""
        nodes = table.nodes[mode]
        wraps = table.lattice.periodic[mode]
        end = surface + direction * np.ptp(nodes) if wraps else nodes[max(direction, 0) * -1]
        points = 4 * _POINTS if len(table.nodes) < 3 else _POINTS
        for again in (True, False):
            slices = Slices.of(table, mode, np.linspace(surface, end, points))
            profile = slices.free_energy - slices.free_energy[0]
            # A well whose bottom is the surface is one too.
            wells = _extrema(-np.r_[np.inf, profile]) - 1
            first = wells[wells > 0][0] if np.any(wells > 0) else 0
            top = profile[: first + 1].max() if first else profile.max()
            peaks = _extrema(np.r_[profile, -np.inf] if wraps else profile)
            rims = [i for i in peaks if i > first > 0 and profile[i] > top - _LUMPED]
            if closed or not rims or not again:
                break
            end = slices.axes[mode][rims[0]]
        rim = int(rims[0]) if rims and closed else None
        # What lies beyond a mere dip before an open end never comes back.
        drains = direction > 0 and not (closed or wraps) and top - profile.min() < SHALLOW
        return cls(slices, profile, bool(len(wells)) and not drains, float(top), rim)

    @property
    def depth(self) -> float:
        return self.top - float(self.profile.min())

    @property
    def x(self) -> FloatArray:
        return self.slices.axes[self.slices.mode]

    @property
    def density(self) -> FloatArray:
        """Each point's share of the side's population."""
        weights = np.exp(self.profile.min() - self.profile)
        weights[[0, -1]] /= 2
        return weights / weights.sum()

    def log_rate(self, table: RingTable) -> float:
        """ln of √(k_BT/2πm) P(x‡) / ∫P."""
        speed = np.sqrt(table.kT / (2 * np.pi * table.mass[self.slices.mode]))
        lowest = self.profile.min()
        population = abs(np.trapezoid(np.exp(lowest - self.profile), self.x))
        return float(np.log(speed / population) + lowest)

    def exposure(self, top: float) -> float:
        """The thermal mean of min(1, e^{E − top}), about the chance to reach `top` soon."""
        depth = (top - self.profile).clip(0)
        return float(
            self.density @ (2 * np.sqrt(depth / np.pi) * np.exp(-depth) + erfc(depth**0.5))
        )

    def with_beads(
        self, sampler: Polymer, key: bytes, accuracy: float, share: float = 1.0
    ) -> tuple["Side", float]:
        """The side as ring polymers see it, and the relative error of its rate.

        That error is brought down to `accuracy`, with the `share` of the usual number of rings.
        """
        table, mode, count = sampler.table, self.slices.mode, int(_RINGS * share)
        zero_point = table.frequencies.sum() / (2 * table.kT)
        last = np.flatnonzero(self.profile < self.profile.min() + _EMPTY + zero_point)[-1]
        distance = abs(self.x - self.x[0])
        edges = np.linspace(0, distance[max(last, 1)], count + 1)
        middles, direction = (edges[1:] + edges[:-1]) / 2, np.sign(self.x[1] - self.x[0])
        classical = np.diff(CubicSpline(distance, self.profile)(edges))
        streams = Streams(
            key + f"free energy {direction} {sampler.beads}".encode(), np.arange(count)
        )
        state = sampler.sampled(self.slices.draw(self.x[0] + direction * middles, streams), streams)
        stride, rises = 2 * max(1, sampler.forgetting // 48), []
        for _ in range(_ROUNDS[1]):
            state, samples = sampler.run(state, range(1, _SAMPLES + 1), stride, None, measure=True)
            force = samples[..., 2 * len(table.mass) + mode].mean(axis=1, dtype=float)
            rises.append(-force * direction * edges[1] / table.kT)
            if len(rises) >= _ROUNDS[0]:
                added = np.interp(
                    distance, edges, np.r_[0, np.cumsum(np.mean(rises, 0) - classical)]
                )
                side = replace(self, profile=self.profile + added)
                beyond = 1 - np.interp(middles, distance, np.cumsum(side.density))
                error = np.sqrt(beyond**2 @ np.var(rises, axis=0, ddof=1) / len(rises))
                if not error > accuracy:
                    break
        top = self.top + added[abs(self.profile - self.top).argmin()]
        return replace(side, top=top), float(error)
