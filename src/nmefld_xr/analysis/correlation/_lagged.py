"""Sums of lagged products that can be joined across chunks of time. NumPy only."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft

from nmefld_xr.analysis.reduce import Moments, pieces
from nmefld_xr.schema import FloatArray

#: A linear map on the last axis, from a correlation function to what is wanted of it.
Transform = Callable[[FloatArray], FloatArray]


def _convolve(a: FloatArray, b: FloatArray, keep: int) -> FloatArray:
    """The first `keep` terms of the convolution of (component, trajectory, t) arrays."""
    full = a.shape[-1] + b.shape[-1] - 1
    size, out = fft.next_fast_len(full, real=True), np.empty((*a.shape[:2], min(keep, full)))
    for rows in pieces(a.shape[1], size // 2 + 1):
        product = fft.rfft(a[:, rows], size) * fft.rfft(b[:, rows], size)
        out[:, rows] = fft.irfft(product, size)[..., : out.shape[-1]]
    return out


@dataclass(frozen=True)
class LaggedSums:
    """Σ_t y(t + τ) y(t) over a stretch of `length` samples, for τ < `lags`.

    Arrays are on (component, trajectory, ...). The first and last `lags` samples are kept, so that
    adding the next stretch counts the pairs that straddle the seam too.
    """

    lags: int
    length: int
    total: FloatArray
    products: FloatArray
    head: FloatArray
    tail: FloatArray

    @classmethod
    def of(cls, values: FloatArray, lags: int) -> "LaggedSums":
        """Summarise `values` on (component, trajectory, t)."""
        length = values.shape[-1]
        products = np.empty((*values.shape[:2], min(lags, length)))
        size = fft.next_fast_len(length + products.shape[-1], real=True)
        with np.errstate(invalid="ignore", over="ignore"):  # trajectories that overflowed
            for rows in pieces(*values.shape[1:]):
                spectrum = fft.rfft(values[:, rows], size)
                power = spectrum.real**2 + spectrum.imag**2
                products[:, rows] = fft.irfft(power, size)[..., : products.shape[-1]]
            total = values.sum(axis=-1)
        ends = (values, values) if length <= lags else (values[..., :lags], values[..., -lags:])
        return cls(lags, length, total, products, *map(np.ascontiguousarray, ends))

    def __add__(self, later: "LaggedSums") -> "LaggedSums":
        lags, length = self.lags, self.length + later.length
        products = np.zeros((*self.total.shape, min(lags, length)))
        with np.errstate(invalid="ignore", over="ignore"):
            seam = _convolve(self.tail[..., ::-1], later.head, lags - 1)
            for first, part in ((0, self.products), (0, later.products), (1, seam)):
                products[..., first : first + part.shape[-1]] += part
            total = self.total + later.total
        head, tail = self.head, later.tail
        if self.length < lags:
            head = np.concatenate([head, later.head[..., : lags - self.length]], axis=-1)
        if later.length < lags:
            tail = np.concatenate([self.tail[..., later.length - lags :], tail], axis=-1)
        return LaggedSums(lags, length, total, products, head, tail)


def lagged_moments(transform: Transform, sums: LaggedSums) -> Moments:
    """Joint moments (3, component, output) of what the covariance needs from each trajectory.

    ⟨(y(t + τ) − μ)(y(t) − μ)⟩ = ⟨y(t + τ) y(t)⟩ − μ ⟨y(t + τ) + y(t)⟩ + μ², and the ensemble's mean
    μ is known only at the end. So the two averages and the trajectory's own mean are kept apart.
    """
    whole = np.asarray(np.isfinite(sums.total).all(axis=0))
    pairs = sums.length - np.arange(sums.lags)
    parts = []
    for rows in pieces(len(whole), sums.lags // 8 + 1):
        with np.errstate(invalid="ignore", over="ignore"):
            ends = sums.head[:, rows] + sums.tail[:, rows, ::-1]
            total = sums.total[:, rows, None]
            linear = (2 * total - (np.cumsum(ends, axis=-1) - ends)) / pairs
            terms = transform(sums.products[:, rows] / pairs), transform(linear)
        values = np.stack(np.broadcast_arrays(*terms, total / sums.length)).swapaxes(-1, -2)
        parts.append(Moments.of(values, whole[rows], joint=True))
    return sum(parts[1:], parts[0])


def covariance(transform: Transform, lags: int, total: Moments) -> tuple[FloatArray, FloatArray]:
    """The transformed covariance about the ensemble's mean, and its error: (output, component)."""
    (square, linear, mean), variance = total.mean, total.variance
    # Estimating the mean from the same samples lowers the covariance by the mean's variance.
    offset = mean**2 + np.nan_to_num(variance[2, 2])
    value = square - mean * linear + offset * transform(np.ones(lags))
    spread = variance[0, 0] - 2 * mean * variance[0, 1] + mean**2 * variance[1, 1]
    return value.T, np.sqrt(np.abs(spread)).T


def unchanged(correlation: FloatArray) -> FloatArray:
    """The `Transform` that gives the correlation function itself."""
    return correlation


def spectrum(interval: float, correlation: FloatArray) -> FloatArray:
    """∫ C(t) w(t) e^{−iωt} dt for ω from 0 to π/interval, with Parzen's window w.

    That window's own transform is positive, so a sharp line is broadened and does not ring.
    """
    u = np.linspace(0, 1, correlation.shape[-1])
    window = np.where(u < 0.5, 1 - 6 * u**2 * (1 - u), 2 * (1 - u) ** 3)
    return interval * fft.dct(correlation * window, type=1)


def integral(interval: float, correlation: FloatArray, reach: float = 1.0) -> FloatArray:
    """∫ C(t) dt over both signs of t, up to the fraction `reach` of the lags.

    The window is flat over the first half of that range, so it does not bias what decays there.
    """
    u = np.linspace(0, 1 / reach, correlation.shape[-1])
    window = 2 * np.cos(np.pi * np.clip(u - 0.5, 0, 0.5)) ** 2
    window[0] = 1
    return interval * (correlation * window).sum(axis=-1, keepdims=True)
