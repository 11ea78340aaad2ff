"""The bare potential's well, and the plain grids that cover it."""

import math
from dataclasses import dataclass

import numpy as np

from nmefld_xr.electronic.survey._scales import rounded
from nmefld_xr.models import Limits, System, along, curvature, lowest_point, scan
from nmefld_xr.schema import Array, FloatArray

#: Distances from the minimum at which a grid may end, in oscillator lengths.
_LADDER = np.outer(2.0 ** np.arange(1, 11), [1, 1.25, 1.5, 1.75]).ravel()
#: Where no curvature defines a frequency, the motion at this energy does, in eV.
_PROBE_ENERGY = 0.1
#: A grid in ångström starts with no more potential energy than this, in eV.
_BOND_ENERGY = 8.0


def power_of_two(value: float) -> float:
    """The nearest power of two. Defaults built from these rarely move when a sweep grows."""
    return 2.0 ** round(math.log2(value))


@dataclass(frozen=True)
class Well:
    """The bare minimum, and each mode's frequency with the others held there."""

    system: System
    limits: Limits
    dimensionless: bool
    centre: FloatArray
    frequency: FloatArray
    highest_frequency: float

    @classmethod
    def of(cls, system: System, limits: Limits, dimensionless: bool) -> "Well":
        """Find the well. A mode without one gets the frequency of a slow flight across it."""
        potential, mass = system.potential, system.mass
        centre = lowest_point(potential, limits)
        hessian = curvature(potential, centre) / np.sqrt(np.outer(mass, mass))
        frequency = np.sqrt(np.diag(hessian).clip(min=0))
        slope, bottom = potential.gradient(centre), potential(centre)
        for mode, pair in enumerate(limits):
            first, last = pair or (centre[mode] - 16, centre[mode] + 16)
            points = np.linspace(first, last, 513)
            low = scan(potential, along(centre, mode, points)) < bottom + _PROBE_ENERGY
            flight = np.sqrt(8 * _PROBE_ENERGY / mass[mode]) / np.ptp(points) / (low.mean() + 1e-3)
            stationary = abs(slope[mode]) < 1e-3 * mass[mode] * frequency[mode] ** 2
            if not stationary or frequency[mode] < 1e-2 * flight:
                frequency[mode] = rounded(flight, 2)
        frequency = np.array([rounded(each, 6) for each in frequency])
        highest = math.sqrt(max(np.linalg.eigvalsh(hessian)[-1], 0))
        return cls(system, limits, dimensionless, centre, frequency, highest)

    def length(self, mode: int) -> float:
        """About the oscillator length 1/√(mΩ)."""
        return power_of_two((self.system.mass[mode] * self.frequency[mode]) ** -0.5)

    def _rise(self, mode: int, points: FloatArray) -> FloatArray:
        potential = self.system.potential
        return scan(potential, along(self.centre, mode, points)) - potential(self.centre)

    def ends(self, mode: int, widening: int = 0) -> tuple[float, float]:
        """The model's limits, or else 64 oscillator lengths (16 for several modes) · 2^`widening`.

        An anharmonic mode ends at the same energy, or where it has become flat or has fallen away.
        """
        if pair := self.limits[mode]:
            return pair
        energy = (2048 if len(self.centre) == 1 else 128) * self.frequency[mode]
        energy = (energy if self.dimensionless else min(energy, _BOND_ENERGY)) * 4**widening
        ends = []
        for sign in (-1, 1):
            points = self.centre[mode] + sign * self.length(mode) * _LADDER
            rise = self._rise(mode, points)
            highest = np.maximum.accumulate(rise)
            done = (rise >= energy * (1 - 1e-5)) | (rise < -abs(highest) - _PROBE_ENERGY)
            if not done.any():
                far = np.maximum.accumulate(abs(rise - rise[-1])[::-1])[::-1]
                done = (far <= 1e-3 * abs(rise).max()) & (_LADDER >= 16)
            ends.append(float(points[done.argmax()]))
        return ends[0], ends[1]

    def confines(self, mode: int) -> bool:
        """Whether the potential still rises steeply at both ends."""
        low, high = self.ends(mode)
        inward = (high - low) / 10
        outer, inner = self._rise(mode, np.array([low, high, low + inward, high - inward])).reshape(
            2, 2
        )
        return bool((outer > 0).all() and (outer - inner > 0.02 * outer).all())

    def grid(self, mode: int, widening: int, cells: int) -> FloatArray:
        """About `cells` equal cells, halved near the minimum and until splines fit the force."""
        low, high = self.ends(mode, widening)
        nodes: Array
        if self.limits[mode]:
            nodes = np.linspace(low, high, cells + 1)
        else:
            step = power_of_two((high - low) / cells)
            nodes = step * np.arange(
                math.floor(low / step + 1e-6), math.ceil(high / step - 1e-6) + 1
            )
        # Under bias the friction can nearly vanish in the well, and is needed to 1% there too.
        for share in (8, 16) if cells >= 64 else (8,):
            middle = (nodes[1:] + nodes[:-1]) / 2
            near = abs(middle - self.centre[mode]) < (high - low) / share
            nodes = np.union1d(nodes, middle[near])
        potential, tolerance = self.system.potential, 1e-4 * (64 / cells) ** 2
        for _ in range(3):
            middle, width = (nodes[1:] + nodes[:-1]) / 2, np.diff(nodes)
            line = along(self.centre, mode, np.r_[nodes, middle])
            at_nodes, at_middle = np.split(potential.gradient(line)[:, mode], [len(nodes)])
            simpson = (at_nodes[1:] + 4 * at_middle + at_nodes[:-1]) / 6
            # Simpson's rule errs by h⁴ U⁽⁵⁾/2880, and a cubic spline of U′ by h⁴ U⁽⁵⁾/384.
            error = 7.5 * abs(np.diff(potential(line[: len(nodes)])) / width - simpson)
            typical = abs(at_middle) + self.frequency.max() / self.length(mode)
            nodes = np.union1d(nodes, middle[error > tolerance * typical])
        return np.asarray(nodes, dtype=float)
