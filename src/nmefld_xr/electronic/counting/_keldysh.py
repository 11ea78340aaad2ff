"""Counting statistics of electrons that do not interact, from the poles of G(E). NumPy only.

G = [[Gᴿ, Gᴷ], [0, Gᴬ]] is rational, so it is the resolvent of a finite matrix: Σ_a u_a ũ_a /
(E − z_a) over the poles below the real axis, and the same over their mirror images above. The
counting field s multiplies a lead's link by exp(±s/2) on the two branches of the contour, which
mixes the two sets of poles. Perturbation theory that separates them again divides only by
z_a − z_b*, which never vanishes. For two vertices A and B, of which A acts a time t later,

    K_AB(t) = −Tr A(above, below) exp(−i z t) B(below, above) exp(i z* t).

The cost grows as the cube of the number of sites.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from nmefld_xr.core import adjoint
from nmefld_xr.electronic.counting._series import Series, product, term
from nmefld_xr.electronic.negf import Extended, Resonances, Thermal
from nmefld_xr.models import System
from nmefld_xr.schema import Array, ComplexArray, FloatArray

#: Positions are taken in batches whose matrices have about this many elements.
_BATCH = 2**14
#: Residues cancel where two poles merge. There the mean of two opposite nudges is taken.
_WORST_CONDITION, _CLOSEST, _NUDGE = 300.0, 3e-5, 3e-4


def _trace(a: Array, b: Array) -> Array:
    return np.einsum("...ab,...ba->...", a, b)


def _both(classical: Array, quantum: Array) -> Array:
    """A one-particle operator on the contour, from the half sum and difference of its branches."""
    return np.block([[classical, quantum], [quantum, classical]])


def flow(system: Extended, matrices: Array, lead: int) -> Array:
    """[N, ·] of the part of `matrices` that joins a lead to the molecule, whose charge is N."""
    sign = np.zeros(matrices.shape[-2:])
    sign[: system.sites, system.sites :] = system.lead == lead
    return matrices * (sign - sign.T)


class Keldysh:
    """The electrons at some positions, which lead every array. See `_inelastic.Electrons`."""

    def __init__(self, system: Extended, resonances: Resonances, thermal: Thermal) -> None:
        self._system, n = system, system.sites
        own, right, left = resonances.energy, resonances.right, resonances.left
        pole, channel = np.nonzero(thermal.residue)
        at = thermal.energy[pole]
        self._z = np.concatenate([own, np.tile(at, (len(own), 1))], axis=1)
        # Σᴷ = −2iW (1 − 2f) on the leads' extra sites.
        strength = -2j * system.bandwidth
        fed = left[..., n:] * strength * (1 - 2 * thermal.occupation(own))
        fed = np.concatenate(
            [
                fed @ adjoint(left[..., n:]),
                (-2 * strength[channel] * thermal.residue[pole, channel])[:, None]
                * adjoint(left[..., n + channel]),
            ],
            axis=1,
        )
        keldysh = (fed / (self._z[:, :, None] - own.conj()[:, None])) @ adjoint(right)
        columns = right @ (left[..., n + channel] / (at - own[:, :, None]))
        self._columns = np.concatenate([right, columns], axis=2)
        self._retarded = np.concatenate([left, np.zeros_like(columns).swapaxes(1, 2)], axis=1)
        self._keldysh = keldysh
        self._gap = self._z[:, :, None] - self._z.conj()[:, None]

    def _tilted(self, matrices: Array, lead: int) -> Series:
        """An operator on the contour, as a series in the counting field."""
        once, zero = flow(self._system, matrices, lead), np.zeros_like(matrices)
        twice = flow(self._system, once, lead)
        return [_both(matrices, zero), _both(zero, once / 2), _both(twice / 8, zero)]

    def _observe(self, density: Array, hamiltonian: Array) -> Array:
        """The currents through the links of `hamiltonian`, on a last axis."""
        leads = range(self._system.lead.max() + 1)
        flows = [_trace(flow(self._system, hamiltonian, lead), density) for lead in leads]
        return np.stack(flows, axis=-1) / 2

    def inelastic(self, shapes: FloatArray, frequency: FloatArray) -> dict[str, Array]:
        """See `_inelastic.Electrons`."""
        system, columns = self._system, self._columns[:, None]
        vertices = np.einsum("xiab,ik->xkab", system.vertices, shapes)
        retarded, keldysh = (each[:, None] @ vertices for each in (self._retarded, self._keldysh))
        first, second = (adjoint(each[:, None]) for each in (self._retarded, self._keldysh))
        moved = keldysh @ first - retarded @ second
        forced = (retarded @ first - keldysh @ second) / 2j
        gap = self._gap[:, None]
        resolvent = -1j / (frequency[:, None, None] + gap)
        kernels = []
        for wave in (moved * (resolvent + 1j / gap), forced * resolvent):
            near, far = (columns @ wave)[:, None], (wave @ adjoint(columns))[:, None]
            # The axes are now (position, later mode, earlier mode, ...).
            later = adjoint(retarded)[:, :, None]
            source = (far @ later - retarded[:, :, None] @ near) / gap[:, None]
            density = -columns[:, None] @ source @ adjoint(columns)[:, None]
            sites = 0.5j * np.einsum("...aa->...a", density)[..., : system.sites]
            flows = self._observe(density, system.hamiltonian[:, None, None])
            flows -= self._observe(columns[:, None] @ far, vertices[:, :, None])
            kernels.append(np.moveaxis(np.concatenate([flows, sites], axis=-1), -1, 1))
        return {"moved": kernels[0], "forced": kernels[1]}

    @cached_property
    def _vectors(self) -> tuple[Array, Array, Array, Array]:
        """u and ũ of the poles below, and of those above."""
        columns, zero = self._columns, np.zeros_like(self._columns)
        return (
            np.concatenate([columns, zero], axis=1),
            np.concatenate([self._retarded, self._keldysh], axis=2),
            np.concatenate([-adjoint(self._keldysh), adjoint(self._retarded)], axis=1),
            adjoint(np.concatenate([zero, columns], axis=1)),
        )

    def _separated(self, tilt: Series, orders: int) -> tuple[Series, Series, Series, Series]:
        """`_vectors` as series in the counting field."""
        below, below_dual, above, above_dual = ([each] for each in self._vectors)
        down: list[Array] = []
        up: list[Array] = []
        for order in range(1, orders):
            pushed = product(tilt, below, order + 1), product(tilt, above, order + 1)
            up.append(term(above_dual, pushed[0], order) / self._gap.swapaxes(1, 2))
            down.append(-term(below_dual, pushed[1], order) / self._gap)
            below.append(above[0] @ up[-1])
            above.append(below[0] @ down[-1])
            below_dual.append(-down[-1] @ above_dual[0])
            above_dual.append(-up[-1] @ below_dual[0])
        if orders > 2:  # this keeps each dual vector normalised
            below_dual[2] -= down[0] @ above_dual[1]
            above_dual[2] -= up[0] @ below_dual[1]
        return below, below_dual, above, above_dual

    def _force(self, moved: Series) -> Series:
        """The vertex of ½{F, ·}, from that of a displacement."""
        return [np.roll(each, each.shape[-1] // 2, axis=-1) / 2j for each in moved]

    def static(self, lead: int) -> dict[str, Array]:
        """See `_inelastic.Electrons`."""
        tilt: Series = [None, *self._tilted(self._system.hamiltonian, lead)[1:]]
        below, dual, _, _ = self._separated(tilt, 2)
        projector = product(below, dual, 2)
        force = self._force(self._tilted(self._system.vertices, lead))
        return {
            "noise": -term([tilt[1], 2 * tilt[2]], projector, 1, _trace).imag,
            "force": -term(force, [each[:, None] for each in projector], 1, _trace).imag,
        }

    def counted(self, lead: int, shapes: FloatArray, frequency: FloatArray) -> dict[str, Array]:
        """See `_inelastic.Electrons`."""
        tilt: Series = [None, *self._tilted(self._system.hamiltonian, lead)[1:]]
        vectors = self._separated(tilt, 3)
        below, below_dual, above, above_dual = ([a[:, None] for a in each] for each in vectors)
        tilt = [None, tilt[1][:, None], tilt[2][:, None]]
        shifts = [
            product([dual[0]], product(tilt, vector, 3), 3)
            for vector, dual in ((below, below_dual), (above, above_dual))
        ]
        moved = self._tilted(np.einsum("xiab,ik->xkab", self._system.vertices, shapes), lead)
        forced = self._force(moved)
        later = {
            "moved": product(above_dual, product(moved, below, 3), 3),
            "forced": product(above_dual, product(forced, below, 2), 2),
        }

        def wave(source: Series, omega: FloatArray) -> Series:
            resolvent = 1 / (omega[:, None, None] + self._gap[:, None])
            result: list[Array] = []
            for order, each in enumerate(source):
                total = -1j * each
                if order:
                    total += term(result, shifts[1], order) - term(shifts[0], result, order)
                result.append(total * resolvent)
            return result

        def kernel(vertex: Series, earlier: Series) -> Array:
            terms = product(vertex, earlier, len(vertex), _pairs)
            return -np.stack(terms, axis=1)

        sources = [product(product(below_dual, each, 3), above, 3) for each in (moved, forced)]
        waves = [wave(each, frequency) for each in sources]
        return {
            "moved_moved": kernel(later["moved"], waves[0])
            - kernel(later["moved"], wave(sources[0], 0 * frequency)),
            "moved_forced": kernel(later["moved"], waves[1]),
            "forced_moved": kernel(later["forced"], waves[0]),
            "forced_forced": kernel(later["forced"], waves[1]),
        }


def _pairs(later: Array, earlier: Array) -> ComplexArray:
    """The traces of the products for each pair of modes."""
    flat = (*later.shape[:2], -1)
    return later.swapaxes(2, 3).reshape(flat) @ earlier.reshape(flat).swapaxes(1, 2)


def _take(system: Extended, chosen: Array | slice) -> Extended:
    return replace(system, hamiltonian=system.hamiltonian[chosen], vertices=system.vertices[chosen])


def broadening(system: Extended) -> FloatArray:
    """Tr Γ / 2 at each position."""
    links = system.hamiltonian[:, system.sites :, : system.sites]
    return (abs(links) ** 2 / system.bandwidth[:, None]).sum(axis=(1, 2))


def asymmetry(system: Extended) -> FloatArray:
    """Shifts of the sites' energies that have no symmetry."""
    return np.diag(np.r_[np.cos(2.4 * np.arange(system.sites)), 0 * system.mu])


def _batch(
    system: Extended, reach: float, tolerance: float, wanted: Callable[[Keldysh], dict[str, Array]]
) -> dict[str, Array]:
    resonances, thermal = Resonances.of(system), Thermal.of(system, reach, tolerance)
    with np.errstate(all="ignore"):
        results = wanted(Keldysh(system, resonances, thermal))
        condition = np.nan_to_num(abs(resonances.left).max(axis=2), nan=np.inf)
    distance = abs(resonances.energy[..., None] - thermal.energy) / -thermal.energy.imag
    merged = (condition.max(axis=1) > _WORST_CONDITION) | (distance.min(axis=(1, 2)) < _CLOSEST)
    if merged.any():
        part, pair = _take(system, merged), []
        width = -resonances.energy[merged, condition[merged].argmax(axis=1)].imag
        shift = np.multiply.outer(np.minimum(width, broadening(part)), asymmetry(system))
        for nudge in (_NUDGE, -_NUDGE):
            moved = replace(part, hamiltonian=part.hamiltonian + nudge * shift)
            warmed = Thermal.of(system, reach, tolerance, nudge)
            pair.append(wanted(Keldysh(moved, Resonances.of(moved), warmed)))
        for name, values in results.items():
            values[merged] = (pair[0][name] + pair[1][name]) / 2
    return results


def fermi_reach(system: Extended, tolerance: float) -> float:
    """Beyond its reach the Fermi function tends to ½, and what is transmitted there is noise."""
    n = system.sites
    levels = abs(system.hamiltonian[:, :n, :n]).sum(axis=2).max()
    extent = levels + broadening(system).max() + abs(system.mu).max() + 10 * system.kT.max()
    reach = max(4 * extent, min(extent / tolerance, tolerance**-0.2 * system.bandwidth.max()))
    return 4.0 ** math.ceil(math.log(reach, 4))


def by_poles(
    system: System, x: FloatArray, wanted: Callable[[Keldysh], dict[str, Array]], tolerance: float
) -> dict[str, Array]:
    """What is `wanted` at the positions `x`, with a Fermi function that is good to `tolerance`."""
    extended = Extended.of(system, x)
    reach = fermi_reach(extended, tolerance)
    poles = np.count_nonzero(Thermal.of(extended, reach, tolerance).residue)
    step = max(1, _BATCH // (x.shape[1] * (extended.hamiltonian.shape[1] + poles)) ** 2)
    parts = [
        _batch(_take(extended, slice(start, start + step)), reach, tolerance, wanted)
        for start in range(0, len(x), step)
    ]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
