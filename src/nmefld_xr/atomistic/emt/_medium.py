"""Energy, forces and densities of effective-medium theory for hydrogen and one metal.

With β = (16π/3)^⅓/√2, d = β s₀ and the Bohr radius a, and an index for an atom's species::

    θ(r) = 1 / (1 + exp(α (r − r_c)))            χ_ij = (n₀_j / n₀_i) exp((s₀_i − s₀_j) / 2a)
    σ_i = Σ_j χ_ij θ(r_ij) exp(−η_j (r_ij − d_j)) / G_i        s_i = −ln(σ_i / 12) / (β η_i)
    E = Σ_i E₀_i ((1 + λ_i s_i) exp(−λ_i s_i) − 1) + 6 V₀_i exp(−κ_i s_i)
            − (V₀_i / 2K_i) Σ_j χ_ij θ(r_ij) exp(−(κ_j / β) (r_ij − d_j))
    n_i = n₀_i exp((1/2a − β η_i) s_i)

G and K are those sums over three shells of a perfect fcc crystal, per nearest neighbour.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms, units
from ase.data import atomic_numbers
from ase.geometry import complete_cell
from numba.typed import List

from nmefld_xr.atomistic.emt._neighbours import IMAGES, find_pairs
from nmefld_xr.atomistic.friction import TIME
from nmefld_xr.core import compiled
from nmefld_xr.errors import InputError
from nmefld_xr.schema import Array, FloatArray

#: η, n₀, E₀, λ, V₀, κ and s₀ of the metal and of hydrogen on it, in eV and Å, as distributed with
#: the program md_tian2 of the Göttingen group of Kandratsenka and Wodtke.
PARAMETERS = {
    "Au": (
        (3.1634, 0.04858, -3.8, 4.12338, 2.321, 5.42918, 1.64174),
        (5.06612337, 0.13115359, -1.76738026, 8.00198330, 0.2135, 8.97429324, 0.71031644),
    ),
    "Pt": (
        (3.37380459, 0.060628, -5.85, 4.19626, 21.67781225, 6.05575253, 1.57466581),
        (4.92557652, 0.120909, -2.11450646, 7.01217816, 0.2135, 8.85208951, 0.649795),
    ),
}
#: g(n) in eV, up to n = 0.36/Å³: the coefficients of n¹² down to n.
_FRICTION = (
    *(134763.0, -394260.0, 503476.0, -367098.0, 167410.0, -48902.3),
    *(8853.54, -843.419, 2.10064, 9.28508, -1.12851, 0.0802484),
)
#: 1.00794 u/ħ in ASE's units.
_PER_ENERGY = 1.00794 * TIME
_BETA = (16 * np.pi / 3) ** (1 / 3) / np.sqrt(2)
_HALF_PER_BOHR = 0.5 / units.Bohr
_LEAST_SIGMA = 1e-9
#: Pairs end where α (r − r_c) reaches this. Each has then fallen to about 1e-7 eV.
_CUT = 10.0

#: The species of the two atoms in each list of pairs, and how far in Å it reaches beyond the cut.
#: Hydrogen is fast, so it has short lists of its own that are remade often.
_FIRST, _SECOND, _SKIN = (0, 1, 1), (0, 0, 1), (0.25, 1.5, 1.5)
#: Rows of a list's work array: the vector between the atoms, its square, and then the four radial
#: terms of the second atom's species and the four of the first's.
_SQUARE, _THERE, _BACK, _ROWS = 3, 4, 8, 12


class Medium(NamedTuple):
    """The constants of one structure. Species 0 is the metal and 1 is H."""

    members: tuple[Array, Array]
    cell: FloatArray
    inverse: FloatArray
    periodic: Array
    #: For each species: η, n₀, E₀, λ, V₀, κ and d.
    constants: FloatArray
    #: For each list: χ/G and −χ V₀/2K of its first atom, and the same of its second.
    weights: FloatArray
    steepness: float
    midpoint: float

    @classmethod
    def of(cls, metal: str, atoms: Atoms) -> "Medium":
        for atom in np.flatnonzero(~np.isin(atoms.numbers, [1, atomic_numbers[metal]])):
            raise InputError(
                f"HydrogenOnMetal({metal!r}) has no data for {atoms.symbols[atom]}, which is atom "
                f"{atom}. It knows {metal} and H."
            )
        vectors = atoms.cell.array * atoms.pbc[:, None]
        if np.linalg.matrix_rank(vectors) < atoms.pbc.sum():
            raise InputError("The atoms are periodic along a direction that has no cell vector.")
        cell = complete_cell(vectors)
        inverse = np.ascontiguousarray(np.linalg.inv(cell))
        eta, n0, e0, lam, v0, kappa, s0 = np.array(PARAMETERS[metal]).T
        d = _BETA * s0
        midpoint = np.sqrt(3) * d[0]
        steepness = np.log(1e4) / (midpoint * (4 / (2 + np.sqrt(3)) - 1))
        if 2 * midpoint * np.linalg.norm(inverse, axis=0).max() > IMAGES // 2:
            raise InputError("The cell is too thin for atoms: two of its faces nearly touch.")
        shells = np.sqrt([[1], [2], [3]]) * d
        counts = np.array([[1], [0.5], [2]]) / (1 + np.exp(steepness * (shells - midpoint)))
        g, k = (np.sum(counts * np.exp(-r * (shells - d)), axis=0) for r in (eta, kappa / _BETA))
        chi = n0 / n0[:, None] * np.exp((s0[:, None] - s0) * _HALF_PER_BOHR)
        weights = np.stack([chi / g[:, None], -chi * (v0 / (2 * k))[:, None]], axis=-1)
        return cls(
            (np.flatnonzero(atoms.numbers != 1), np.flatnonzero(atoms.numbers == 1)),
            np.ascontiguousarray(cell),
            inverse,
            atoms.pbc.copy(),
            np.column_stack([eta, n0, e0, lam, v0, kappa, d]),
            np.hstack([weights[_FIRST, _SECOND], weights[_SECOND, _FIRST]]),
            float(steepness),
            float(midpoint),
        )


@compiled
def pair_lists(count: int) -> Any:
    """Empty lists for `count` atoms, which `evaluate` fills and renews.

    Each holds the result of `find_pairs`, a work array, and the positions when it was made.
    """
    lists, none = List(), np.empty(0, np.uint32)
    for _ in _SKIN:
        lists.append((none, none, np.empty((3, 0)), np.empty((_ROWS, 0)), np.zeros((count, 3))))
    return lists


@compiled
def _exp(x: float) -> float:
    """exp(x) to 1e-11 for |x| < 10, in plain arithmetic, since a call would not be vectorised."""
    x /= 64
    square = x * x
    low = (1 + x) + square * (1 / 2 + x * (1 / 6))
    high = (1 / 24 + x * (1 / 120)) + square * (1 / 720 + x * (1 / 5040) + square * (1 / 40320))
    total = low + square * square * high
    for _ in range(6):
        total *= total
    return total


@compiled
def _radial(
    constants: FloatArray, alpha: float, midpoint: float, squares: FloatArray, terms: FloatArray
) -> None:
    """The rows θ exp(−η (r − d)) and θ exp(−(κ/β) (r − d)), and their slopes over r."""
    eta, kappa, d, cut = constants[0], constants[5] / _BETA, constants[6], midpoint + _CUT / alpha
    density, pair, density_slope, pair_slope = terms[0], terms[1], terms[2], terms[3]
    # Short loops, with the slopes' rows as scratch, let the processor overlap many pairs.
    distance, edge = density_slope, pair_slope
    for k in range(len(squares)):
        r = math.sqrt(squares[k])
        distance[k] = r if r < cut else cut
    for k in range(len(squares)):
        beyond = alpha * (distance[k] - midpoint)
        edge[k] = _exp(beyond if beyond > -36.0 else -36.0)
    for k in range(len(squares)):
        density[k], pair[k] = _exp(eta * (d - distance[k])), _exp(kappa * (d - distance[k]))
    for k in range(len(squares)):
        r, outside = distance[k], edge[k]
        both = 1 / ((1 + outside) * r) if r < cut else 0.0
        theta, inverse = both * r, both * (1 + outside)
        fall = alpha * outside * theta
        density[k], pair[k] = first, second = theta * density[k], theta * pair[k]
        distance[k], edge[k] = -first * (eta + fall) * inverse, -second * (kappa + fall) * inverse


@compiled
def _moved(positions: FloatArray, before: FloatArray, atoms: Array) -> float:
    """The largest displacement, or infinity if a position is not finite."""
    largest = 0.0
    for i in atoms:
        x, y = positions[i, 0] - before[i, 0], positions[i, 1] - before[i, 1]
        square = x * x + y * y + (positions[i, 2] - before[i, 2]) ** 2
        largest = max(largest, square if square < 1e30 else np.inf)
    return math.sqrt(largest)


@compiled
def _separations(pairs: Any, first: Array, positions: FloatArray) -> None:
    starts, partners, shifts, work, _ = pairs
    for n in range(len(first)):
        x, y, z = positions[first[n], 0], positions[first[n], 1], positions[first[n], 2]
        for k in range(np.uint64(starts[n]), np.uint64(starts[n + 1])):  # unsigned is faster
            j = partners[k]
            work[0, k] = dx = positions[j, 0] - x + shifts[0, k]
            work[1, k] = dy = positions[j, 1] - y + shifts[1, k]
            work[2, k] = dz = positions[j, 2] - z + shifts[2, k]
            work[_SQUARE, k] = dx * dx + dy * dy + dz * dz


@compiled
def _add_sigma(
    pairs: Any, first: Array, weights: FloatArray, same: bool, sigma: FloatArray
) -> float:
    """Add a list, of the `same` species or not, to `sigma`, and return its pairs' energy."""
    starts, partners, _, work, _ = pairs
    to_first, on_first, to_second, on_second = weights
    energy = 0.0
    for n in range(len(first)):
        received = there = back = 0.0
        for k in range(np.uint64(starts[n]), np.uint64(starts[n + 1])):
            given = work[_THERE, k]
            received, there = received + given, there + work[_THERE + 1, k]
            if not same:
                given, back = work[_BACK, k], back + work[_BACK + 1, k]
            sigma[partners[k]] += to_second * given
        sigma[first[n]] += to_first * received
        energy += on_first * there + on_second * (there if same else back)
    return energy


@compiled
def _add_forces(
    pairs: Any,
    first: Array,
    weights: FloatArray,
    same: bool,
    slope: FloatArray,
    forces: FloatArray,
) -> None:
    """Add that list's forces, where `slope` is each atom's ∂E/∂σ."""
    starts, partners, _, work, _ = pairs
    to_first, on_first, to_second, on_second = weights
    for n in range(len(first)):
        i, x, y, z = first[n], 0.0, 0.0, 0.0
        own = slope[i]
        for k in range(np.uint64(starts[n]), np.uint64(starts[n + 1])):
            j = partners[k]
            if same:
                pull = (own + slope[j]) * to_first * work[_THERE + 2, k]
                pull += (on_first + on_second) * work[_THERE + 3, k]
            else:
                pull = own * to_first * work[_THERE + 2, k] + on_first * work[_THERE + 3, k]
                pull += slope[j] * to_second * work[_BACK + 2, k] + on_second * work[_BACK + 3, k]
            dx, dy, dz = pull * work[0, k], pull * work[1, k], pull * work[2, k]
            x, y, z = x + dx, y + dy, z + dz
            forces[j, 0] -= dx
            forces[j, 1] -= dy
            forces[j, 2] -= dz
        forces[i, 0] += x
        forces[i, 1] += y
        forces[i, 2] += z


@compiled
def _embed(constants: FloatArray, atoms: Array, sigma: FloatArray, densities: FloatArray) -> float:
    """The energy of these atoms of one species in their media. Their σ becomes ∂E/∂σ."""
    eta, n0, e0, lam, v0, kappa, _ = constants
    rate = _BETA * eta
    s, own, pull = np.empty(len(atoms)), np.empty(len(atoms)), np.empty(len(atoms))
    for n in range(len(atoms)):
        s[n] = math.log(max(sigma[atoms[n]], _LEAST_SIGMA) * (1 / 12))
    for n in range(len(atoms)):
        radius = s[n] * (-1 / rate)
        cohesive, reference = e0 * _exp(-lam * radius), 6 * v0 * _exp(-kappa * radius)
        own[n] = (1 + lam * radius) * cohesive - e0 + reference
        pull[n] = (lam * lam * radius * cohesive + kappa * reference) * (1 / rate)
        s[n] = n0 * _exp((_HALF_PER_BOHR - rate) * radius)
    energy = 0.0
    for n in range(len(atoms)):
        i, energy = atoms[n], energy + own[n]
        sigma[i], densities[i] = pull[n] / sigma[i] if sigma[i] > _LEAST_SIGMA else 0.0, s[n]
    return energy


@compiled
def evaluate(
    medium: Medium, lists: Any, positions: FloatArray, forces: FloatArray, densities: FloatArray
) -> float:
    """The energy, or NaN if a position is not finite. Fills in the forces and the densities."""
    members, cell, inverse, periodic, constants, weights, alpha, midpoint = medium
    for index in range(3):
        a, b, before = _FIRST[index], _SECOND[index], lists[index][4]
        moved = _moved(positions, before, members[a])
        moved += moved if a == b else _moved(positions, before, members[b])
        if moved == np.inf:
            return np.nan
        if moved > _SKIN[index] or not len(lists[index][0]):
            radius = midpoint + _CUT / alpha + _SKIN[index] + 1e-6
            found = find_pairs(
                positions, cell, inverse, periodic, members[a], members[b], a == b, radius
            )
            lists[index] = (*found, np.empty((_ROWS, len(found[1]))), positions.copy())

    energy, sigma = 0.0, np.zeros(len(positions))
    for index in range(3):
        a, b, pairs = _FIRST[index], _SECOND[index], lists[index]
        if len(pairs[1]):
            work = pairs[3]
            _separations(pairs, members[a], positions)
            _radial(constants[b], alpha, midpoint, work[_SQUARE], work[_THERE:_BACK])
            if a != b:
                _radial(constants[a], alpha, midpoint, work[_SQUARE], work[_BACK:])
            energy += _add_sigma(pairs, members[a], weights[index], a == b, sigma)
    for species in range(2):
        energy += _embed(constants[species], members[species], sigma, densities)
    forces[:] = 0.0
    for index in range(3):
        a, b = _FIRST[index], _SECOND[index]
        _add_forces(lists[index], members[a], weights[index], a == b, sigma, forces)
    return energy


@compiled
def friction_coefficient(density: float) -> float:
    """η of H or D at a density in 1/Å³, in ASE's units."""
    if density > 0.36:
        return _PER_ENERGY * 0.001 * (4.7131 - math.exp(-4.41305 * density))
    total = 0.0
    for coefficient in _FRICTION:
        total = (total + coefficient) * density
    return _PER_ENERGY * total
