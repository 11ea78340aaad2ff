"""Linear equations of motion for electrons that do not interact. NumPy only.

A Lorentzian channel is exactly one more orbital, at μ, on a wide band of width 2W. With the wide
channels' coupling vectors w, K = H − (i/2) Σ w w†, and the Fermi function's poles χ and residues r,

    ρ̇ = −i (K ρ − ρ K†) + Σ w w† / 2 + Σ r (a w† + w a†),        i ȧ = (K − χ) a + w,

with one auxiliary vector a for each channel and pole. The real state holds Re ρ + Im ρ, which
determines a Hermitian ρ, and then the real and imaginary parts of each a. No matrix over the
states is ever formed, so a position costs the cube of the number of orbitals.
"""

import math

import numpy as np

from nmefld_xr.core import adjoint
from nmefld_xr.electronic.negf import fermi_poles
from nmefld_xr.embedding.path._reduced import affine
from nmefld_xr.models import NARROWEST, System
from nmefld_xr.schema import Array, ComplexArray, FloatArray

#: A state that the leads hardly reach decays at this rate, in eV, as in the Green's functions.
_DARK_WIDTH = 1e-6
#: The damping by a level far from μ is so weak that it needs the Fermi function this exact.
_FERMI_ERROR = 1e-11
#: Near an exceptional point K is moved by this share of its widths, to keep its eigenvectors apart.
_WORST_CONDITION, _NUDGE = 1e4, 1e-7


def _plus_adjoint(matrices: Array) -> Array:
    return matrices + adjoint(matrices)


def _flat(matrices: Array) -> Array:
    """Coordinates that are real for Hermitian matrices, and keep Tr AB as their scalar product."""
    flat = (0.5 - 0.5j) * matrices + (0.5 + 0.5j) * matrices.swapaxes(-1, -2)
    return flat.reshape(*matrices.shape[:-2], -1)


def _state(hermitian: Array, vectors: Array) -> FloatArray:
    """The real states of ρ (..., n, n) and a (..., channel, pole, n)."""
    parts = np.concatenate([vectors.real, vectors.imag], axis=-1)
    return np.concatenate([_flat(hermitian).real, parts.reshape(*parts.shape[:-3], -1)], axis=-1)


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


def _diagonalised(k: ComplexArray, w: ComplexArray) -> tuple[ComplexArray, ...]:
    """K = right · diag(energy) · left, and each state's leak into each channel."""
    energy, right = np.linalg.eig(k)
    regular = np.linalg.slogdet(right)[0] != 0
    left = np.full_like(right, np.inf)
    left[regular] = np.linalg.inv(right[regular])
    merged = abs(left).max(axis=(1, 2)) > _WORST_CONDITION
    if merged.any():
        size = np.median(-energy[merged].imag, axis=1).clip(NARROWEST, 1.0)
        pattern = np.diag(np.cos(2.4 * np.arange(k.shape[1])))
        energy[merged], right[merged] = np.linalg.eig(
            k[merged] + _NUDGE * np.multiply.outer(size, pattern)
        )
        left[merged] = np.linalg.inv(right[merged])
    leak = abs(w.conj() @ right) ** 2
    width = leak.sum(axis=1)
    energy = energy.real - 0.5j * np.where(width < NARROWEST, _DARK_WIDTH, width)
    return energy, right, left, leak


class Orbitals:
    """The equations at the positions `x`, for frequencies up to `top`. See `Electrons`."""

    dissipative = True

    def __init__(self, system: System, x: FloatArray, top: float) -> None:
        couplings = [lead.coupling(x) for lead in system.leads]
        slopes = [lead.coupling.gradient(x) for lead in system.leads]
        levels = system.hamiltonian(x)
        h, w = _extend(system, levels, couplings, True)
        dh, dw = _extend(system, system.hamiltonian.gradient(x), slopes, False)
        leads = np.array([(lead.mu, lead.kT) for lead in system.leads])
        mu, kT = leads.repeat([each.shape[1] for each in couplings], axis=0).T[..., None]
        extent = np.abs(levels).sum(axis=-1).max() + np.abs(mu).max() + top
        # Beyond its reach the Fermi function tends to ½, which the friction barely feels.
        reach = max(50 * extent, 200.0, 20 * kT.max()) / kT.min()
        poles, weights = fermi_poles(2.0 ** math.ceil(math.log2(reach)), _FERMI_ERROR)
        self._poles, self._residues = mu + 1j * kT * poles, kT * weights  # (channel, pole)
        self._k, self._w = h - 0.5j * w.swapaxes(1, 2) @ w.conj(), w
        self._energy, self._right, self._left, leak = _diagonalised(self._k, w)
        self.drive = self._slope(dh, dw, leak).swapaxes(1, 2)

        # A wide band's coupling adds −2 Re Σ [i r a† w′ − (i/2) w† ρ w′] to the force.
        vertex = dh + _plus_adjoint(-0.5j * dw.swapaxes(2, 3) @ w.conj()[:, None])
        self.output = -_state(vertex, 2j * self._residues[..., None] * dw[..., None, :])

        # d‖ρ‖²/2dt = Σ_c −|ρw|² + 2 Re (ρw)† Σ_p r a ≤ Σ_c |Σ_p r a|², and with these weights the
        # decay of the a outweighs that, whatever K and w are.
        share = weights / poles**1.5
        needed = self._residues**2 / self._poles.imag * share.sum() / share
        size = h.shape[1]
        self.metric = np.r_[np.ones(size**2), needed.repeat(2 * size)]

    def _slope(self, dh: Array, dw: Array, leak: Array) -> FloatArray:
        """∂y_ss/∂x as (position, mode, state)."""
        energy, right, left, w = (
            each[:, None] for each in (self._energy, self._right, self._left, self._w)
        )
        dk = dh - 0.5j * _plus_adjoint(dw.swapaxes(2, 3) @ w.conj())
        # From here on everything is in the basis of K's eigenvectors.
        dk, w, dw = left @ dk @ right, w @ left.swapaxes(2, 3), dw @ left.swapaxes(2, 3)
        green = 1 / (self._poles[..., None] - energy[..., None, None, :])
        a = green * w[..., None, :]
        da = green * (a @ dk.swapaxes(2, 3)[:, :, None] + dw[..., None, :])
        inflow, dinflow = (
            (each / 4 + np.einsum("cp,xicpm->xicm", self._residues, vectors)).swapaxes(2, 3)
            for each, vectors in ((w, a), (dw, da))
        )
        decay = 1j * (energy[..., None] - energy.conj()[..., None, :])
        rho = _plus_adjoint(inflow @ w.conj()) / decay
        here, state = np.nonzero(leak.sum(axis=1) < NARROWEST)
        filling = 0.5 + 2 * (self._residues * green[here, 0, :, :, state].real).sum(axis=-1)
        faint = leak[here, :, state] + 1e-26
        rho[here, 0, state, state] = (faint * filling).sum(axis=1) / faint.sum(axis=1)
        drho = _plus_adjoint(-1j * dk @ rho + dinflow @ w.conj() + inflow @ dw.conj()) / decay
        return _state(right @ drho @ adjoint(right), da @ right.swapaxes(2, 3)[:, :, None])

    def _split(self, states: FloatArray) -> tuple[ComplexArray, ComplexArray]:
        """The inverse of `_state`."""
        size, outer = self._k.shape[1], states.shape[:-1]
        square = states[..., : size**2].reshape(*outer, size, size)
        parts = states[..., size**2 :].reshape(*outer, *self._poles.shape, 2, size)
        rho = (0.5 + 0.5j) * square + (0.5 - 0.5j) * square.swapaxes(-1, -2)
        return rho, parts[..., 0, :] + 1j * parts[..., 1, :]

    def apply(self, index: int, states: FloatArray) -> FloatArray:
        """L states, at one position."""
        k, w, (rho, a) = self._k[index], self._w[index], self._split(states.T)
        fed = np.einsum("cp,scpm->smc", self._residues, a)
        vectors = 1j * (self._poles[..., None] * a - a @ k.T)
        return _state(_plus_adjoint(fed @ w.conj() - 1j * k @ rho), vectors).T

    def project(self, trial: FloatArray, test: FloatArray) -> FloatArray:
        """testᵀ L trial at every position. L is affine in K and w."""
        rho, a = self._split(trial.T)
        fed = np.einsum("cp,scpm->smc", self._residues, a)

        def reduced(k: ComplexArray, w: ComplexArray) -> FloatArray:
            vectors = -1j * (a.reshape(-1, len(k)) @ k.T).reshape(a.shape)
            return (_state(_plus_adjoint(fed @ w.conj() - 1j * k @ rho), vectors) @ test).T

        size = self._k.shape[1]
        shares, parts = affine(np.concatenate([self._k, self._w], axis=1))
        constant = (_state(0 * rho, 1j * self._poles[..., None] * a) @ test).T
        return constant + np.tensordot(shares, [reduced(p[:size], p[size:]) for p in parts], 1)

    def snapshots(self, index: int, omega: FloatArray) -> tuple[ComplexArray, ComplexArray]:
        """(iω − L)⁻¹ drive and (iω − Lᵀ)⁻¹ outputᵀ, each of shape (omega, state, mode).

        A complex state holds any matrix ρ, and the vectors a at ω and at −ω.
        """
        energy, right, left, w = (
            each[index] for each in (self._energy, self._right, self._left, self._w)
        )
        size, residues = len(energy), self._residues[..., None]
        both = np.array([omega, -omega])[..., None, None, None, None]
        gaps = omega[:, None, None, None] + energy[:, None] - energy.conj()
        offsets = energy - self._poles[..., None]

        def times(vectors: Array, matrix: Array) -> Array:
            return (vectors.reshape(-1, size) @ matrix).reshape(vectors.shape)

        def joined(rho: Array, a: Array) -> ComplexArray:
            parts = np.concatenate([a[0] + a[1].conj(), -1j * (a[0] - a[1].conj())], axis=-1) / 2
            flat = np.concatenate([_flat(rho), parts.reshape(*rho.shape[:2], -1)], axis=-1)
            return flat.swapaxes(1, 2)

        rho, a = self._split(self.drive[index].T)
        a = times(a, left.T) / (1j * (both + offsets))
        fed = (residues * a).sum(axis=-2).swapaxes(-1, -2) @ (w @ left.T).conj()
        rho = (left @ rho @ adjoint(left) + fed[0] + adjoint(fed[1])) / (1j * gaps)
        reached = joined(right @ rho @ adjoint(right), times(a, right.T))

        rho, a = self._split(self.output[index])
        rho = adjoint(left) @ (adjoint(right) @ rho @ right / (1j * gaps.swapaxes(2, 3))) @ left
        fed = w @ np.array([rho.swapaxes(2, 3), rho.conj()])
        a = times(a + 2 * residues * fed[..., None, :], right.conj())
        return reached, joined(rho, times(a / (1j * (both - offsets.conj())), left.conj()))
