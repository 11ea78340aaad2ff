"""An embedding in equilibrium, as the rows that the beads of a ring polymer read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline

from nmefld_xr.core import Point, Spline, fold, parity_of
from nmefld_xr.dynamics.kernel import RingVariant, padded
from nmefld_xr.dynamics.tables._grid_table import checked_values
from nmefld_xr.dynamics.tables._lattice import Lattice, curvature_of, even_nodes, refined_cells
from nmefld_xr.dynamics.tables._mean_force import MeanForce
from nmefld_xr.dynamics.tables._step_table import Method, schemes_of
from nmefld_xr.embedding.thermal import Bath, Equilibrium, thermal_bath
from nmefld_xr.schema import FRICTION, NOISE, SURFACES, Array, FloatArray

#: Beads are expected to climb this many k_BT, and one quantum, above the energy of interest.
_CLIMB = 8.0
#: The lattice of one mode has at least this many cells, which the energy needs.
_FEWEST_CELLS = 512


@dataclass(frozen=True)
class RingTable:
    """One sweep point's forces and bath. Arrays over the lattice have its axes first."""

    variant: RingVariant
    mass: FloatArray
    kT: float
    frequencies: FloatArray
    lattice: Lattice
    nodes: list[FloatArray]
    bath: Bath
    #: The potential of the mean force, and the level up to which beads are expected.
    energy: FloatArray
    ceiling: float
    #: s, as (..., bath, channel, mode).
    coupling: FloatArray
    force: FloatArray
    #: (node, column), as `RingWork` holds them. A constant shift has one row.
    rows: Array
    shifts: Array
    observed: Array
    mean_force: MeanForce
    where: str

    @cached_property
    def _visited(self) -> Array:
        return self.energy <= self.ceiling

    @cached_property
    def fastest_rate(self) -> float:
        """The highest frequency that the beads meet, or rate at which they pass a change of s."""
        root, stiffness, passing = np.sqrt(self.mass), 0.0, 0.0
        for mode, x in enumerate(self.nodes):
            slopes = np.gradient(self.force / root, x, axis=mode)[self._visited]
            stiffness = stiffness + abs(slopes) / root[mode]
            change = abs(np.gradient(self.coupling, x, axis=mode)[self._visited]).max()
            passing = max(passing, change * np.sqrt(self.kT) / root[mode])
        largest = abs(self.coupling[self._visited]).max() + 1e-300
        return max(float(np.max(stiffness)) ** 0.5, passing / largest, 1e-3 * self.bath.vibration)

    @cached_property
    def _couplings(self) -> FloatArray:
        s = self.coupling[self._visited] / np.sqrt(self.mass)
        return s[:1] if self.variant.coupling == "uniform" else s

    def strength(self, matrices: FloatArray) -> float:
        """A bound on sᵀ K s / m wherever beads go, for K as (bath, channel, channel)."""
        s = self._couplings
        return float(
            abs(np.einsum("nbci,bcd,nbdj->nij", s, matrices, s, optimize=True)).sum(-1).max()
        )


def _along(values: FloatArray, x: FloatArray, axis: int, periodic: bool) -> CubicSpline:
    if periodic:  # its ends differ by rounding
        values = np.take(values, np.arange(len(x)) % (len(x) - 1), axis)
    return CubicSpline(x, values, axis, "periodic" if periodic else "not-a-knot")


def _integral(
    field: FloatArray, nodes: Sequence[FloatArray], periodic: Array, origin: Sequence[int]
) -> FloatArray:
    """∫ field·dx from the node `origin`, along one mode after the other, less its mean slope."""
    total = np.zeros(field.shape[:-1])
    for mode, x in enumerate(nodes):
        later = [slice(None) if m <= mode else slice(i, i + 1) for m, i in enumerate(origin)]
        leg = _along(field[(*later, ..., mode)], x, mode, periodic[mode]).antiderivative()
        leg = np.moveaxis(leg(x, extrapolate=True), mode, -1)
        leg = leg - periodic[mode] * leg[..., -1:] * np.linspace(0, 1, len(x))
        total = total + np.moveaxis(leg - leg[..., [origin[mode]]], -1, mode)
    return total


def _gradient(values: FloatArray, nodes: Sequence[FloatArray], periodic: Array) -> FloatArray:
    return np.stack([_along(values, x, m, periodic[m])(x, 1) for m, x in enumerate(nodes)], -1)


def _rows(parts: Sequence[FloatArray], modes: int, pitch: int, real: type) -> Array:
    rows = np.hstack([part.reshape(np.prod(part.shape[:modes]), -1) for part in parts])
    return np.pad(rows, ((0, 0), (0, pitch - rows.shape[1]))).astype(real)


def _nearest(grid: Sequence[FloatArray], boundaries: Sequence[str], x: Array) -> tuple[int, ...]:
    return tuple(
        int(np.nan_to_num(abs(axis - fold(place, axis[0], axis[-1], kind)[0])).argmin())
        for axis, kind, place in zip(grid, boundaries, x, strict=True)
    )


def ring_table(
    point: Point,
    boundaries: tuple[str, ...],
    equilibrium: Equilibrium,
    *,
    one_bead: bool = False,
    double: bool = False,
    surface: tuple[int, float] | None = None,
    observed: Mapping[str, Spline] | None = None,
) -> RingTable:
    """Build one sweep point's table, or refuse if it is not in `equilibrium`.

    The energy of interest is that of the well, or the lowest on the plane `surface`, which is a
    mode's index and a position. A mirrored grid is unfolded to a periodic one.
    """
    grid, mass, modes = point.grid, point["mode_mass"], len(point.grid)
    kT, frequencies = float(point["thermal_energy"]), point["mode_frequency"]
    vibration = float(np.nan_to_num(frequencies).max()) or kT
    read = {name: point[name] for name in (*SURFACES, *FRICTION, *NOISE) if name in point}
    values = Method(*schemes_of(read), 0.0, double).prune(
        checked_values(replace(point, arrays=read))
    )
    mirrored = np.array([boundary == "mirror" for boundary in boundaries])
    periodic = mirrored | [boundary == "periodic" for boundary in boundaries]
    force, centre = MeanForce(point, boundaries), point["equilibrium_position"].copy()

    def ceiling_of(energy: FloatArray, nodes: Sequence[FloatArray], kinds: Sequence[str]) -> float:
        place = _nearest(nodes, kinds, centre)
        level = (
            energy[place] if surface is None else energy.take(place[surface[0]], surface[0]).min()
        )
        return float(level + _CLIMB * kT + vibration)

    if surface is not None:
        centre[surface[0]] = surface[1]
    origin = _nearest(grid, boundaries, centre)
    rough = -_integral(force.on(grid), grid, np.zeros(modes, bool), origin)
    excess = (rough - ceiling_of(rough, grid, boundaries)).clip(0).ravel() / (
        _CLIMB * kT + vibration
    )
    relevance = np.maximum(1 / (1 + 4 * excess**2), 0.05)
    equilibrium.check(point, values, vibration, relevance)
    bath = thermal_bath(values, mass, kT, vibration, relevance)

    s = np.broadcast_to(bath.coupling, (rough.size, *bath.coupling.shape[1:]))
    parity = np.moveaxis(parity_of("markovian_friction", modes)[..., None], 1, -1)
    s = np.moveaxis(s, 1, -1).reshape(*rough.shape, *s.shape[2:], modes)
    coupling = Spline(s, grid, boundaries, parity)
    variant = RingVariant(modes, s.shape[-2], "centroid", double)
    width = (variant.pitch + variant.shift_pitch) * 2 ** mirrored.sum()
    cells = refined_cells({"force": force, "coupling": coupling, **(observed or {})}, grid, width)
    nodes = even_nodes(
        grid, np.maximum(cells, _FEWEST_CELLS) if modes == 1 else cells, 1 + mirrored
    )
    kinds = ["periodic" if wraps else "closed" for wraps in periodic]
    s, forces, origin = coupling.on(nodes), force.on(nodes), _nearest(nodes, kinds, centre)
    energy = -_integral(forces, nodes, periodic, origin)

    def is_constant(array: FloatArray, share: float) -> bool:
        return bool(np.ptp(array, axis=tuple(range(modes))).max() <= share * abs(s).max())

    parts, first = [forces, curvature_of(forces, periodic)], tuple(slice(i, i + 1) for i in origin)
    if one_bead:
        kind, shifts, parts = "point", [0 * s[first]], [*parts, s]
    elif is_constant(s, 1e-6):
        kind, shifts = "uniform", [s[first]]
        parts += [np.diff(forces, axis=0, append=forces[-1:])] * (modes == 1)
    else:
        g = _integral(s, nodes, periodic, origin)
        shift = s - _gradient(g, nodes, periodic)
        if modes == 1 or is_constant(shift, 1e-4):
            kind, shift = "beads", shift[first]
            shifts = [shift]
        else:
            kind, shifts = "centroid", [shift, _gradient(shift, nodes, periodic)]
        parts += [s - shift, g]
    variant, real = variant._replace(coupling=kind), np.float64 if double else np.float32
    # Straight lines between the nodes would put a convex table too high on average.
    seen = [spline.on(nodes) for spline in (observed or {}).values()]
    seen = [each + curvature_of(each, periodic).sum(axis=-1) / 6 for each in seen]
    columns = sum(each.shape[-1] for each in seen)
    return RingTable(
        variant,
        mass,
        kT,
        np.where(frequencies > 0, frequencies, vibration),
        Lattice.through(nodes, periodic),
        nodes,
        bath,
        energy,
        ceiling_of(energy, nodes, kinds),
        s,
        forces,
        _rows(parts, modes, variant.pitch, real),
        _rows(shifts, modes, variant.shift_pitch, real),
        _rows(seen, modes, padded(columns), real) if seen else np.zeros((1, 0), real),
        force,
        point.where,
    )
