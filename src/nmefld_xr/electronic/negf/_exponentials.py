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
from nmefld_xr.models import System
from nmefld_xr.schema import Array, ComplexArray, FloatArray

#: A band of this half width, in eV, stands for a wide one. It differs by 1e-5 per eV of energy.
WIDE = 1e5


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


def expand(
    system: Extended, resonances: Resonances, thermal: Thermal
) -> tuple[ComplexArray, ComplexArray, ComplexArray]:
    """`energy` (position, a), and `particle` and `hole` (position, a, n, n). Resonances lead."""
    own = resonances.energy
    count, n = own.shape
    energy = np.concatenate([own, np.tile(thermal.energy, (count, 1))], axis=1)
    # The columns of each resonance's projector that the leads feed: (position, j, n, channel).
    fed = resonances.right.swapaxes(1, 2)[..., None] * resonances.left[:, :, None, system.sites :]

    def green(at: ComplexArray) -> ComplexArray:
        columns = (1 / (at[:, :, None] - own[:, None, :])) @ fed.reshape(count, n, -1)
        return columns.reshape(*at.shape, n, -1)

    advanced = -2j * system.bandwidth[:, None] * green(energy.conj()).conj().swapaxes(2, 3)
    occupation = thermal.occupation(own)[:, :, None, :]
    common = (green(energy[:, n:]) * thermal.residue[:, None, :]) @ advanced[:, n:]
    particle = np.concatenate([(fed * occupation) @ advanced[:, :n], common], axis=1)
    hole = np.concatenate([(fed * (1 - occupation)) @ advanced[:, :n], -common], axis=1)
    return energy, particle, hole
