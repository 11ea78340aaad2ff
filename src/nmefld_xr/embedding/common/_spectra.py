"""The friction and the noise that an embedding stands for, at fixed positions. NumPy only.

Each function reads the variables of `schema.FRICTION` or `schema.NOISE` from a mapping. They may
have any leading axes in place of the grid, and the result has the shape (..., omega or t, mode,
mode). The Markovian parts are δ functions in time, which the kernels leave out.
"""

from collections.abc import Mapping

import numpy as np
from scipy.linalg import expm

from nmefld_xr.core import adjoint
from nmefld_xr.schema import Array, ComplexArray, FloatArray

Arrays = Mapping[str, Array]


def _sum_terms(terms: Array, weight: Array) -> Array:
    """Σ_k terms[..., n, k] weight[..., k, i, j]."""
    total = terms @ weight.reshape(*weight.shape[:-2], -1)
    return total.reshape(*total.shape[:-1], *weight.shape[-2:])


def _laplace(weight: Array, rate: Array, s: Array) -> ComplexArray:
    """∫₀^∞ dt e^{−st} Re Σ_k weight_k e^{−rate_k t}."""
    rate, s = rate[..., None, :], s[..., None]
    return _sum_terms(0.5 / (rate + s), weight) + _sum_terms(0.5 / (rate.conj() + s), weight.conj())


def _exponentials(weight: Array, rate: Array, t: FloatArray) -> FloatArray:
    return _sum_terms(np.exp(-rate[..., None, :] * t[:, None]), weight).real


def _responses(a: Array, b: Array, c: Array, points: FloatArray, in_time: bool) -> Array:
    """C e^{At} B or C (iω − A)⁻¹ B, from the eigenvectors of A where those are well conditioned."""
    result = np.empty((len(a), len(points), c.shape[-2], b.shape[-1]), dtype=complex)
    levels, vectors = (each.astype(complex) for each in np.linalg.eig(a))
    sound, column = np.linalg.cond(vectors) < 1e7, points[:, None]
    levels, vectors = levels[sound, None], vectors[sound]
    terms = np.exp(levels * column) if in_time else 1 / (1j * column - levels)
    left, right = c[sound] @ vectors, np.linalg.solve(vectors, b[sound])
    result[sound] = np.einsum("xnk,xik,xkj->xnij", terms, left, right)
    for i in np.flatnonzero(~sound):
        if in_time:
            result[i] = c[i] @ expm(a[i] * column[..., None]) @ b[i]
        else:
            shifted = 1j * column[..., None] * np.eye(a.shape[-1]) - a[i]
            result[i] = c[i] @ np.linalg.solve(shifted, b[i])
    return result


def _state_space(arrays: Arrays, points: FloatArray, in_time: bool) -> Array:
    """`_responses` on any leading axes, for a few positions at a time."""
    parts = [arrays[f"memory_{part}"] for part in ("drift", "input", "output")]
    a, b, c = (each.reshape(-1, *each.shape[-2:]) for each in parts)
    result = np.full((len(a), len(points), c.shape[-2], b.shape[-1]), np.nan, dtype=complex)
    known = np.flatnonzero(np.isfinite(a).all(axis=(1, 2)))
    for some in (known[first : first + 128] for first in range(0, len(known), 128)):
        result[some] = _responses(a[some], b[some], c[some], points, in_time)
    return result.reshape(*parts[0].shape[:-2], *result.shape[1:])


def _flat(matrix: Array, points: FloatArray) -> Array:
    return matrix[..., None, :, :] * np.ones((len(points), 1, 1))


def friction_spectrum(arrays: Arrays, omega: Array) -> ComplexArray:
    """γ̃(ω) = ∫₀^∞ γ(t) e^{−iωt} dt."""
    omega, parts = np.asarray(omega, dtype=float), []
    if "markovian_friction" in arrays:
        parts.append(_flat(arrays["markovian_friction"], omega))
    if "memory_drift" in arrays:
        parts.append(_state_space(arrays, omega, in_time=False))
    elif "friction_weight" in arrays:
        parts.append(_laplace(arrays["friction_weight"], arrays["friction_rate"], 1j * omega))
    return np.asarray(sum(parts), dtype=complex)


def friction_kernel(arrays: Arrays, t: Array) -> FloatArray:
    """γ(t), for t ≥ 0."""
    t = np.asarray(t, dtype=float)
    if "memory_drift" in arrays:
        return _state_space(arrays, t, in_time=True).real
    if "friction_weight" in arrays:
        return _exponentials(arrays["friction_weight"], arrays["friction_rate"], t)
    return 0 * _flat(arrays["markovian_friction"], t)


def _noise_terms(arrays: Arrays) -> tuple[Array, Array]:
    """The weights and rates of D(t ≥ 0) = Re Σ_k weight_k e^{−rate_k t}."""
    if "filter_weight" not in arrays:
        return arrays["noise_weight"], arrays["noise_rate"]
    weight, rate = arrays["filter_weight"], arrays["filter_rate"]
    return weight @ _laplace(weight, rate, rate).swapaxes(-1, -2), rate


def noise_spectrum(arrays: Arrays, omega: Array) -> ComplexArray:
    """D̃(ω) = ∫ D(t) e^{−iωt} dt, which is Hermitian."""
    omega = np.asarray(omega, dtype=float)
    if "filter_weight" in arrays:
        transfer = _laplace(arrays["filter_weight"], arrays["filter_rate"], 1j * omega)
        return transfer @ adjoint(transfer)
    if "noise_weight" in arrays:
        causal = _laplace(arrays["noise_weight"], arrays["noise_rate"], 1j * omega)
        return causal + adjoint(causal)
    return _flat(arrays["markovian_noise"], omega).astype(complex)


def noise_correlation(arrays: Arrays, t: Array) -> FloatArray:
    """D_ij(t) = ⟨f_i(t) f_j(0)⟩, for t of either sign."""
    t = np.asarray(t, dtype=float)
    if "filter_weight" not in arrays and "noise_weight" not in arrays:
        return 0 * _flat(arrays["markovian_noise"], t)
    forward = _exponentials(*_noise_terms(arrays), np.abs(t))
    return np.where(t[:, None, None] < 0, forward.swapaxes(-1, -2), forward)
