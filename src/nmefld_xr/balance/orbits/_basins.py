"""The wells of a potential, and their weights in equilibrium. NumPy only."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import logsumexp

from nmefld_xr.core import Grid, Point, Spline, fold, parity_of
from nmefld_xr.schema import Array, FloatArray

#: Points along each mode on which a surface is searched, for one, two and more modes.
POINTS = {1: 4097, 2: 193, 3: 41}
#: A well holds its trajectories if it is this many k_BT below an open end.
_HOLDING = 25.0


def _neighbours(shape: tuple[int, ...]) -> Iterator[tuple[Array, Array]]:
    """The flat indices of all nodes that have a neighbour in one direction, and of those."""
    index = np.arange(np.prod(shape)).reshape(shape)
    parts = {-1: slice(1, None), 0: slice(None), 1: slice(None, -1)}
    for step in itertools.product(parts, repeat=len(shape)):
        if any(step):
            here, there = (index[tuple(parts[sign * each] for each in step)] for sign in (1, -1))
            yield here.ravel(), there.ravel()


def basins(potential: FloatArray, depth: float) -> Array:
    """For each node, the flat index of the minimum that it drains to.

    A dip that is no more than `depth` below its rim belongs to the basin into which it spills.
    """
    flat = potential.ravel()
    rank = flat.argsort(kind="stable").argsort()  # gives a plateau a slope
    pairs, lower = list(_neighbours(potential.shape)), np.arange(flat.size)
    for here, there in pairs:
        steeper = rank[there] < rank[lower[here]]
        lower[here[steeper]] = there[steeper]
    while np.any(lower != lower[lower]):
        lower = lower[lower]
    here, there = (np.concatenate(each) for each in zip(*pairs, strict=True))
    across = lower[here] < lower[there]
    here, there = here[across], there[across]
    rim, joined = np.maximum(flat[here], flat[there]), np.arange(flat.size)
    order = rim.argsort(kind="stable")
    _, first = np.unique((lower[here] * flat.size + lower[there])[order], return_index=True)

    def root(node: int) -> int:
        while joined[node] != node:
            node = joined[node]
        return node

    for saddle in order[np.sort(first)]:
        deep, shallow = sorted(
            (root(lower[here[saddle]]), root(lower[there[saddle]])), key=rank.__getitem__
        )
        if rim[saddle] - flat[shallow] <= depth:
            joined[shallow] = deep
    while np.any(joined != joined[joined]):
        joined = joined[joined]
    return joined[lower].reshape(potential.shape)


def nearest_nodes(grid: Grid, x: FloatArray) -> tuple[Array, ...]:
    """The indices of the nodes nearest to positions of shape (..., mode)."""
    return tuple(
        np.searchsorted((axis[1:] + axis[:-1]) / 2, x[..., mode]) for mode, axis in enumerate(grid)
    )


def quantum_energy(frequency: Array | float, kT: Array | float) -> Array:
    """(Ω/2) coth(Ω / 2k_BT), the mean energy of a quantum oscillator."""
    with np.errstate(divide="ignore"):
        return np.divide(frequency, 2) / np.tanh(np.divide(frequency, 2 * kT))


@dataclass(frozen=True)
class Surface:
    """The potential of the bare and the adiabatic force of one sweep point, and its wells.

    Several modes under bias have no such potential. The work along the axes then stands for it.
    """

    point: Point
    boundaries: Sequence[str]
    #: Dips that are shallower than this are no wells.
    depth: float

    @cached_property
    def force(self) -> Spline:
        total = self.point["bare_force"] + self.point["adiabatic_force"]
        parity = parity_of("bare_force", len(self.boundaries))
        return Spline(total, self.point.grid, self.boundaries, parity, calm=True)

    @cached_property
    def mesh(self) -> list[FloatArray]:
        count = POINTS.get(len(self.boundaries), 17)
        return [np.linspace(axis[0], axis[-1], count) for axis in self.point.grid]

    @cached_property
    def potential(self) -> FloatArray:
        """On the `mesh`."""
        force, total = self.force.on(self.mesh), np.zeros(())
        start = nearest_nodes(self.mesh, self.point["equilibrium_position"])
        for mode, axis in enumerate(self.mesh):
            along = force[..., mode]
            for later in range(mode + 1, len(start)):
                along = along.take([start[later]], later)
            work = CubicSpline(axis, along, axis=mode).antiderivative()(axis)
            total = total + work.take([start[mode]], mode) - work
        return total

    @cached_property
    def _drains(self) -> Array:
        return basins(self.potential, self.depth)

    @cached_property
    def bottoms(self) -> Array:
        """The wells' flat indices on the `mesh`.

        A slope down to an end of the grid is no well. Nor is a shallow one before an open end,
        unless trajectories start in it.
        """
        lowest, potential = np.unique(self._drains), self.potential
        cold = self._drains[
            nearest_nodes(self.mesh, self.on_grid(self.point["equilibrium_position"]))
        ]
        inner, kT = np.ones(len(lowest), dtype=bool), self.point.arrays.get("thermal_energy", 0.0)
        for mode, index in enumerate(np.unravel_index(lowest, potential.shape)):
            if self.boundaries[mode] in ("closed", "open"):
                inner &= (index > 0) & (index < potential.shape[mode] - 1)
            if self.boundaries[mode] == "open":
                drains, energy = self._drains.take([0, -1], mode), potential.take([0, -1], mode)
                leaking = drains[energy - potential.take(drains) < _HOLDING * kT]
                inner &= ~np.isin(lowest, leaking) | (lowest == cold)
        return lowest[inner]

    @cached_property
    def labels(self) -> Array:
        """On the `mesh`, the index of the well that each node belongs to, or −1."""
        number = np.full(self.potential.size, -1)
        number[self.bottoms] = np.arange(len(self.bottoms))
        return number[self._drains]

    def well_of(self, x: FloatArray) -> Array:
        """The wells of positions of shape (..., mode)."""
        return self.labels[nearest_nodes(self.mesh, self.on_grid(x))]

    def on_grid(self, x: FloatArray) -> FloatArray:
        """Positions (..., mode), folded back onto a repeating grid or moved to its nearest end."""
        axes = zip(np.moveaxis(x, -1, 0), self.point.grid, self.boundaries, strict=True)
        folded = [fold(u, a[0], a[-1], kind)[0].clip(a[0], a[-1]) for u, a, kind in axes]
        return np.stack(folded, axis=-1)

    @cached_property
    def centres(self) -> FloatArray:
        """(well, mode): where the force vanishes."""
        indices = np.unravel_index(self.bottoms, self.potential.shape)
        x = np.stack([axis[i] for axis, i in zip(self.mesh, indices, strict=True)], axis=-1)
        cell = np.array([axis[1] - axis[0] for axis in self.mesh])
        low, high = np.transpose([axis[[0, -1]] for axis in self.mesh])
        for _ in range(2):
            step = (np.linalg.pinv(self.stiffness(x)) @ self.force(x)[..., None])[..., 0]
            x = np.clip(x + step.clip(-cell, cell), low, high)
        return x

    def stiffness(self, x: FloatArray) -> FloatArray:
        """−∂F_i/∂x_j at positions of shape (..., mode)."""
        return -np.stack([self.force(x, mode) for mode in range(x.shape[-1])], axis=-1)

    @cached_property
    def frequencies(self) -> FloatArray:
        """(well, normal mode), in increasing order."""
        squares = np.linalg.eigvals(self.stiffness(self.centres) / self.point["mode_mass"][:, None])
        return np.sqrt(np.sort(squares.real).clip(min=1e-16))

    def boltzmann(self, kT: float, quantum: bool) -> FloatArray:
        """Each well's probability. With `quantum`, its zero-point energy counts, as if harmonic."""
        wells = range(len(self.bottoms))
        logs = np.array([logsumexp(-self.potential[self.labels == i] / kT) for i in wells])
        if quantum:
            ratio = self.frequencies / kT
            logs += np.sum(np.log(ratio) - ratio / 2 - np.log(-np.expm1(-ratio)), axis=1)
        return np.exp(logs - logsumexp(logs))
