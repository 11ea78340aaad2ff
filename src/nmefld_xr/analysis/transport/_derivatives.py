"""Derivatives of a noisy curve, from polynomials through a moving window. NumPy only."""

import math
from dataclasses import dataclass

import numpy as np

from nmefld_xr.schema import Array, FloatArray

#: What a polynomial of one degree less cannot follow counts as scatter.
_ROUGH = 6


def windows(count: int, width: int) -> Array:
    """The indices (point, width) of each point's window, which is one-sided at the ends."""
    return np.clip(np.arange(count) - width // 2, 0, count - width)[:, None] + np.arange(width)


def weights(x: FloatArray, width: int, degree: int) -> FloatArray:
    """The weights (order, point, width) that give each point's derivatives from its window."""
    offset = x[windows(len(x), width)] - x[:, None]
    scale = np.abs(offset).max(axis=1, keepdims=True)
    orders = np.arange(degree + 1)
    fit = np.linalg.pinv((offset / scale)[..., None] ** orders)
    factorials = np.array([math.factorial(order) for order in orders])
    return np.moveaxis(fit * (factorials / scale**orders)[..., None], 1, 0)


@dataclass(frozen=True)
class Curve:
    """Values at increasing x. Their errors are `independent`, plus the sum of the `shared` ones,
    of shape (source, point), each times one Gaussian number for all points."""

    x: FloatArray
    values: FloatArray
    independent: FloatArray
    shared: FloatArray

    def combine(self, factors: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Sums over each window with the `factors` (point, width), and their errors."""
        window = windows(len(self.x), factors.shape[1])
        shared = np.sum(factors * self.shared[:, window], axis=-1)
        variance = np.sum((factors * self.independent[window]) ** 2, axis=-1)
        value = np.sum(factors * self.values[window], axis=-1)
        return value, np.sqrt(variance + np.sum(shared**2, axis=0))

    def scatter(self) -> FloatArray:
        """The error of each value that its neighbours show beyond the known ones.

        Every bias has fits or truncations of its own, whose errors no ensemble sees.
        """
        if len(self.x) <= 2 * _ROUGH:
            return np.zeros(len(self.x))
        highest = weights(self.x, _ROUGH + 1, _ROUGH)[-1]
        value, error = self.combine(highest / np.linalg.norm(highest, axis=1, keepdims=True))
        excess = np.nan_to_num(value**2 - error**2)[windows(len(self.x), 2 * _ROUGH + 1)]
        return np.sqrt(np.maximum(excess.mean(axis=1), 0))
