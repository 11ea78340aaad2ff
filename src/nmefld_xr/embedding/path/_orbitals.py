"""Linear equations of motion for electrons that do not interact. NumPy only.

A Lorentzian channel is exactly one more orbital, at μ, on a wide band of width 2W. With the wide
channels' coupling vectors w, K = H − (i/2) Σ w w†, and the Fermi function's poles χ and residues r,

    ρ̇ = −i (K ρ − ρ K†) + Σ w w† / 2 + Σ r (a w† + w a†),        i ȧ = (K − χ) a + w,

with one auxiliary vector a for each channel and pole. The real state holds Re ρ + Im ρ, which
determines a Hermitian ρ, and then the real and imaginary parts of each a.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from nmefld_xr.electronic.negf import fermi_poles
from nmefld_xr.embedding.common import adjoint
from nmefld_xr.embedding.path._balanced_truncation import Local
from nmefld_xr.models import System
from nmefld_xr.schema import Array, ComplexArray, FloatArray


def _plus_adjoint(matrices: Array) -> Array:
    return matrices + adjoint(matrices)


def _flat(hermitian: Array) -> FloatArray:
    """Real coordinates that keep Tr AB as their scalar product."""
    return (hermitian.real + hermitian.imag).reshape(*hermitian.shape[:-2], -1)


def _parts(vectors: Array) -> FloatArray:
    return np.concatenate([vectors.real, vectors.imag], axis=-1)


def _extend(
    system: System, h: Array, couplings: list[Array], constants: bool
) -> tuple[Array, Array]:
    """H and the rows w with the Lorentzians' orbitals, or their gradients without `constants`."""
    leads = [
        lead for lead, v in zip(system.leads, couplings, strict=True) for _ in v.swapaxes(0, -2)
    ]
    coupling, sites = np.concatenate(couplings, axis=-2), system.sites
    size = sites + sum(bool(np.isfinite(lead.bandwidth)) for lead in leads)
    hamiltonian = np.zeros((*h.shape[:-2], size, size), dtype=complex)
    w = np.zeros((*h.shape[:-2], len(leads), size), dtype=complex)
    hamiltonian[..., :sites, :sites] = h
    orbital = sites
    for channel, lead in enumerate(leads):
        v = coupling[..., channel, :]
        if np.isinf(lead.bandwidth):
            w[..., channel, :sites] = v.conj()
            continue
        hamiltonian[..., orbital, :sites] = np.sqrt(lead.bandwidth / 2) * v
        hamiltonian[..., :sites, orbital] = np.sqrt(lead.bandwidth / 2) * v.conj()
        if constants:
            hamiltonian[..., orbital, orbital] = lead.mu
            w[..., channel, orbital] = np.sqrt(2 * lead.bandwidth)
        orbital += 1
    return hamiltonian, w


class Orbitals:
    """The equations at one position; see `Local`. The poles are (lead, pole)."""

    def __init__(
        self, system: System, poles: ComplexArray, residues: FloatArray, x: FloatArray
    ) -> None:
        couplings = [lead.coupling(x) for lead in system.leads]
        slopes = [lead.coupling.gradient(x) for lead in system.leads]
        h, w = _extend(system, system.hamiltonian(x), couplings, True)
        dh, dw = _extend(system, system.hamiltonian.gradient(x), slopes, False)
        channels = [len(v) for v in couplings]
        poles, residues = np.repeat(poles, channels, axis=0), np.repeat(residues, channels, axis=0)
        size, unit = len(h), np.eye(len(h))
        k = h - 0.5j * w.T @ w.conj()
        dk = dh - 0.5j * (dw.swapaxes(1, 2) @ w.conj() + w.T @ dw.conj())

        basis = np.eye(size**2).reshape(-1, size, size)
        basis = ((1 + 1j) * basis + (1 - 1j) * basis.swapaxes(1, 2)) / 2
        self._density = _flat(_plus_adjoint(-1j * k @ basis)).T
        rates = -1j * (k - poles.reshape(-1, 1, 1) * unit)
        self._auxiliary = np.block([[rates.real, -rates.imag], [rates.imag, rates.real]])
        feeds = np.einsum("am,cn->camn", np.concatenate([unit, 1j * unit]), w.conj())
        feeds = np.einsum("cp,cak->kcpa", residues, _flat(_plus_adjoint(feeds)))
        self._feed = feeds.reshape(size**2, -1)

        green = np.linalg.inv(poles[..., None, None] * unit - k)
        a = np.einsum("cpmn,cn->cpm", green, w)
        da = np.einsum("cpmn,icpn->icpm", green, np.einsum("imn,cpn->icpm", dk, a) + dw[:, :, None])
        inflow = w / 4 + np.einsum("cp,cpm->cm", residues, a)
        dinflow = dw / 4 + np.einsum("cp,icpm->icm", residues, da)
        state = np.linalg.solve(self._density, -_flat(_plus_adjoint(inflow.T @ w.conj())))
        rho = np.tensordot(state, basis, 1)
        source = -1j * dk @ rho + dinflow.swapaxes(1, 2) @ w.conj() + inflow.T @ dw.conj()
        drho = np.linalg.solve(self._density, -_flat(_plus_adjoint(source)).T)
        self.drive: FloatArray = np.concatenate([drho, _parts(da).reshape(len(x), -1).T])

        # A wide band's coupling adds −2 Re Σ [i r a† w′ − (i/2) w† ρ w′] to the force.
        vertex = dh + _plus_adjoint(-0.5j * dw.swapaxes(1, 2) @ w.conj())
        direct = 2 * np.einsum("cp,ica->icpa", residues, _parts(1j * dw))
        self.output: FloatArray = -np.concatenate(
            [_flat(vertex), direct.reshape(len(x), -1)], axis=1
        )

    def _split(self, block: Array) -> tuple[Array, Array]:
        count = len(self._density)
        return block[:count], block[count:].reshape(*self._auxiliary.shape[:2], -1)

    def apply(self, block: FloatArray) -> FloatArray:
        """L · block."""
        rho, a = self._split(block)
        top = self._density @ rho + self._feed @ block[len(rho) :]
        return np.concatenate([top, (self._auxiliary @ a).reshape(-1, block.shape[1])])

    def snapshots(self, omega: FloatArray) -> tuple[ComplexArray, ComplexArray]:
        """(iω − L)⁻¹ drive and (iω − Lᵀ)⁻¹ outputᵀ, each of shape (omega, state, mode)."""
        shift = 1j * omega[:, None, None]
        top = np.linalg.inv(shift * np.eye(len(self._density)) - self._density)
        bottom = np.linalg.inv(shift[:, None] * np.eye(self._auxiliary.shape[1]) - self._auxiliary)
        flat = (len(omega), -1, len(self.output))
        rho, a = self._split(self.drive)
        a = (bottom @ a).reshape(flat)
        right = np.concatenate([top @ (rho + self._feed @ a), a], axis=1)
        rho, a = self._split(self.output.T)
        rho = top.swapaxes(1, 2) @ rho
        a = bottom.swapaxes(2, 3) @ (a + (self._feed.T @ rho).reshape(len(omega), *a.shape))
        return right, np.concatenate([rho, a.reshape(flat)], axis=1)


def orbitals(system: System, x: FloatArray, top: float) -> Callable[[FloatArray], Local]:
    """The equations at any of the positions `x`, for frequencies up to `top`."""
    mu, kT = np.array([(lead.mu, lead.kT) for lead in system.leads]).T[..., None]
    extent = np.abs(system.hamiltonian(x)).sum(axis=-1).max() + np.abs(mu).max() + top
    # Beyond its reach the Fermi function tends to ½, which the friction barely feels.
    reach = max(50 * extent, 200.0, 20 * kT.max()) / kT.min()
    poles, weights = fermi_poles(2.0 ** math.ceil(math.log2(reach)), 1e-7)
    return partial(Orbitals, system, mu + 1j * kT * poles, kT * weights)
