"""The forces of Hartree-Fock theory with its linear response. NumPy only.

The field follows the density, which screens every vertex. With the free electrons' susceptibility
χ(ω), friction γ̃₀ and noise D̃₀, and with A(ω) = (1 − χ(ω) W)⁻¹,

    γ̃(ω) = A(ω) γ̃₀(ω) (1 − W χ(0))⁻¹,        D̃(ω) = A(ω) D̃₀(ω) A(ω)†.

This is exact to first order in U at any temperature, and obeys the fluctuation-dissipation theorem.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.interpolate import CubicSpline

from nmefld_xr.electronic.mean_field._error import expected_error
from nmefld_xr.electronic.mean_field._self_consistent import Fields, MeanField
from nmefld_xr.electronic.negf import WIDE
from nmefld_xr.models import System
from nmefld_xr.schema import Array, ComplexArray, FloatArray

#: Frequencies are taken in batches with about this many elements in each matrix of fields.
_BATCH = 2**15


def _currents(state: MeanField) -> ComplexArray:
    """The leads' currents into the molecule."""
    bare, sites = state.bare, state.bare.sites
    flows = np.zeros((len(state.system.leads), *state.basis.shape[1:]), dtype=complex)
    extra = sites + np.arange(len(bare.lead))
    flows[bare.lead, extra, :sites] = 1j * bare.hamiltonian[0, sites:, :sites]
    return flows + flows.conj().swapaxes(1, 2)


def _force(state: MeanField) -> FloatArray:
    force = -state.expect(state.bare.vertices[0])
    force -= state.interaction_slope @ state.expect(state.basis) / 2
    for lead in state.system.leads:
        if lead.bandwidth > WIDE and not lead.coupling.constant:  # as in `negf.spectra`
            band = lead.cutoff if math.isinf(lead.bandwidth) else lead.bandwidth
            slope = np.tensordot(lead.coupling.gradient(state.x), lead.coupling(state.x).conj(), 2)
            force += slope.real / np.pi * math.log(band / WIDE)
    return force


class _Screened:
    """The response of the modes' vertices, the `others` and the fields, in that order."""

    def __init__(self, state: MeanField, others: ComplexArray) -> None:
        self._bubbles, self._modes = state.bubbles, len(state.x)
        self._operators = np.concatenate([state.vertices, others, state.basis])
        self._kernel = np.pad(state.kernel, (self._modes + len(others), 0))
        self._static = state.bubbles.susceptibility(self._operators)
        self._unit = np.eye(len(self._kernel))
        self._driven = np.linalg.inv(self._unit - self._kernel @ self._static)[:, : self._modes]

    def lag(self) -> FloatArray:
        """The change of each operator's mean per velocity, of shape (operator, mode)."""
        free = self._bubbles.friction(self._operators, np.zeros(1))[0].real
        return np.linalg.solve(self._unit - self._static @ self._kernel, free @ self._driven)

    def spectra(self, omega: FloatArray) -> ComplexArray:
        """γ̃ and D̃, of shape (omega, 2, mode, mode)."""
        parts, step = [], max(1, min(32, _BATCH // self._kernel.size))
        for these in np.split(omega, range(step, len(omega), step)):
            free = self._bubbles.friction(self._operators, these)
            loop = (self._static + 1j * these[:, None, None] * free) @ self._kernel
            rows = self._unit[None, :, : self._modes]
            felt = np.linalg.solve((self._unit - loop).swapaxes(1, 2), rows).swapaxes(1, 2)
            noise = self._bubbles.noise(np.tensordot(felt, self._operators, 1), these)
            parts.append(np.stack([felt @ free @ self._driven, noise], axis=1))
        return np.concatenate(parts)


def _frequencies(state: MeanField) -> FloatArray:
    """A grid whose steps are a share of the distance to the nearest pole of the spectra."""
    levels, bare = state.bubbles.resonances, state.bare
    levels = np.r_[levels, bare.mu - 1j * np.pi * bare.kT]
    poles = (levels[:, None] - levels.conj()).ravel()
    bands = bare.bandwidth[bare.bandwidth < WIDE]
    top, omega = 1e4 * max([1.0, *abs(poles.real), *bands]), [0.0]
    while omega[-1] < top:
        omega.append(omega[-1] + 0.35 * max(abs(omega[-1] - poles).min(), 1e-5))
    return np.array(omega)


def _in_time(omega: FloatArray, spectra: ComplexArray, t: FloatArray) -> FloatArray:
    """Re ∫₀^∞ e^{iωt} spectra dω / π, exactly for straight pieces along a spline through them."""
    fine = np.interp(np.arange(8 * len(omega) - 7) / 8, np.arange(len(omega)), omega)
    values = CubicSpline(omega, spectra)(fine)
    step, middle = np.diff(fine), (fine[1:] + fine[:-1]) / 2
    # By parts, each piece gives its rise times the mean of (1 − e^{iωt}) / it over its length.
    later = np.maximum(t, 1e-3 / omega[-1])[:, None]
    mean, phase = np.sinc(later * step / (2 * np.pi)) / later, later * middle
    rise = np.diff(values, axis=0)
    even = np.tensordot(mean * np.sin(phase), rise.real, 1)
    odd = np.tensordot(mean * np.cos(phase) - 1 / later, rise.imag, 1)
    return -(even + odd) / np.pi


def _kernels_at(state: MeanField, t: FloatArray) -> dict[str, Array]:
    spectra = _Screened(state, state.basis[:0]).spectra(omega := _frequencies(state))
    spectra[:, 0] = 2 * spectra[:, 0].real
    friction, correlation = _in_time(omega, spectra, t).swapaxes(0, 1)
    return {"friction": friction, "correlation": correlation}


def _spectra_at(state: MeanField, omega: FloatArray) -> dict[str, Array]:
    currents, modes, sites = _currents(state), len(state.x), state.fields.sites
    lag = _Screened(state, currents).lag()[modes:]
    friction, noise = _Screened(state, currents[:0]).spectra(omega).swapaxes(0, 1)
    return {
        "adiabatic_force": _force(state),
        "current": state.expect(currents),
        "population": state.expect(state.basis[:sites]),
        "current_response": lag[: len(currents)],
        "population_response": lag[len(currents) :][:sites],
        "friction_spectrum": friction.real,
        "friction_spectrum_imag": friction.imag,
        "noise_spectrum": noise.real,
        "noise_spectrum_imag": noise.imag,
        "truncation_error": np.array(expected_error(state)),
    }


def _each(
    system: System, x: FloatArray, function: Callable[[MeanField], dict[str, Array]]
) -> dict[str, Array]:
    fields = Fields.of(system, x)
    results = [function(MeanField(system, fields, each)) for each in x]
    return {name: np.stack([result[name] for result in results]) for name in results[0]}


def spectra(system: System, x: FloatArray, omega: FloatArray) -> dict[str, Array]:
    """The surfaces, the spectra and their expected error, at the positions x (position, mode)."""
    return _each(system, x, partial(_spectra_at, omega=omega))


def kernels(system: System, x: FloatArray, t: FloatArray) -> dict[str, Array]:
    """γ(t) and D(t), on a leading axis over x (position, mode)."""
    return _each(system, x, partial(_kernels_at, t=t))
