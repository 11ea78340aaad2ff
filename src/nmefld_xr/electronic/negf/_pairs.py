"""Sums over pairs of poles, Σ_ab weight_ab e^{−z_ab t}, in time and in frequency.

z_ab = i (energy_a − energy_b*), and weight_ba = weight_ab*. Energies are (position, a): `n`
resonances, and then the Fermi poles, which are the same at all positions. Weights are (position, a,
b, column).
"""

from functools import lru_cache

import numpy as np

from nmefld_xr.schema import ComplexArray, FloatArray

#: Work is cut into pieces whose largest array has about this many elements.
BATCH = 2**15
#: A term that has decayed by e to this power is left out of the kernels.
_DEAD = 45.0
#: The largest matrix between Fermi poles that is built at once, and kept for further positions.
_KEPT = 2**20


def pieces(length: int, step: int) -> list[slice]:
    step = max(1, step)
    return [slice(start, start + step) for start in range(0, length, step)]


def rates(energy: ComplexArray) -> ComplexArray:
    """z_ab."""
    return (1j * energy)[..., :, None] + (1j * energy).conj()[..., None, :]


def _transform(rate: ComplexArray, weight: ComplexArray, omega: FloatArray) -> ComplexArray:
    """Σ_k weight[p, k, column] / (rate[p, k] + iω) as (p, ω, column).

    Real arithmetic vectorises, and small pieces stay in the cache.
    """
    columns = np.concatenate([weight * rate.conj()[..., None], weight], axis=2)
    columns = np.ascontiguousarray(columns).view(float)
    centre, width = rate.imag[:, None].copy(), rate.real[:, None] ** 2
    sums = np.empty((len(rate), len(omega), columns.shape[2]))
    step = max(1, BATCH // rate.shape[1])
    for here in pieces(len(rate), step // max(1, len(omega))):
        for these in pieces(len(omega), step):
            lorentzian = omega[these, None] + centre[here]
            lorentzian *= lorentzian
            lorentzian += width[here]
            sums[here, these] = np.reciprocal(lorentzian, out=lorentzian) @ columns[here]
    first, second = np.split(sums.view(complex), 2, axis=2)
    return first - 1j * omega[:, None] * second


@lru_cache(maxsize=4)
def _between_poles(energy: tuple[complex, ...], omega: tuple[float, ...]) -> FloatArray:
    """The matrix (ab, 2 ω) that takes Re weight + Im weight to the transform's two parts.

    Re weight is symmetric and Im weight antisymmetric, so their sum holds both.
    """
    rate = rates(np.array(energy)).reshape(-1, 1)
    s = 1j * np.array(omega)
    matrix: ComplexArray = (rate.real + rate.imag + s) / ((rate + s) * (rate.conj() + s))
    return matrix.view(float)


def in_frequency(
    energy: ComplexArray, weight: ComplexArray, n: int, omega: FloatArray
) -> ComplexArray:
    """The one-sided transform, as (position, ω, column)."""
    count, size, _, width = weight.shape
    if not len(omega):
        return np.zeros((count, 0, width), dtype=complex)
    a, b = np.nonzero(np.minimum.outer(np.arange(size), np.arange(size)) < n)
    total = _transform(1j * (energy[:, a] - energy[:, b].conj()), weight[:, a, b], omega)
    shared = np.moveaxis(weight[:, n:, n:], 3, 1)
    packed = np.add(shared.real, shared.imag, order="C").reshape(count * width, -1)
    for these in pieces(len(omega), _KEPT // (2 * packed.shape[1])):
        matrix = _between_poles(tuple(energy[0, n:].tolist()), tuple(omega[these].tolist()))
        total[:, these] += (packed @ matrix).view(complex).reshape(count, width, -1).swapaxes(1, 2)
    return total


def in_time(energy: ComplexArray, weight: ComplexArray, n: int, t: FloatArray) -> FloatArray:
    """The sum itself, as (position, t, column). Most terms die early."""
    count, width = len(energy), weight.shape[3]
    kernels = np.zeros((count, len(t), width))
    columns = np.moveaxis(weight, 3, 1).copy()
    edges = np.unique(np.minimum([0, *4 ** np.arange(4), *range(256, len(t), 256), len(t)], len(t)))
    for these in map(slice, edges[:-1], edges[1:]):
        times = -1j * t[these, None]
        alive = np.flatnonzero(energy.imag.max(axis=0) * t[these].min() > -_DEAD)
        own = np.count_nonzero(alive < n)
        phase = np.empty((count, len(times), len(alive)), dtype=complex)
        phase[..., :own] = np.exp(times * energy[:, None, alive[:own]])
        phase[..., own:] = np.exp(times * energy[0, alive[own:]])
        half = phase[:, None] @ columns.take(alive, axis=2).take(alive, axis=3)
        kernels[:, these] = np.einsum("pctk,ptk->ptc", half.view(float), phase.view(float))
    return kernels
