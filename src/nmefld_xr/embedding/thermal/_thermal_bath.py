"""The harmonic bath that has an embedding's friction, and that of a ring polymer. NumPy only.

The friction is factored as γ̃ + γ̃† = H H†. Each column of H belongs to a bath of its own, and is
split into channels: H(x, ω) = Σ_c s_c(x) H_c(ω). A friction that is a function of position times
one kernel has one channel, and the bath then couples to the integral of s.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np

from nmefld_xr.core import adjoint, square_root
from nmefld_xr.embedding.common import friction_spectrum, noise_spectrum
from nmefld_xr.embedding.fit import hilbert_matrices, matrix_factor, scalar_factor
from nmefld_xr.embedding.thermal._cascade import Cascade, fit_cascade
from nmefld_xr.schema import Array, ComplexArray, FloatArray

Arrays = Mapping[str, Array]

#: The error allowed in the spectrum of the centroid and of the other normal modes, relative to its
#: own value plus a share of the friction at the vibration.
_TOLERANCE, _RING_TOLERANCE = 0.01, 0.05
_SHARE, _RING_SHARE = 0.1, 0.3
#: The longest chains of the centroid and of another normal mode.
MOST_SECTIONS = 24, 10
_MOST_CHANNELS = 12
#: A normal mode's spectrum starts with a square root at its frequency. That edge is rounded over
#: this share of the frequency, since no finite chain has one.
_EDGE = 0.01


def _frequencies(rates: Array, vibration: float) -> FloatArray:
    """A grid from 0 on that resolves the lines of the `rates`, and goes far beyond them."""
    low = min(vibration / 30, max(abs(rates).min(initial=np.inf) / 3, vibration * 1e-5))
    high = np.clip(30 * abs(rates).max(initial=0), 100 * vibration, 1e5 * vibration)
    fine = low * np.sinh(np.linspace(0, np.arcsinh(high / low), 6000))
    density = 6 / (fine + low)
    for rate in rates[abs(rates.imag) > 2 * rates.real]:
        density = np.maximum(density, 3.5 / np.hypot(fine - abs(rate.imag), rate.real))
    count = np.r_[0, np.cumsum(np.diff(fine) * density[1:])]
    return np.interp(np.linspace(0, count[-1], min(int(count[-1]), 600)), count, fine)


def _level(omega: FloatArray, spectra: FloatArray, vibration: float) -> FloatArray:
    """γ̂(Ω), the mean of spectra (..., ω) that a vibration feels."""
    return np.trapezoid(spectra, np.arctan(omega / vibration) * 2 / np.pi)[..., None]


def _leeway(omega: FloatArray, vibration: float) -> FloatArray:
    """Errors count for less where nothing can follow the force."""
    return np.minimum(1 + (omega / (3 * vibration)) ** 2, 10)


@cache
def _log_edge() -> tuple[FloatArray, ComplexArray]:
    """ln W on ν = ω_n tan(angle/2), where |W|² = √(ν² − ω_n²)/ν and W has minimum phase."""
    size = 2**13
    angle = 2 * np.pi * np.fft.rfftfreq(size)
    s = 1j * np.tan(angle / 2 * (1 - 1e-9)) + _EDGE
    cepstrum = np.fft.irfft(np.log((s / (np.sqrt(s**2 + 1) + 1)).real) / 2)
    cepstrum[1 : size // 2] *= 2
    cepstrum[size // 2 + 1 :] = 0
    return angle, np.fft.rfft(cepstrum)


@dataclass(frozen=True)
class Bath:
    """`coupling` is s, as (node, mode, bath, channel), and each bath has one of the `chains`.

    `error` is the miss of the fit over its tolerance.
    """

    coupling: FloatArray
    chains: tuple[Cascade, ...]
    vibration: float
    error: float

    def springs(self, frequency: float) -> FloatArray:
        """ω_n γ̂(ω_n), by which the bath stiffens a normal mode, as (bath, channel, channel)."""
        friction = np.array([chain.friction(frequency) for chain in self.chains])
        return frequency * (friction + friction.swapaxes(1, 2)) / 2

    def of_normal_mode(self, frequency: float) -> tuple[list[Cascade], float]:
        """The chains of the normal mode ω_n = `frequency`, and their miss over its tolerance.

        Its spectrum at ν is ω/ν times the centroid's at ω = √(ν² − ω_n²), and zero below ω_n.
        """
        fits = [self._shifted(chain, frequency) for chain in self.chains]
        return [chain for chain, _ in fits], max(error for _, error in fits) / _RING_TOLERANCE

    def _shifted(self, chain: Cascade, frequency: float) -> tuple[Cascade, float]:
        rates, width = -np.linalg.eigvals(chain.drift), _EDGE * frequency
        lines = np.sqrt(rates.astype(complex) ** 2 - frequency**2) + width
        nu = _frequencies(np.append(lines, width + 1j * frequency), max(self.vibration, frequency))
        angle, log_edge = _log_edge()
        edge = np.exp(np.interp(2 * np.arctan(nu / frequency), angle, log_edge))
        target = edge[:, None] * chain.transfer(np.sqrt((1j * nu + width) ** 2 + frequency**2))
        floor = 2 * np.trace(chain.friction(self.vibration)) * _RING_SHARE + 1e-300
        scale = np.sum(abs(target) ** 2, axis=1) + floor * _leeway(nu, self.vibration)
        wanted = target[:, :, None] * target[:, None].conj()

        def miss(fitted: ComplexArray) -> FloatArray:
            found = fitted[:, :, None] * fitted[:, None].conj()
            return np.linalg.norm((found - wanted).real, axis=(1, 2)) / scale

        return fit_cascade(nu, target, scale**-0.5, miss, _RING_TOLERANCE, MOST_SECTIONS[1])


def _rates(values: Arrays) -> ComplexArray:
    """The rates of the memory, at some of the nodes."""
    if "memory_drift" in values:
        drift = values["memory_drift"]
        return -np.linalg.eigvals(drift[:: -(-len(drift) // 12)]).astype(complex).ravel()
    if "friction_rate" in values:
        rates = values["friction_rate"]
        return rates[:: -(-len(rates) // 12)].astype(complex).ravel()
    return np.zeros(0, complex)


def _own_factor(values: Arrays, omega: FloatArray, wanted: Array, kT: float) -> Array | None:
    """The embedding's noise filter, if it is the factor of the friction."""
    if "filter_weight" not in values:
        return None
    if abs(noise_spectrum(values, omega) / kT - wanted).max() > 1e-4 * abs(wanted).max():
        return None
    weight, rate = values["filter_weight"], values["filter_rate"]
    filters = {"friction_weight": weight, "friction_rate": rate}
    return friction_spectrum(filters, omega) / np.sqrt(kT)


def _factor(omega: FloatArray, spectra: FloatArray, vibration: float) -> ComplexArray:
    """H of minimum phase, for symmetric spectra (node, ω, mode, mode) that may dip below zero."""
    power = np.trace(spectra, axis1=-2, axis2=-1).clip(0)
    level = _level(omega, power, vibration)
    # The logarithm needs a floor, which lies below the errors that count.
    floor = 0.5 * _TOLERANCE * _SHARE * (level + 1e-9 * level.max())
    floored = np.hypot(power, floor / (1 + (omega / (30 * vibration)) ** 2))
    even, odd = hilbert_matrices(omega)
    factor = scalar_factor(floored, omega, even)[..., None, None]
    if spectra.shape[-1] == 1:
        return factor
    return factor * matrix_factor(spectra / floored[..., None, None], even, odd)


def _channels(factor: Array, nodes: FloatArray, emphasis: FloatArray) -> tuple[FloatArray, Array]:
    """Split one bath's H, as (node, ω, mode), into s (node, mode, channel) and H_c (ω, channel).

    `nodes` and `emphasis` weight the errors. The largest channels come first.
    """
    rows = np.swapaxes(factor * emphasis[:, None], 1, 2)
    rows = np.concatenate([rows.real, rows.imag], axis=-1)
    weighted = (rows * nodes[:, None, None]).reshape(-1, rows.shape[-1])
    levels, shapes = np.linalg.eigh(weighted.T @ weighted)
    levels, shapes = levels[::-1][:_MOST_CHANNELS], shapes[:, ::-1][:, :_MOST_CHANNELS]
    sizes = np.sqrt(np.maximum(levels, 1e-14 * levels[0] + 1e-300) / len(rows))
    real, imag = np.split(shapes * sizes, 2)
    return rows @ shapes / sizes, (real + 1j * imag) / emphasis[:, None]


def _with_memory(
    values: Arrays, mass: FloatArray, kT: float, vibration: float, relevance: FloatArray
) -> Bath:
    omega, root = _frequencies(_rates(values), vibration), np.sqrt(mass)
    friction = friction_spectrum(values, omega)
    factor = _own_factor(values, omega, friction + adjoint(friction), kT)
    known = factor is not None
    if factor is None:
        symmetric = (friction.real + friction.real.swapaxes(-1, -2)) / np.outer(root, root)
        factor = _factor(omega, symmetric, vibration)
    else:
        factor = factor / root[:, None]
    power = np.sum(abs(factor) ** 2, axis=-1).swapaxes(1, 2)
    level = _level(omega, power, vibration)
    level = level + 0.1 * np.max(level * relevance[:, None, None], axis=0) + 1e-4 * level.max()
    scale = (power + _SHARE * level * _leeway(omega, vibration)) / relevance[:, None, None]
    nodes = relevance / np.sqrt(level.sum(axis=(1, 2)))
    emphasis = np.mean(scale.sum(axis=1) * (nodes**2 * relevance)[:, None], axis=0) ** -0.5

    fits, errors = [], []
    for column in np.moveaxis(factor, -1, 0):
        coupling, shapes = _channels(column, nodes, emphasis)
        # The search judges a few hundred nodes, since its cost grows with their number.
        some = slice(None, None, -(-len(column) // 199))
        wanted, leeway = abs(column[some].swapaxes(1, 2)) ** 2, scale[some]

        def miss(
            fitted: Array, s: Array = coupling[some], a: Array = wanted, b: Array = leeway
        ) -> Array:
            return np.max(abs(abs(s[..., : fitted.shape[1]] @ fitted.T) ** 2 - a) / b, axis=(0, 1))

        count = 1
        while count < _MOST_CHANNELS and miss(shapes[:, :count]).max() > 0.8 * _TOLERANCE:
            count += 1
        shapes = shapes[:, :count]
        if known:
            rates = values["filter_rate"].ravel().astype(complex)
            rates = np.r_[rates, rates[rates.imag != 0].conj()]
        if known and len(rates) <= 2 * MOST_SECTIONS[0]:
            chain = Cascade.with_rates(rates).through(omega, shapes, emphasis)
        else:
            allowed = max(_TOLERANCE, 1.2 * miss(shapes).max())
            chain, _ = fit_cascade(omega, shapes, emphasis, miss, allowed, MOST_SECTIONS[0])
        fits.append((coupling * root[:, None], chain))
        errors.append(miss(chain.transfer(1j * omega)).max())

    width = max(len(chain.direct) for _, chain in fits)
    chains = []
    for _, chain in fits:
        spare = (0, width - len(chain.direct))
        weights, direct = np.pad(chain.weights, ((0, 0), spare)), np.pad(chain.direct, spare)
        chains.append(Cascade(chain.damping, chain.frequency, weights, direct))
    coupling = np.stack([s[..., :width] for s, _ in fits], axis=2)
    return Bath(coupling, tuple(chains), vibration, max(errors) / _TOLERANCE)


def thermal_bath(
    values: Arrays, mass: FloatArray, kT: float, vibration: float, relevance: FloatArray
) -> Bath:
    """The bath of an embedding's variables, whose first axis runs over the nodes or has length 1.

    The fit is judged most strictly up to a few times the frequency `vibration`, and at the nodes
    whose `relevance` is 1. A friction that is the same everywhere gets a coupling with one node.
    """
    if all(np.all(array == array[:1]) for array in values.values()):
        values, relevance = {name: array[:1] for name, array in values.items()}, np.ones(1)
    if len(_rates(values)):
        return _with_memory(values, mass, kT, vibration, relevance)
    weights = np.sqrt(np.outer(mass, mass))
    friction = values.get("markovian_friction", 0 * weights[None]) / weights
    coupling = np.sqrt(mass)[:, None] * square_root(friction + friction.swapaxes(1, 2))
    white = Cascade(np.zeros(0), np.zeros(0), np.zeros((0, 1)), np.ones(1))
    return Bath(coupling[..., None], (white,) * len(mass), vibration, 0.0)
