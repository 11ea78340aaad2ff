"""The vibration about the minimum of the adiabatic potential, as the electrons dress it."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.interpolate import make_interp_spline

from nmefld_xr.core import Grid, Point
from nmefld_xr.schema import Array, FloatArray

#: What `NormalModes.of` reads.
INPUTS = ("potential", "adiabatic_force", "mode_mass", "mode_frequency", "thermal_energy")
#: A mode without a well counts as one of this much of k_BT, which is as good as static.
_SLOWEST = 0.02


def mesh(grid: Grid) -> FloatArray:
    """All positions of a grid as (position, mode), in C order."""
    return np.stack(np.meshgrid(*grid, indexing="ij"), axis=-1).reshape(-1, len(grid))


def along(values: Array, x: FloatArray, axis: int, order: int) -> Array:
    """A table's derivative of some `order` along one axis, or with −1 its integral."""
    degree = min(3, len(x) - 1)
    if order > degree or not degree:
        return np.zeros_like(values)
    spline = make_interp_spline(x, values, degree, axis=axis, check_finite=False)
    return spline.antiderivative()(x) if order < 0 else spline(x, order)


def _work(force: FloatArray, grid: Grid, origin: tuple[int, ...]) -> FloatArray:
    """∫ force·dx from the node `origin` along the axes. The force is (*grid, ..., mode)."""
    total = np.zeros(force.shape[:-1])
    for mode, x in enumerate(grid):
        part = force[..., mode]
        for later in range(mode + 1, len(grid)):
            part = part.take([origin[later]], axis=later)
        part = along(part, x, mode, -1)
        total += part - part.take([origin[mode]], axis=mode)
    return total


@dataclass(frozen=True)
class NormalModes:
    """x = centre + shapes · q, where each q has unit mass and its own frequency."""

    node: tuple[int, ...]  # the lowest of the grid
    potential: FloatArray  # adiabatic, on the grid, and zero at that node
    centre: FloatArray
    shapes: FloatArray  # (mode, normal mode)
    frequency: FloatArray
    bound: Array

    @classmethod
    def of(cls, point: Point) -> "NormalModes":
        """Take the stiffness that a thermal state feels on average.

        If the point has Im γ̃, the electrons' inertia is added to the mass.
        """
        grid, bare, kT = point.grid, point["potential"], float(point["thermal_energy"])
        force, mass = point["adiabatic_force"], point["mode_mass"]
        potential = bare - _work(force, grid, _lowest(bare))
        node = _lowest(potential)
        potential = potential - potential[node]
        given = np.fmax(point["mode_frequency"], _SLOWEST * kT)
        weight = np.exp(-potential / np.mean(given / 2 / np.tanh(given / 2 / kT)))
        for lengths in np.ix_(*(np.gradient(x) if len(x) > 1 else np.ones(1) for x in grid)):
            weight = weight * lengths
        weight /= weight.sum()

        def mean(values: Array) -> FloatArray:
            return np.tensordot(weight, values, weight.ndim)

        slope = np.stack([along(bare, x, i, 1) for i, x in enumerate(grid)], axis=-1) - force
        stiffness = np.array([mean(along(slope, x, i, 1)) for i, x in enumerate(grid)])
        for mode, x in enumerate(grid):
            if len(x) < 4:
                stiffness[mode] = stiffness[:, mode] = 0
                stiffness[mode, mode] = mass[mode] * given[mode] ** 2
        if "friction_spectrum_imag" in point:
            lag = np.diagonal(mean(point["friction_spectrum_imag"]), axis1=1, axis2=2)
            inertia = [np.interp(w, point["omega"], lag[:, i]) / w for i, w in enumerate(given)]
            mass = mass + np.clip(inertia, -mass / 2, mass)
        squares, shapes = linalg.eigh((stiffness + stiffness.T) / 2, np.diag(mass))
        least = (_SLOWEST * kT) ** 2
        centre = mean(mesh(grid).reshape(*bare.shape, -1))
        return cls(
            node, potential, centre, shapes, np.sqrt(np.fmax(squares, least)), squares > least
        )

    @property
    def inverse(self) -> Array:
        """q = inverse · (x − centre)."""
        return np.linalg.inv(self.shapes)

    @property
    def zero_point(self) -> FloatArray:
        """The covariance of x in the ground state."""
        return (self.shapes * self.bound / (2 * self.frequency)) @ self.shapes.T


def _lowest(values: FloatArray) -> tuple[int, ...]:
    return tuple(map(int, np.unravel_index(values.argmin(), values.shape)))
