"""Electrons that do not interact, driven along orbits. NumPy only.

With one auxiliary state for each Fermi pole χ of each channel c, the density matrix ρ of the
molecule and its leads' extra sites is a block of C = [[ρ, a], [a†, b]], and

    Ċ = −i (K C − C K†) + const,        K = [[H, 2i W r e_c], [0, χ*]].

The block b vanishes, except in the fluctuation ½ {O, C} − C O C that an operator O leaves.
"""

from dataclasses import replace

import numpy as np

from nmefld_xr.core import adjoint
from nmefld_xr.electronic.counting._keldysh import asymmetry, broadening, fermi_reach, flow
from nmefld_xr.electronic.negf import Extended, Resonances, Thermal
from nmefld_xr.models import System
from nmefld_xr.schema import Array, FloatArray


class DrivenOrbitals:
    """See `_periodic_lag.Driven`. The unknowns are the rows of C, or only those of the sites."""

    def __init__(self, system: System, x: FloatArray, shift: FloatArray, tolerance: float) -> None:
        extended = Extended.of(system, x.reshape(-1, x.shape[-1]))
        thermal = Thermal.of(extended, fermi_reach(extended, tolerance), tolerance)
        n, size, hamiltonian = extended.sites, extended.hamiltonian.shape[-1], extended.hamiltonian
        # The lag needs few digits, so one small nudge is enough to part resonances that merge.
        nudge = 1e-6 * broadening(extended)[:, None, None] * asymmetry(extended)
        found = Resonances.of(replace(extended, hamiltonian=hamiltonian + nudge))
        self._energy, self._right, self._left, self._hamiltonian, self._vertices = (
            each.reshape(*x.shape[:2], *each.shape[1:])
            for each in (found.energy, found.right, found.left, hamiltonian, extended.vertices)
        )
        pole, channel = np.nonzero(thermal.residue)
        self._system, self._shift, self._poles = extended, shift, thermal.energy[pole].conj()
        fed = np.eye(size)[n + channel]
        strength = -2 * extended.bandwidth[channel] * thermal.residue[pole, channel]
        self._feed = strength[:, None] * fed
        self._size, self._columns = size, size + len(pole)
        self._owner = extended.lead[:, None] == np.unique(extended.lead)
        source = np.concatenate([np.diag(np.r_[np.zeros(n), extended.bandwidth]), -1j * fed.T], 1)
        self.state = self.solve(slice(None), source.ravel(), moving=False)

    def _rows(self, unknowns: Array) -> Array:
        return unknowns.reshape(*unknowns.shape[:-1], -1, self._columns)

    def solve(self, step: int | slice, source: Array, moving: bool = True) -> Array:
        """(shift − L)⁻¹ source, or −L⁻¹ source unless `moving`."""
        energy, right, left = self._energy[step][..., None], self._right[step], self._left[step]
        size, source, shift = self._size, self._rows(source), moving * self._shift[:, None, None]
        rate, pushed, lower = shift + 1j * energy, source[..., :size, size:], None
        if source.shape[-2] > size:
            lower = source[..., size:, :].copy()
            lower[..., size:] /= shift + 1j * (self._poles.conj()[:, None] - self._poles)
            lower[..., :size] = 0
            pushed = pushed + self._feed.T @ lower[..., size:]
        vectors = right @ (left @ pushed / (rate - 1j * self._poles))
        inflow = vectors @ self._feed
        inflow = left @ (source[..., :size, :size] + inflow + adjoint(inflow)) @ adjoint(left)
        density = right @ (inflow / (rate - 1j * adjoint(energy))) @ adjoint(right)
        rows = np.concatenate([density, vectors], axis=-1)
        rows = rows if lower is None else np.concatenate([rows, lower], axis=-2)
        return rows.reshape(*rows.shape[:-2], -1)

    def observe(self, unknowns: Array) -> FloatArray:
        """The currents and then the populations, on the last axis."""
        n, density = self._system.sites, self._rows(unknowns)
        links = self._hamiltonian[..., n:, :n], density[..., :n, n : self._size]
        currents = -2 * np.einsum("...cm,...mc->...c", *links).imag @ self._owner
        sites = np.einsum("...mm->...m", density[..., :n, :n]).real
        return np.concatenate([currents, sites], axis=-1)

    def force(self, unknowns: Array, mode: int) -> FloatArray:
        """The force along a mode."""
        density = self._rows(unknowns)[..., : self._size, : self._size]
        return -np.einsum("...ab,...ba->...", self._vertices[:, :, mode], density).real

    def fluctuation(self, state: Array, lead: int | None = None, mode: int = 0) -> Array:
        """What the current of a `lead`, or else the force along a `mode`, leaves of a state."""
        operator = -self._vertices[:, :, mode]
        if lead is not None:
            operator = -1j * flow(self._system, self._hamiltonian, lead)
        rows = self._rows(state)
        half = operator @ rows
        result = -adjoint(rows) @ half
        result[..., : self._size, :] += half / 2
        result[..., : self._size] += adjoint(half) / 2
        return result.reshape(*result.shape[:-2], -1)
