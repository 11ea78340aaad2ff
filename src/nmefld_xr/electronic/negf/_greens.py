"""Electronic forces from Green's functions, exact without interactions and with no energy grid.

With Λ = ∂H/∂x, Wick's theorem and the sums of `_exponentials` give, for t ≥ 0,

    C_ij(t) = ⟨δF_i(t) δF_j(0)⟩ = Σ_ab Tr(Λ_i hole_a Λ_j particle_b†) e^{−z_ab t},

where z_ab = i (energy_a − energy_b*). Then D(t) = Re C(t) and γ(t) = −2 Im ∫_t^∞ C, and each
spectrum is a sum over 1 / (z_ab + iω). Since Re z > 0 no denominator vanishes, at ω = 0 either.
"""

import math
from dataclasses import replace

import numpy as np

from nmefld_xr.electronic.negf._exponentials import WIDE, Extended, Resonances, Terms, Thermal
from nmefld_xr.models import NARROWEST, System, unreachable
from nmefld_xr.schema import Array, ComplexArray, FloatArray

#: The default error of the Fermi function.
TOLERANCE = 1e-11
#: Positions are taken in batches whose largest array has about this many elements.
_BATCH = 2**15
#: A term that has decayed by e to this power is left out of the kernels.
_DEAD = 45.0
#: Residues cancel one another where two resonances, or a resonance and a Fermi pole, merge. The
#: forces are smooth there, so the mean of two opposite nudges is good to the nudge squared.
_WORST_CONDITION, _CLOSEST, _NUDGE = 300.0, 3e-5, 3e-4


def _pieces(length: int, step: int) -> list[slice]:
    step = max(1, step)
    return [slice(start, start + step) for start in range(0, length, step)]


def _transform(rate: ComplexArray, weight: ComplexArray, omega: FloatArray) -> ComplexArray:
    """Σ_k weight[p, k, column] / (rate[p, k] + iω) as (p, ω, column).

    Real arithmetic vectorises, and small pieces stay in the cache.
    """
    columns = np.concatenate([weight * rate.conj()[..., None], weight], axis=2)
    columns = np.ascontiguousarray(columns).view(float)
    centre, width = rate.imag[:, None].copy(), rate.real[:, None] ** 2
    sums = np.empty((len(rate), len(omega), columns.shape[2]))
    step = max(1, _BATCH // rate.shape[1])
    for here in _pieces(len(rate), step // max(1, len(omega))):
        for these in _pieces(len(omega), step):
            lorentzian = omega[these, None] + centre[here]
            lorentzian *= lorentzian
            lorentzian += width[here]
            sums[here, these] = np.reciprocal(lorentzian, out=lorentzian) @ columns[here]
    first, second = np.split(sums.view(complex), 2, axis=2)
    return first - 1j * omega[:, None] * second


def _spectra(rate: ComplexArray, weight: ComplexArray, n: int, omega: FloatArray) -> ComplexArray:
    """One-sided transforms (position, ω, column) of the weights (position, a, b, column)."""
    count, size, _, width = weight.shape
    if not len(omega):
        return np.zeros((count, 0, width), dtype=complex)
    # Rates between two Fermi poles are the same everywhere, so one product serves all positions.
    shared = weight[:, n:, n:].transpose(1, 2, 0, 3).reshape(1, (size - n) ** 2, -1)
    total = _transform(rate[0, n:, n:].reshape(1, -1), shared, omega)
    a, b = np.nonzero(np.minimum.outer(np.arange(size), np.arange(size)) < n)
    own = _transform(rate[:, a, b], weight[:, a, b], omega)
    return own + total.reshape(len(omega), count, width).swapaxes(0, 1)


def _observe(system: Extended, density: ComplexArray) -> tuple[FloatArray, FloatArray]:
    """Currents and populations for density matrices (position, any, n, n)."""
    n = system.sites
    flow = -2 * np.einsum("xcm,xjmc->xcj", system.hamiltonian[:, n:, :n], density[..., :n, n:]).imag
    current = np.add.reduceat(flow, np.unique(system.lead, return_index=True)[1], axis=1)
    return current, np.einsum("xjmm->xmj", density[..., :n, :n]).real


def _traces(
    terms: Terms, vertices: ComplexArray, inverse: ComplexArray
) -> tuple[ComplexArray, ComplexArray]:
    """Tr(Λ_i hole_a Λ_j particle_b†) as (position, i, j, a, b), and the density's lag.

    The density's change per velocity is the friction at ω = 0 with its first vertex left open.
    """
    pole, bra = terms.pole, terms.ket.conj()[:, None]
    starts = np.flatnonzero(np.diff(pole, prepend=-1))
    grouped = len(starts) < len(pole)
    closing = (bra @ vertices).swapaxes(2, 3)
    opening = vertices @ terms.particle.conj().swapaxes(1, 2)[:, None]
    squares = inverse * inverse
    rows, lag = [], np.zeros_like(vertices)
    for these in _pieces(len(pole), 8 * _BATCH // len(pole)):
        ket = terms.ket[:, None, these]
        second = terms.hole[:, None, these] @ opening
        products = (ket @ closing)[:, :, None] * second[:, None]
        rows.append(np.add.reduceat(products, starts, axis=4) if grouped else products)
        second *= (squares[:, pole[these]][:, :, pole] if grouped else squares[:, these])[:, None]
        lag += ket.swapaxes(2, 3) @ second @ bra
    traces = np.concatenate(rows, axis=3)
    return np.add.reduceat(traces, starts, axis=3) if grouped else traces, lag


def _in_time(energy: ComplexArray, weight: ComplexArray, t: FloatArray) -> FloatArray:
    """Re Σ_ab weight[p, a, b, column] e^{−z_ab t} as (p, t, column). Most terms die early."""
    count, width = len(energy), weight.shape[3]
    kernels = np.zeros((count, len(t), width))
    edges = np.unique(np.minimum([0, *4 ** np.arange(4), *range(256, len(t), 256), len(t)], len(t)))
    for these in map(slice, edges[:-1], edges[1:]):
        alive = np.flatnonzero(energy.imag.max(axis=0) * t[these].min() > -_DEAD)
        phase = np.exp(-1j * t[these, None] * energy[:, None, alive])
        half = phase @ weight[:, alive[:, None], alive].reshape(
            count, len(alive), len(alive) * width
        )
        half = half.reshape(*phase.shape, width)
        kernels[:, these] = (phase.conj()[:, :, None] @ half)[:, :, 0].real
    return kernels


def _sums(
    system: Extended, resonances: Resonances, thermal: Thermal, omega: FloatArray, t: FloatArray
) -> dict[str, Array]:
    terms, vertices = Terms.of(system, resonances, thermal), system.vertices
    energy, (count, modes, n, _) = terms.energy, vertices.shape
    size = energy.shape[1]
    rate = (1j * energy)[:, :, None] + (1j * energy).conj()[:, None, :]
    inverse = rate.conj() * (1 / (rate.real**2 + rate.imag**2))

    traces, lag = _traces(terms, vertices, inverse)
    traces = traces.transpose(0, 3, 4, 1, 2)
    mirrored = traces.swapaxes(1, 2).conj()
    weight: Array = np.empty((count, size, size, 2, modes, modes), dtype=complex)
    np.multiply(traces - mirrored, 1j * inverse[..., None, None], out=weight[:, :, :, 0])
    np.multiply(traces + mirrored, 0.5, out=weight[:, :, :, 1])
    weight = weight.reshape(count, size, size, -1)

    density = (terms.ket.swapaxes(1, 2) @ terms.particle)[:, None]
    density = np.concatenate([density / 2, 1j * lag], axis=1)
    density = density + density.conj().swapaxes(2, 3)
    current, population = _observe(system, density)

    spectra = _spectra(rate, weight, n, omega).reshape(count, len(omega), 2, modes, modes)
    noise = spectra[:, :, 1] + spectra[:, :, 1].conj().swapaxes(2, 3)
    kernels = _in_time(energy, weight, t).reshape(count, len(t), 2, modes, modes)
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
        "friction": kernels[:, :, 0],
        "correlation": kernels[:, :, 1],
    }


def _take(system: Extended, chosen: Array | slice) -> Extended:
    return replace(system, hamiltonian=system.hamiltonian[chosen], vertices=system.vertices[chosen])


def _solve_batch(
    system: Extended, omega: FloatArray, t: FloatArray, reach: float, tolerance: float
) -> dict[str, Array]:
    resonances, thermal = Resonances.of(system), Thermal.of(system, reach, tolerance)
    width, n = -2 * resonances.energy.imag, system.sites
    with np.errstate(all="ignore"):
        results = _sums(system, resonances, thermal, omega, t)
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
            pair.append(_sums(moved, Resonances.of(moved), warmed, omega, t))
        for name, values in results.items():
            values[merged] = (pair[0][name] + pair[1][name]) / 2
    return results


def _solve(
    system: System, x: FloatArray, omega: FloatArray, t: FloatArray, tolerance: float
) -> dict[str, Array]:
    extended = Extended.of(system, x)
    n = system.sites
    levels = abs(extended.hamiltonian[:, :n, :n]).sum(axis=2).max()
    # Far from every level the Fermi function matters only through couplings that move. By default
    # it is followed to 400 eV, and to 100 times the width of such a coupling's band.
    moving = [min(lead.bandwidth, WIDE) for lead in system.leads if not lead.coupling.constant]
    extent = max(levels + abs(extended.mu).max() + omega.max(initial=0), 10 * extended.kT.max())
    reach = max(2 * extent, tolerance**-0.235, *(tolerance**-0.18 * band for band in moving))
    thermal = Thermal.of(extended, reach, tolerance)
    size = extended.hamiltonian.shape[1] + np.count_nonzero(thermal.residue)
    step = _BATCH // (x.shape[1] * size) ** 2
    parts = [
        _solve_batch(_take(extended, batch), omega, t, reach, tolerance)
        for batch in _pieces(len(x), step)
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
    results = _solve(system, x, omega, np.zeros(0), tolerance)
    del results["friction"], results["correlation"]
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
    results = _solve(replace(system, leads=leads), x, np.zeros(0), t, TOLERANCE)
    return {name: results[name] for name in ("friction", "correlation")}
