"""c·exp(L t) b as a short sum of exponentials, from one shift-and-invert Krylov space."""

from dataclasses import dataclass

import numpy as np

from nmefld_xr.electronic.heom._resolvent import Resolvent
from nmefld_xr.schema import ComplexArray, FloatArray

#: The largest Krylov space.
LARGEST = 240


@dataclass(frozen=True)
class Exponentials:
    """The functions Σ_k weight[k, :] exp(−rate[k] t), and the relative error of their transform."""

    weight: ComplexArray
    rate: ComplexArray
    error: float = 0.0

    def in_time(self, t: FloatArray) -> FloatArray:
        """Values of shape (t, function)."""
        return (np.exp(-np.outer(t, self.rate)) @ self.weight).real

    def in_frequency(self, omega: FloatArray) -> ComplexArray:
        """∫₀^∞ dt exp(−iωt) of the functions, of shape (omega, function)."""
        return (1 / (1j * omega[:, None] + self.rate)) @ self.weight


def reduce(
    resolvent: Resolvent, shift: float, output: FloatArray, inputs: FloatArray, tolerance: float
) -> Exponentials:
    """Reduce the response of `output` to each column of `inputs`, for all times and frequencies.

    Arnoldi's method runs on (shift − Lᵀ)⁻¹ from the output, so that one space serves every input.
    It stops when the transforms change by less than `tolerance` of their peaks.
    """
    norm = np.linalg.norm(output)
    model = Exponentials(np.zeros((0, inputs.shape[1]), complex), np.zeros(0, complex))
    if norm == 0:
        return model
    largest = min(LARGEST, len(output))
    basis, hessenberg = np.empty((largest + 1, len(output))), np.zeros((largest + 1, largest))
    basis[0] = output / norm
    # An input that the output does not see has no peak to compare with.
    floor = 1e-9 * norm * np.linalg.norm(inputs, axis=0) / shift + np.finfo(float).tiny
    check, error = 8, 1.0
    for size in range(1, largest + 1):
        # Late vectors are small corrections, and need fewer digits.
        digits = min(1e-3, tolerance / min(error, 1.0) / 30)
        vector = resolvent.solve(basis[size - 1], transpose=True, tolerance=digits)
        for _ in range(2):
            overlap = basis[:size] @ vector
            vector -= overlap @ basis[:size]
            hessenberg[:size, size - 1] += overlap
        hessenberg[size, size - 1] = length = np.linalg.norm(vector)
        exhausted = length < 1e-12 / shift
        if exhausted or size in (check, largest):
            check += max(6, size // 5)
            values, vectors = np.linalg.eig(hessenberg[:size, :size])
            start = np.linalg.solve(vectors, norm * np.eye(size)[0])
            weight = (vectors * start).T @ (basis[:size] @ inputs)
            raw = Exponentials(weight.astype(complex), 1 / values.astype(complex) - shift)
            # Projection can leave growing terms of negligible weight. If mirroring them matters,
            # it shows in the error.
            stable = Exponentials(raw.weight, np.abs(raw.rate.real) + 1j * raw.rate.imag)
            omega = np.concatenate([[0], shift * np.logspace(-3, 3, 31), np.abs(raw.rate.imag)])
            spectrum = stable.in_frequency(omega)
            change = np.abs(spectrum - raw.in_frequency(omega))
            if not exhausted:
                change += np.abs(spectrum - model.in_frequency(omega))
            error = float(np.max(change / (np.abs(spectrum).max(axis=0) + floor)))
            model = Exponentials(stable.weight, stable.rate, error)
            if exhausted or error < tolerance:
                break
        basis[size] = vector / length
    return model
