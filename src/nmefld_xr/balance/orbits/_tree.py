"""Diffusion in energy among the true orbits of one mode, through all its wells. NumPy only.

The orbits form a tree: each well is a leaf, and two branches join at the energy of the barrier
between them. No stationary flux runs on a tree, so the density in phase space is exp(−φ), with

    dφ/dE = 2 P / S,

where P is the energy lost in a period and S the variance of the work of the noise. φ is continuous
at a barrier, which sets the rates from one well to the other equal. This is exact for weak damping,
and for any damping in classical equilibrium, where it is Boltzmann's distribution.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator

from nmefld_xr.balance.orbits._basins import Surface
from nmefld_xr.balance.orbits._diffusion import IMPASSABLE, Diffusion
from nmefld_xr.embedding.path import Cycle, interpolant, rates_on
from nmefld_xr.schema import Array, FloatArray

_DRIVEN, _SAMPLED = Cycle(1.0, 256), Cycle(1.0, 64)
_ORBITS, _LEVELS = 28, 384


@dataclass(frozen=True)
class Branch:
    """The orbits around the `wells`, from the barrier between those up to the next one."""

    wells: range
    energy: FloatArray
    exponent: FloatArray
    #: P and S.
    loss: FloatArray
    variance: FloatArray
    #: (angle, orbit): positions, and the time dt/dθ, on x = centre + radius cos θ.
    x: FloatArray
    pace: FloatArray

    @property
    def period(self) -> FloatArray:
        return 2 * np.pi * self.pace.mean(axis=0)


@dataclass(frozen=True)
class States:
    """Points (x, ±p) in phase space, by well and then by energy, with their log probabilities."""

    x: FloatArray
    kinetic: FloatArray
    energy: FloatArray
    well: Array
    log_weight: FloatArray


class Tree:
    """The branches of one sweep point's orbits. The ends of the grid reflect."""

    def __init__(self, surface: Surface) -> None:
        self._surface, self._mass = surface, float(surface.point["mode_mass"][0])
        (self._line,), self._values = surface.mesh, surface.potential
        self.potential = CubicSpline(self._line, self._values)
        self._between = interpolant(surface.point, surface.boundaries)
        inside = np.flatnonzero(surface.labels >= 0)
        first, last = inside[[0, -1]]
        bottoms, values = surface.bottoms, self._values
        between = pairwise(bottoms)
        self._walls = np.array([first, *(a + values[a:b].argmax() for a, b in between), last])
        rims = values[first : bottoms[0] + 1].max(), values[bottoms[-1] : last + 1].max()
        #: The energy at which an orbit first leaves the wells, or the grid.
        self.rim = min(rims) if surface.boundaries[0] in ("closed", "open") else np.inf
        highest = values[self._walls[1:-1]].max(initial=values[bottoms].max())
        top = self.rim
        if not highest < top < np.inf:
            top = max(rims) + IMPASSABLE * np.nan_to_num(surface.point["thermal_energy"])
        self.branches = self._grow(range(len(bottoms)), max(top, highest + surface.depth))

    def _orbits(self, wells: range, energy: FloatArray, cycle: Cycle) -> tuple[Array, Array, Array]:
        """x and dt/dθ on the way out, and the radii."""
        bottoms, ends = self._surface.bottoms, []
        for well, wall, step in ((wells[0], wells[0], -1), (wells[-1], wells[-1] + 1, 1)):
            nodes = np.arange(bottoms[well], self._walls[wall] + step, step)
            path = np.r_[self._surface.centres[well], self._line[nodes[1:]]]
            climb = np.maximum.accumulate(self.potential(path))
            beyond = np.searchsorted(climb, energy).clip(max=len(path) - 1)
            near, far = path[(beyond - 1).clip(min=0)], path[beyond]
            for _ in range(20):
                middle = (near + far) / 2
                low = self.potential(middle) < energy
                near, far = np.where(low, middle, near), np.where(low, far, middle)
            ends.append(far)
        radius = np.maximum((ends[1] - ends[0]) / 2, 1e-12)
        x = (ends[0] + ends[1]) / 2 + np.outer(cycle.displacement, radius)
        sine = np.sqrt(1 - cycle.displacement**2)[:, None]
        kinetic = energy - self.potential(x)
        # An orbit passes the ripples that are too shallow to count as barriers.
        kinetic = np.maximum(kinetic, 0.01 * sine**2 * kinetic.max(axis=0).clip(min=1e-30))
        return x, radius * sine / np.sqrt(2 * kinetic / self._mass), radius

    def _branch(self, wells: range, low: float, high: float, root: bool) -> Branch:
        share = np.linspace(0.03, 0.995, _ORBITS)
        nodes = low + (high - low) * (share**3 if root else np.sin(np.pi / 2 * share**1.5) ** 2)
        x, pace, radius = self._orbits(wells, nodes, _DRIVEN)
        friction, noise = rates_on(_DRIVEN, self._between, x, pace)
        usable = np.isfinite(friction) & (noise > 0)
        count = int(np.argmin(np.r_[usable, False]))
        if count < (4 if root else _ORBITS):
            raise FloatingPointError("the orbits have no noise, or no stable memory")
        high = high if count == _ORBITS else nodes[count - 1]
        action = np.mean((1 - _DRIVEN.displacement**2)[:, None] / pace, axis=0)
        known = np.stack([2 * friction / noise, np.log(noise / action)], axis=-1)[:count]
        smooth = PchipInterpolator(np.r_[low, nodes[:count]], np.vstack([known[:1], known]))
        for _ in range(2):
            fine = low + (high - low) * np.linspace(0, 1, 4001) ** 2
            exponent = smooth.antiderivative()(fine)[:, 0]
            beyond = np.flatnonzero(exponent - np.minimum.accumulate(exponent) > IMPASSABLE)
            high = fine[beyond[0]] if beyond.size and root else high
        # Half of the levels go where the branch's probability is.
        likely = np.cumsum(np.exp((exponent.min() - exponent) / 2))
        measure = likely / likely[-1] + np.linspace(0, 1, len(fine))
        energy = np.interp(np.linspace(0, 2, _LEVELS), measure, fine)
        x, pace, radius = self._orbits(wells, energy.clip(fine[1], fine[-2]), _SAMPLED)
        action = np.mean((1 - _SAMPLED.displacement**2)[:, None] / pace, axis=0)
        slope, log_noise = smooth(energy).T
        variance = np.pi * radius**2 * action * np.exp(log_noise)
        exponent = smooth.antiderivative()(energy)[:, 0]
        return Branch(wells, energy, exponent, slope * variance / 2, variance, x, pace)

    def _grow(self, wells: range, top: float) -> list[Branch]:
        """The branch around `wells`, and then all below it. φ is zero at its top."""
        root, inner = len(wells) == len(self._surface.bottoms), self._walls[wells[1:]]
        if len(wells) == 1:
            low = float(self.potential(self._surface.centres[wells[0], 0]))
        else:
            split = 1 + int(self._values[inner].argmax())
            low = self._values[inner[split - 1]]
        branch = self._branch(wells, low, max(top, low + 1e-3 * self._surface.depth), root)
        branches = [replace(branch, exponent=branch.exponent - branch.exponent[-1])]
        for part in (wells[:split], wells[split:]) if len(wells) > 1 else ():
            below = self._grow(part, low)
            branches += [replace(b, exponent=b.exponent + branches[0].exponent[0]) for b in below]
        return branches

    @cached_property
    def states(self) -> States:
        """The stationary distribution."""
        columns = []
        for branch in self.branches:
            width = np.gradient(branch.energy) * np.r_[0.5, np.ones(_LEVELS - 2), 0.5]
            log_weight = np.log((branch.pace * width).clip(min=1e-300)) - branch.exponent
            energy = np.broadcast_to(branch.energy, branch.x.shape)
            columns.append([each.T.ravel() for each in (branch.x, energy, log_weight)])
        x, energy, log_weight = np.concatenate(columns, axis=1)
        well = np.searchsorted(self._line[self._walls[1:-1]], x)
        order = np.lexsort((energy, well))
        kinetic = (energy - self.potential(x)).clip(min=0)
        return States(*(each[order] for each in (x, kinetic, energy, well, log_weight)))

    def chain(self, well: int) -> list[Branch]:
        """The branches from the bottom of a well upwards."""
        return [each for each in self.branches[::-1] if well in each.wells]

    def diffusion(self, well: int, branches: int | None = None) -> Diffusion:
        """The diffusion from the bottom of a well up through so many branches."""
        chain = self.chain(well)[:branches]
        energy, exponent, variance, period = (
            np.concatenate([getattr(each, name)[:-1] for each in chain])
            for name in ("energy", "exponent", "variance", "period")
        )
        exponent = exponent - np.log(period)
        return Diffusion(energy - energy[0], exponent - exponent[0], variance / (2 * period))

    def strong_damping_shift(self, well: int) -> float:
        """By about how much the depth of a well in φ changes if the damping is not weak.

        An orbit that loses the energy P in a period feels the temperature of all orbits within P.
        """
        shift = 0.0
        for branch in self.chain(well)[:-1]:
            slope = 2 * branch.loss / branch.variance
            loss = min(abs(branch.loss[-2]), np.ptp(branch.energy))
            lower = np.interp(branch.energy[-1] - loss, branch.energy, slope)
            shift += (slope[-2] - lower) * loss / 2
        return shift
