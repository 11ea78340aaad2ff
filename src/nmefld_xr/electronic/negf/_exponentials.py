"""The electrons' steady state without interactions, as sums of exponentials in time.

A Lorentzian channel acts exactly as one extra site at μ that is coupled by V √(W/2), and that a
wide band broadens by 2W. Then only a Hamiltonian depends on x, whatever the couplings do. With
G = (E − H)⁻¹, B = diag(2W) and a rational Fermi function, the residues in the lower half plane give

    ⟨d†_n(0) d_m(t)⟩ = ∫ dE/2π e^{−iEt} (G f B G†)_mn = Σ_a particle_a,mn e^{−i energy_a t}

for t ≥ 0, and ⟨d_m(t) d†_n(0)⟩ likewise with 1 − f and `hole`.
"""

import math
from dataclasses import dataclass

import numpy as np

from nmefld_xr.electronic.negf._fermi import fermi, fermi_poles
from nmefld_xr.models import NARROWEST, System
from nmefld_xr.schema import Array, ComplexArray, FloatArray

#: A band of this half width, in eV, stands for a wide one. It differs by 1e-5 per eV of energy.
WIDE = 1e5
#: A state that the leads hardly reach gets this width, in eV. Only ω = 0 can tell, where its own
#: width would magnify the error of the Fermi function.
_DARK_WIDTH = 1e-6
#: Rounding hides a leak below this many eV, and all leads then fill a state alike.
_FAINTEST = 1e-26


@dataclass(frozen=True)
class Extended:
    """The molecule and its leads' extra sites, which come last, at some positions."""

    hamiltonian: ComplexArray  # (position, n, n), with −iW on the extra sites
    vertices: ComplexArray  # ∂H/∂x, (position, mode, n, n)
    sites: int
    lead: Array  # of each channel
    mu: FloatArray
    kT: FloatArray
    bandwidth: FloatArray

    @classmethod
    def of(cls, system: System, x: FloatArray) -> "Extended":
        """The system at positions (position, mode)."""
        couplings = [lead.coupling(x) for lead in system.leads]
        index = np.repeat(np.arange(len(couplings)), [each.shape[1] for each in couplings])
        mu, kT, width = np.array([(a.mu, a.kT, min(a.bandwidth, WIDE)) for a in system.leads])[
            index
        ].T
        n, size = system.sites, system.sites + len(index)

        def assemble(molecule: Array, coupling: list[Array]) -> ComplexArray:
            matrix = np.zeros((*molecule.shape[:-2], size, size), dtype=complex)
            matrix[..., :n, :n] = molecule
            matrix[..., n:, :n] = np.concatenate(coupling, axis=-2) * np.sqrt(width / 2)[:, None]
            matrix[..., :n, n:] = matrix[..., n:, :n].conj().swapaxes(-1, -2)
            return matrix

        hamiltonian = assemble(system.hamiltonian(x), couplings)
        hamiltonian[:, n:, n:] = np.diag(mu - 1j * width)
        slopes = [
            np.zeros((*x.shape, *each.shape[1:])) if a.coupling.constant else a.coupling.gradient(x)
            for a, each in zip(system.leads, couplings, strict=True)
        ]
        vertices = assemble(system.hamiltonian.gradient(x), slopes)
        return cls(hamiltonian, vertices, n, index, mu, kT, width)


@dataclass(frozen=True)
class Resonances:
    """G(E) = Σ_j right_j left_j / (E − energy_j) at each position."""

    energy: ComplexArray  # (position, j)
    right: ComplexArray  # (position, n, j), of unit length
    left: ComplexArray  # (position, j, n)

    @classmethod
    def of(cls, system: Extended) -> "Resonances":
        """Diagonalise. At an exceptional point `left` is huge or NaN."""
        energy, right = np.linalg.eig(system.hamiltonian)
        # The leak into the leads gives a narrow state's width to full relative precision.
        width = (system.bandwidth[:, None] * abs(right[:, system.sites :]) ** 2).sum(axis=1)
        regular = np.linalg.slogdet(right)[0] != 0
        left = np.full_like(right, np.nan)
        left[regular] = np.linalg.inv(right[regular])
        return cls(energy.real - 1j * width, right, left)


@dataclass(frozen=True)
class Thermal:
    """The poles of the leads' Fermi functions. Leads with one μ and k_BT share theirs."""

    energy: ComplexArray  # (pole,)
    residue: FloatArray  # (pole, channel)
    functions: tuple[tuple[Array, float, float, FloatArray, FloatArray], ...]

    @classmethod
    def of(cls, system: Extended, reach: float, tolerance: float, warmer: float = 0.0) -> "Thermal":
        """Poles that serve energies up to `reach` from μ, with k_BT raised by a fraction."""
        energies, residues, functions = [], [], []
        for mu, kT in dict.fromkeys(zip(system.mu.tolist(), system.kT.tolist(), strict=True)):
            channels = (system.mu == mu) & (system.kT == kT)
            poles, weights = fermi_poles(2.0 ** math.ceil(math.log2(reach / kT)), tolerance)
            kT *= 1 + warmer
            energies.append(mu - 1j * kT * poles)
            residues.append(-kT * np.outer(weights, channels))
            functions.append((channels, mu, kT, poles, weights))
        return cls(np.concatenate(energies), np.concatenate(residues), tuple(functions))

    def occupation(self, energy: ComplexArray) -> ComplexArray:
        """f(energy) on a last axis over the channels."""
        result = np.empty((*energy.shape, self.residue.shape[1]), dtype=complex)
        for channels, mu, kT, poles, weights in self.functions:
            result[..., channels] = fermi((energy - mu) / kT, poles, weights)[..., None]
        return result


@dataclass(frozen=True)
class Terms:
    """particle_a = Σ_s ket_s particle_sᵀ over the terms s of the pole a, and likewise hole_a.

    A resonance has one term, and a Fermi pole one for each of its channels. Working with these
    vectors, and never with their products, keeps the cost at the cube of the number of sites.
    """

    energy: ComplexArray  # (position, a), with the resonances first
    pole: Array  # a of each term, ascending
    ket: ComplexArray  # (position, s, n), like the next two
    particle: ComplexArray
    hole: ComplexArray

    @classmethod
    def of(cls, system: Extended, resonances: Resonances, thermal: Thermal) -> "Terms":
        """The residues at the resonances and at the Fermi poles."""
        kets, fed = resonances.right.swapaxes(1, 2), resonances.left[:, :, system.sites :]
        width = -2 * resonances.energy.imag
        dark = width < NARROWEST
        own = np.where(dark, resonances.energy.real - 0.5j * _DARK_WIDTH, resonances.energy)
        leak = -2j * system.bandwidth * fed.conj()

        occupation = thermal.occupation(own)
        apart = 1 / (own[:, :, None] - own[:, None, :].conj())
        particle, hole = (
            (fed * share) @ leak.swapaxes(1, 2) * apart @ kets.conj()
            for share in (occupation, 1 - occupation)
        )
        if dark.any():  # the added width fills a state just as its own faint leak does
            leaks = abs(leak * fed)[dark] + _FAINTEST
            filling = ((leaks * occupation[dark]).sum(axis=1) / leaks.sum(axis=1))[:, None]
            bra = resonances.left[dark] * (1 - width[dark] / _DARK_WIDTH)[:, None]
            particle[dark] += filling * bra
            hole[dark] += (1 - filling) * bra

        pole, channel = np.nonzero(thermal.residue)
        at = thermal.energy[pole, None]
        retarded = (fed.swapaxes(1, 2)[:, channel] / (at - own[:, None])) @ kets
        advanced = (leak.swapaxes(1, 2)[:, channel] / (at - own[:, None].conj())) @ kets.conj()
        advanced *= thermal.residue[pole, channel, None]
        count, n = own.shape
        return cls(
            np.concatenate([own, np.tile(thermal.energy, (count, 1))], axis=1),
            np.r_[:n, n + pole],
            np.concatenate([kets, retarded], axis=1),
            np.concatenate([particle, advanced], axis=1),
            np.concatenate([hole, -advanced], axis=1),
        )
