"""Spectral factorisation D̃(ω) = H(ω) H(ω)†, with H causal and of minimum phase. NumPy only."""

import numpy as np
from scipy.interpolate import CubicSpline

from nmefld_xr.core import adjoint
from nmefld_xr.schema import Array, ComplexArray, FloatArray

#: Noise that is added, relative to the mean tensor, so that a singular tensor has a factor.
_FLOOR = 5e-4


def hilbert_matrices(omega: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Matrices that give the Hilbert transforms of an even and an odd function on ω ≥ 0.

    With them, f + i Hf is causal. Beyond the last frequency an even function is taken to stay
    constant, and an odd one to decay as 1/ω. The transforms vanish at ω = 0.
    """
    count, scale = len(omega), omega[min(2, len(omega) - 1)]
    nodes, unit = np.arcsinh(omega / scale), np.eye(count)
    mirrored = slice(None, 0 if omega[0] == 0 else None, -1)
    both = np.concatenate([-nodes[mirrored], nodes])
    edges = np.unique(np.concatenate([[0], omega, omega[-1] * (1 + np.geomspace(0.02, 1e4, 12))]))
    abscissa, share = np.polynomial.legendre.leggauss(4)
    points = (edges[:-1, None] + np.diff(edges)[:, None] * (abscissa + 1) / 2).ravel()
    kernel = (np.diff(edges)[:, None] * share / np.pi).ravel() / (points**2 - omega[:, None] ** 2)
    inside = np.arcsinh(np.minimum(points, omega[-1]) / scale)
    even = CubicSpline(both, np.vstack([unit[mirrored], unit]))(inside)
    odd = CubicSpline(both, np.vstack([-unit[mirrored], unit]))(inside)
    odd *= (np.minimum(1, omega[-1] / points) / points)[:, None]
    # Subtracting the value at the pole leaves a regular integrand.
    pole = np.diag(omega * kernel.sum(axis=1))
    return omega[:, None] * (kernel @ even) - pole, omega[:, None] ** 2 * (kernel @ odd) - pole


def _transform(matrix: FloatArray, values: Array) -> Array:
    """Apply `matrix` along ω, node by node, so that no node's bits depend on the others."""
    flat = np.ascontiguousarray(values).reshape(*values.shape[:2], -1)
    return (matrix @ flat).reshape(values.shape)


def scalar_factor(power: FloatArray, omega: FloatArray, even: FloatArray) -> ComplexArray:
    """The factor of a positive spectrum of shape (node, omega).

    Beyond the last frequency the spectrum goes on as a Lorentzian with the slope at which it ends.
    """
    start = min(max(np.searchsorted(omega, omega[-1] / 2), 1), len(omega) - 2)
    slope = np.log(power[:, [start]] / power[:, -1:]) / np.log(omega[-1] / omega[start])
    slope = np.clip(slope, 0.08, 1.98)
    tail = 1 / (1 + 1j * np.sqrt(slope / (2 - slope)) * omega / omega[-1])
    phase = _transform(even, 0.5 * np.log(power / np.abs(tail) ** 2)) + np.angle(tail)
    return np.sqrt(power) * np.exp(1j * phase)


def matrix_power(matrices: Array, exponent: float, floor: float = 0.0) -> Array:
    """A power of Hermitian matrices, whose negative levels count as zero, plus `floor`."""
    levels, vectors = np.linalg.eigh(matrices)
    return (vectors * (np.maximum(levels, 0) + floor)[..., None, :] ** exponent) @ adjoint(vectors)


def matrix_factor(shape: Array, even: FloatArray, odd: FloatArray) -> ComplexArray:
    """The factor of Hermitian matrices of unit trace and shape (node, omega, mode, mode).

    This is Wilson's iteration, Newton's method for H H† = D̃: H ← H X, with X the causal part of
    H⁻¹ D̃ H⁻† + 1. It starts from the symmetric root of the mean, so H rotates with the coordinates,
    and it takes a fixed number of steps, so H is continuous from node to node.
    """
    unit = np.eye(shape.shape[-1])
    count = shape.shape[1]
    mean = (np.ones((1, count)) @ shape.real.reshape(len(shape), count, -1)) / count
    root = matrix_power(mean.reshape(-1, 1, *unit.shape), 0.5, 1e-8)
    whiten = np.linalg.inv(root)
    white = whiten @ (shape + 1e-8 * unit) @ whiten
    source = matrix_power(white.astype(complex), 0.5, _FLOOR)
    factor: Array = np.broadcast_to(unit, source.shape)
    for step in range(9):
        ratio = np.linalg.solve(factor, source) if step else source
        half = 0.5 * (ratio @ adjoint(ratio) + unit)
        factor = factor @ (half + 1j * _transform(even, half.real) - _transform(odd, half.imag))
    return root @ factor
