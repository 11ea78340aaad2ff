"""Electronic forces from Green's functions, exact without interactions and with no energy grid.

With Λ = ∂H/∂x, Wick's theorem and the sums of `_exponentials` give, for t ≥ 0,

    C_ij(t) = ⟨δF_i(t) δF_j(0)⟩ = Σ_ab Tr(Λ_i hole_a Λ_j particle_b†) e^{−z_ab t},

where z_ab = i (energy_a − energy_b*). Then D(t) = Re C(t) and γ(t) = −2 Im ∫_t^∞ C, and each
spectrum is a sum over 1 / (z_ab + iω). Since Re z > 0 no denominator vanishes, at ω = 0 either.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from nmefld_xr.electronic.negf._exponentials import WIDE, Extended, Resonances, Terms, Thermal
from nmefld_xr.electronic.negf._pairs import BATCH, in_frequency, in_time, pieces, rates
from nmefld_xr.models import NARROWEST, System, unreachable
from nmefld_xr.schema import Array, ComplexArray, FloatArray

#: The default error of the Fermi function.
TOLERANCE = 1e-11
#: Residues cancel one another where two resonances, or a resonance and a Fermi pole, merge. The
#: forces are smooth there, so the mean of two opposite nudges is good to the nudge squared.
_WORST_CONDITION, _CLOSEST, _NUDGE = 300.0, 3e-5, 3e-4

_Sums = Callable[[Extended, Terms], dict[str, Array]]


def _observe(system: Extended, density: ComplexArray) -> tuple[FloatArray, FloatArray]:
    """Currents and populations for density matrices (position, any, n, n)."""
    n = system.sites
    flow = -2 * np.einsum("xcm,xjmc->xcj", system.hamiltonian[:, n:, :n], density[..., :n, n:]).imag
    current = np.add.reduceat(flow, np.unique(system.lead, return_index=True)[1], axis=1)
    return current, np.einsum("xjmm->xmj", density[..., :n, :n]).real


def _weights(terms: Terms, vertices: ComplexArray, lag: ComplexArray | None = None) -> ComplexArray:
    """The weights (position, a, b, column) of γ_ij and then of D_ij.

    The density's change per velocity is the friction at ω = 0 with its first vertex left open. It
    is added to any `lag`.
    """
    rate, pole, bra = rates(terms.energy), terms.pole, terms.ket.conj()[:, None]
    inverse = rate.conj() * (1 / (rate.real**2 + rate.imag**2))
    starts = np.flatnonzero(np.diff(pole, prepend=-1))
    grouped = len(starts) < len(pole)
    closing = (bra @ vertices).swapaxes(2, 3)
    opening = vertices @ terms.particle.conj().swapaxes(1, 2)[:, None]
    rows = []
    for these in pieces(len(pole), 8 * BATCH // len(pole)):
        ket = terms.ket[:, None, these]
        second = terms.hole[:, None, these] @ opening
        products = (ket @ closing)[:, :, None] * second[:, None]
        rows.append(np.add.reduceat(products, starts, axis=4) if grouped else products)
        if lag is not None:
            part = inverse[:, pole[these]][:, :, pole] if grouped else inverse[:, these]
            second *= (part * part)[:, None]
            lag += ket.swapaxes(2, 3) @ second @ bra
    traces = np.concatenate(rows, axis=3)  # Tr(Λ_i hole_a Λ_j particle_b†)
    traces = np.add.reduceat(traces, starts, axis=3) if grouped else traces
    traces = traces.transpose(0, 3, 4, 1, 2)
    mirrored = traces.swapaxes(1, 2).conj()
    weight: Array = np.empty((*rate.shape, 2, *traces.shape[3:]), dtype=complex)
    np.multiply(traces - mirrored, 1j * inverse[..., None, None], out=weight[:, :, :, 0])
    np.multiply(traces + mirrored, 0.5, out=weight[:, :, :, 1])
    return weight.reshape(*rate.shape, -1)


def _spectra(omega: FloatArray, system: Extended, terms: Terms) -> dict[str, Array]:
    vertices, lag = system.vertices, np.zeros_like(system.vertices)
    count, modes, n, _ = vertices.shape
    spectra = in_frequency(terms.energy, _weights(terms, vertices, lag), n, omega)
    spectra = spectra.reshape(count, len(omega), 2, modes, modes)
    noise = spectra[:, :, 1] + spectra[:, :, 1].conj().swapaxes(2, 3)

    density = (terms.ket.swapaxes(1, 2) @ terms.particle)[:, None]
    density = np.concatenate([density / 2, 1j * lag], axis=1)
    density = density + density.conj().swapaxes(2, 3)
    current, population = _observe(system, density)
    return {
        "adiabatic_force": -np.einsum("xjmn,xnm->xj", vertices, density[:, 0]).real,
        "current": current[..., 0],
        "population": population[..., 0],
        "current_response": current[..., 1:],
        "population_response": population[..., 1:],
        "friction_spectrum": spectra[:, :, 0].real,
        "friction_spectrum_imag": spectra[:, :, 0].imag,
        "noise_spectrum": noise.real,
        "noise_spectrum_imag": noise.imag,
    }


def _kernels(t: FloatArray, system: Extended, terms: Terms) -> dict[str, Array]:
    count, modes, n, _ = system.vertices.shape
    both = in_time(terms.energy, _weights(terms, system.vertices), n, t)
    both = both.reshape(count, len(t), 2, modes, modes)
    return {"friction": both[:, :, 0], "correlation": both[:, :, 1]}


def _take(system: Extended, chosen: Array | slice) -> Extended:
    return replace(system, hamiltonian=system.hamiltonian[chosen], vertices=system.vertices[chosen])


def _solve_batch(sums: _Sums, system: Extended, reach: float, tolerance: float) -> dict[str, Array]:
    resonances, thermal = Resonances.of(system), Thermal.of(system, reach, tolerance)
    width, n = -2 * resonances.energy.imag, system.sites
    with np.errstate(all="ignore"):
        results = sums(system, Terms.of(system, resonances, thermal))
        condition = np.nan_to_num(abs(resonances.left).max(axis=2), nan=np.inf)
    distance = abs(resonances.energy[..., None] - thermal.energy) / -thermal.energy.imag
    merged = (condition.max(axis=1) > _WORST_CONDITION) | (distance.min(axis=(1, 2)) < _CLOSEST)
    if merged.any():
        part = _take(system, merged)
        total = (abs(part.hamiltonian[:, n:, :n]) ** 2 / system.bandwidth[:, None]).sum(axis=(1, 2))
        scale = np.minimum(width[merged, condition[merged].argmax(axis=1)] / 2, total)
        scale *= condition[merged].max(axis=1) > _WORST_CONDITION
        pattern = np.diag(np.r_[np.cos(2.4 * np.arange(n)), np.zeros(len(system.lead))])
        pair = []
        for nudge in (_NUDGE, -_NUDGE):
            moved = replace(
                part, hamiltonian=part.hamiltonian + nudge * np.multiply.outer(scale, pattern)
            )
            warmed = Thermal.of(system, reach, tolerance, nudge)
            pair.append(sums(moved, Terms.of(moved, Resonances.of(moved), warmed)))
        for name, values in results.items():
            values[merged] = (pair[0][name] + pair[1][name]) / 2
    return results


def _solve(
    sums: _Sums, system: System, x: FloatArray, top: float, tolerance: float
) -> dict[str, Array]:
    """The `sums` at all positions, for frequencies up to `top`."""
    extended = Extended.of(system, x)
    n = system.sites
    levels = abs(extended.hamiltonian[:, :n, :n]).sum(axis=2).max()
    # Far from every level the Fermi function matters only through couplings that move. By default
    # it is followed to 400 eV, and to 100 times the width of such a coupling's band.
    moving = [min(lead.bandwidth, WIDE) for lead in system.leads if not lead.coupling.constant]
    extent = max(levels + abs(extended.mu).max() + top, 10 * extended.kT.max())
    reach = max(2 * extent, tolerance**-0.235, *(tolerance**-0.18 * band for band in moving))
    thermal = Thermal.of(extended, reach, tolerance)
    size = extended.hamiltonian.shape[1] + np.count_nonzero(thermal.residue)
    step = BATCH // (x.shape[1] * size) ** 2
    parts = [
        _solve_batch(sums, _take(extended, batch), reach, tolerance)
        for batch in pieces(len(x), step)
    ]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def check_reach(system: System, x: FloatArray) -> None:
    """Refuse a state that no lead reaches at one of the positions x (position, mode)."""
    resonances = Resonances.of(Extended.of(system, x))
    for here, state in np.argwhere(-2 * resonances.energy.imag < NARROWEST)[:1]:
        where = " at the position " + ", ".join(f"{each:g}" for each in x[here])
        raise unreachable(resonances.right[here, : system.sites, state], where)


def spectra(
    system: System, x: FloatArray, omega: FloatArray, tolerance: float = TOLERANCE
) -> dict[str, Array]:
    """The electronic surfaces and the spectra, on a leading axis over x (position, mode).

    Any interaction is ignored. `tolerance` is the error of the Fermi function.
    """
    results = _solve(partial(_spectra, omega), system, x, omega.max(initial=0), tolerance)
    for lead in system.leads:
        if lead.bandwidth > WIDE and not lead.coupling.constant:
            # The force grows as Tr Γ′/2π · ln W, which leads from WIDE to the stated band.
            band = lead.cutoff if math.isinf(lead.bandwidth) else lead.bandwidth
            slope = 2 * np.einsum(
                "xcm,xjcm->xj", lead.coupling(x).conj(), lead.coupling.gradient(x)
            )
            results["adiabatic_force"] += slope.real / (2 * np.pi) * math.log(band / WIDE)
    return results


def kernels(system: System, x: FloatArray, t: FloatArray) -> dict[str, Array]:
    """γ(t) and D(t), on a leading axis over x (position, mode)."""
    leads = tuple(
        replace(lead, bandwidth=lead.cutoff)
        if math.isinf(lead.bandwidth) and not lead.coupling.constant
        else lead
        for lead in system.leads
    )
    return _solve(partial(_kernels, t), replace(system, leads=leads), x, 0.0, TOLERANCE)
