"""A rational Fermi function whose pole count grows only with the logarithm of its range.

f(x) ≈ ½ − Σ_k 2 η_k x / (x² + ζ_k²), with x = (E − μ) / k_BT. This is the form of the Matsubara
and Padé sums. The Matsubara sum is a resolvent, bᵀ (1 + x² T)⁻¹ b with T = diag(1/ω_n²), and it is
projected on a rational Krylov space that grows wherever the error is largest. A projection never
overshoots, so every η is positive and f stays between 0 and 1.
"""

import math
from functools import lru_cache

import numpy as np

from nmefld_xr.schema import Array, FloatArray

#: Rounding limits the accuracy to about this much, times x.
_ROUNDING = 4e-15


def _matsubara(reach: float) -> tuple[FloatArray, FloatArray]:
    """Frequencies and weights that sum a smooth function as all Matsubara frequencies would.

    A Gaussian step hands the sum over to an integral, which is exact to rounding.
    """
    step = 0.06
    first = np.pi * (2 * np.arange(28) + 1)
    rest = np.exp(np.arange(math.log(6 * np.pi), math.log(1e15 * reach), step))
    erfc = np.vectorize(math.erfc)
    kept = erfc((first / np.pi - 29) / 4) / 2
    handed = erfc((29 - rest / np.pi) / 4) / 2 * rest * step / (2 * np.pi)
    return np.r_[first, rest], np.r_[kept, handed]


def fermi(x: Array, poles: FloatArray, weights: FloatArray) -> Array:
    """The rational function at real or complex x."""
    return 0.5 - 2 * x * (weights / (x[..., None] ** 2 + poles**2)).sum(axis=-1)


@lru_cache(maxsize=256)
def fermi_poles(reach: float, tolerance: float) -> tuple[FloatArray, FloatArray]:
    """The poles ζ, ascending, and weights η with an error below `tolerance` for |x| ≤ `reach`."""
    frequencies, measure = _matsubara(reach)
    source = 2 * np.sqrt(measure) / frequencies
    x = np.geomspace(min(0.1, reach), reach, 400)
    exact = 0.5 - 0.5 * np.tanh(x / 2)
    basis = np.empty((len(source), 0))
    vector, worst = source, min(2.0, reach)
    while True:
        vector = vector / (1 + (worst / frequencies) ** 2)
        for _ in range(2):
            vector = vector - basis @ (basis.T @ vector)
        vector /= np.linalg.norm(vector)
        basis = np.column_stack([basis, vector])
        _, inverse, rotation = np.linalg.svd(basis / frequencies[:, None], full_matrices=False)
        poles = 1 / inverse
        weights = (poles * (rotation @ (basis.T @ source))) ** 2 / 4
        excess = abs(fermi(x, poles, weights) - exact) / (tolerance + _ROUNDING * (x + 10))
        if excess.max() < 1:
            poles.flags.writeable = weights.flags.writeable = False
            return poles, weights
        if len(poles) > 100:
            raise ArithmeticError(f"No Fermi function reaches {tolerance:g} out to {reach:g} kT.")
        worst = x[excess.argmax()]
