"""Prepare spectra of shape (node, omega, mode, mode) for a fit. NumPy only."""

import numpy as np

from nmefld_xr.embedding.fit._factor import matrix_power
from nmefld_xr.schema import Array, FloatArray


def smoothed(omega: FloatArray, values: Array, width: float) -> Array:
    """The convolution with a Gaussian of standard deviation `width`, using S(−ω) = S(ω)*."""
    share = np.diff(np.concatenate([[0], (omega[1:] + omega[:-1]) / 2, omega[-1:]]))
    columns, result = np.moveaxis(values, 1, -1), []
    for centres in np.array_split(omega[:, None], 1 + len(omega) // 256):
        near = slice(
            *np.searchsorted(omega, [centres[0, 0] - 8 * width, centres[-1, 0] + 9 * width])
        )
        direct, mirrored = (
            share[near] * np.exp(-0.5 * ((centres - sign * omega[near]) / width) ** 2)
            for sign in (1, -1)
        )
        part = columns[..., near]
        result.append(
            (part @ direct.T + part.conj() @ mirrored.T) / (direct + mirrored).sum(axis=1)
        )
    return np.moveaxis(np.concatenate(result, axis=-1), -1, 1)


def windowed(omega: FloatArray, values: Array, edge: float) -> Array:
    """Unchanged up to `edge`, and then multiplied by 1 / (1 + (ω/edge − 1)²)²."""
    return values / (1 + np.maximum(omega / edge - 1, 0)[:, None, None] ** 2) ** 2


def without_spike(omega: FloatArray, values: Array, scale: float) -> Array:
    """The noise without a line at ω = 0 that is too narrow to resolve and too faint to matter.

    A state that the leads hardly reach makes such a line. Its area is a force's variance, which
    must be far below the `scale` mΩ³ that would displace a mode by its oscillator length.
    """
    zero, first, second = np.trace(values[:, :3].real, axis1=-2, axis2=-1).T
    # A Lorentzian's tail gives its width, and so its area.
    area = omega[1] * np.sqrt(abs(zero * (first - second)) / 3)
    faint = (omega[0] == 0) & (zero > 2 * first) & (area < 1e-3 * scale)
    values = values.copy()
    values[faint, 0] = values[faint, 1].real
    return values


def quantum_factor(omega: FloatArray, kT: float) -> FloatArray:
    """ω coth(ω / 2k_BT), the ratio of noise to friction at equilibrium, for kT > 0."""
    ratio = np.maximum(omega / (2 * kT), 1e-8)
    return 2 * kT * ratio / np.tanh(ratio)


def balanced(values: Array, mass: FloatArray, mirrored: Array) -> tuple[Array, FloatArray]:
    """Spectra S that are equally strong in all directions, and R with `values` = R S Rᵀ.

    Without this, a weakly coupled mode could be far off within the tolerance. Directions are
    amplified by up to 1000, and a `mirrored` mode is not mixed with any other.
    """
    if len(mass) == 1 or not values.real.any():
        return values, np.eye(len(mass))
    weighted = values.real / np.sqrt(np.outer(mass, mass))
    both = np.concatenate([weighted, weighted.swapaxes(-1, -2)]).reshape(-1, len(mass))
    mixed = np.outer(~mirrored, ~mirrored) | np.eye(len(mass), dtype=bool)
    strength = both.T @ both * mixed
    root = np.sqrt(mass)[:, None] * matrix_power(strength, 0.25, 1e-6 * np.trace(strength))
    inverse = np.linalg.inv(root)
    flat = values.reshape(-1, root.size) @ np.kron(inverse, inverse).T
    return flat.reshape(values.shape), root
