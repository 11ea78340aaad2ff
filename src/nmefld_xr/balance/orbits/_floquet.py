"""Exact friction and noise over a cycle, for electrons that do not interact. NumPy only.

On the orbit x = centre + A cos Ωt an electron that comes in at ε + nΩ leaves at ε + n′Ω, with the
Floquet scattering matrix S = 1 − i √Γ G √Γ. The work done on it is W = Ω (S† n S − n), so

    power = ∫₀^Ω dε/2π Σ_a W_aa f_a,
    growth of the work's variance = ∫₀^Ω dε/2π Σ_ab |W_ab|² f_a (1 − f_b).
"""

import numpy as np
from scipy.special import expit

from nmefld_xr.errors import InputError
from nmefld_xr.models import System
from nmefld_xr.schema import Array, FloatArray

#: The largest Floquet matrix, in harmonics times sites or channels. One solve takes seconds.
_LARGEST = 3000


def _toeplitz(samples: Array, harmonics: int) -> Array:
    """The Floquet matrix of a periodic matrix that is sampled evenly along the first axis."""
    n = np.arange(harmonics)
    blocks = np.fft.ifft(samples, axis=0)[n[:, None] - n]
    return blocks.transpose(0, 2, 1, 3).reshape(harmonics * samples.shape[1], -1)


def _orbit(centre: float, amplitude: float, samples: int) -> FloatArray:
    return centre + amplitude * np.cos(2 * np.pi * np.arange(samples) / samples)[:, None]


def _couplings(system: System, x: FloatArray) -> Array:
    return np.concatenate([lead.coupling(x) for lead in system.leads], axis=-2)


def _window(system: System, x: FloatArray, frequency: float) -> tuple[float, float]:
    """The energies that an electron from the Fermi window can reach.

    Cutting the ladder of harmonics elsewhere does no harm: the scattering stays unitary, and
    between states that are all full or all empty it does no work.
    """
    low = min(lead.mu - 12 * lead.kT for lead in system.leads)
    high = max(lead.mu + 12 * lead.kT for lead in system.leads)
    levels = np.linalg.eigvalsh(system.hamiltonian(x))
    widths = np.sum(np.abs(_couplings(system, x)) ** 2, axis=(1, 2))
    swing = np.ptp(levels, axis=0).max()
    reach = 2 * swing + np.ptp(widths)
    margin = frequency * (6 + 3 * np.cbrt(reach / frequency)) + np.ptp(widths)
    return (
        min(low, max(low - reach, levels.min())) - margin,
        max(high, min(high + reach, levels.max())) + margin,
    )


def floquet(system: System, centre: float, frequency: float, amplitude: float) -> FloatArray:
    """The effective friction and noise on one orbit: power and variance growth over ⟨v²⟩."""
    low, high = _window(system, _orbit(centre, amplitude, 64), frequency)
    harmonics = int(np.ceil((high - low) / frequency))
    channels = [lead.coupling(np.array([centre])).shape[0] for lead in system.leads]
    if harmonics * max(system.sites, sum(channels)) > _LARGEST:
        raise InputError(
            f"The orbit of amplitude {amplitude:.3g} spans {harmonics} harmonics, too many for "
            "Floquet Green's functions. Pass smaller amplitudes, or an embedding of the model."
        )
    x = _orbit(centre, amplitude, 4 * harmonics)
    levels, couplings = system.hamiltonian(x), _couplings(system, x)
    hamiltonian, coupling = _toeplitz(levels, harmonics), _toeplitz(couplings, harmonics)
    mu, kT, bandwidth = (
        np.tile(np.repeat([getattr(lead, name) for lead in system.leads], channels), harmonics)
        for name in ("mu", "kT", "bandwidth")
    )
    n = np.repeat(np.arange(harmonics), sum(channels))
    site_energy = low + frequency * np.repeat(np.arange(harmonics), system.sites)

    def integrand(offset: float) -> FloatArray:
        energy = low + offset + frequency * n - mu
        green = 0.5 / (energy / bandwidth + 1j)
        inverse = np.diag(site_energy + offset) - hamiltonian - coupling.conj().T * green @ coupling
        width = np.sqrt(-2 * green.imag)[:, None] * coupling
        scattering = np.eye(len(n)) - 1j * width @ np.linalg.solve(inverse, width.conj().T)
        work = frequency * scattering.conj().T @ ((n[:, None] - n) * scattering)
        full, empty = expit(-energy / kT), expit(energy / kT)
        return np.array([work.diagonal().real @ full, full @ np.abs(work) ** 2 @ empty])

    # The integrand is periodic in ε, so the trapezoidal rule converges exponentially, at a rate
    # set by the Fermi function's poles and the narrowest resonance.
    width = np.mean(couplings.conj().swapaxes(1, 2) @ couplings, axis=0)
    resonances = np.linalg.eigvals(levels.mean(axis=0) - 0.5j * width)
    narrowest = max(min(np.pi * kT.min(), -resonances.imag.max()), frequency / 64)
    count = int(np.ceil(frequency / narrowest))
    total = np.mean([integrand(frequency * k / count) for k in range(count)], axis=0)
    for _ in range(6):
        between = np.mean([integrand(frequency * (k + 0.5) / count) for k in range(count)], axis=0)
        change, total, count = np.abs(between - total), (total + between) / 2, 2 * count
        # The error of the mean of both rules is about the square of their difference.
        if np.all(change <= 3e-3 * np.array([abs(total[0]) + total[1] / (high - low), total[1]])):
            return total / (np.pi * frequency * amplitude**2)
    return np.full(2, np.nan)
