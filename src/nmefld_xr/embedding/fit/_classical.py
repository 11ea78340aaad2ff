"""Friction and noise from one factor, so that they obey the classical theorem exactly."""

import numpy as np
from scipy.linalg import block_diag, solve_continuous_lyapunov

from nmefld_xr.schema import Array, ComplexArray


def thermal_embedding(weights: Array, rates: ComplexArray, kT: float) -> dict[str, Array]:
    """The embedding whose friction has the filter `weights` and `rates` as its factor.

    With G G† = γ̃ + γ̃†, the filter is ż = A z + B ξ with the force √kT C(x) z, and z has the
    covariance P. The memory u̇ = A u + P C(x)ᵀ v with the force −C(x) u then makes exp(−E/kT)
    stationary for any C(x), so also for one that is interpolated. `weights` has the shape
    (..., pole, mode, mode), and the states run over (pole, real and imaginary part, mode).
    """
    *grid, poles, modes, _ = weights.shape
    drift = block_diag(*([[-d.real, d.imag], [-d.imag, -d.real]] for d in rates))
    scale = np.sqrt(rates.real)  # gives the states a covariance near 1
    drive = np.outer(scale, [1.0, 0.0]).ravel()
    covariance = solve_continuous_lyapunov(drift, -np.outer(drive, drive))
    parts = np.stack([weights.real, -weights.imag], axis=-3) / scale[:, None, None, None]
    output = np.moveaxis(parts, -2, -4).reshape(*grid, modes, -1)
    states, unit = 2 * poles * modes, np.eye(modes)
    return {
        "memory_drift": np.broadcast_to(np.kron(drift, unit), (*grid, states, states)),
        "memory_input": np.kron(covariance, unit) @ output.swapaxes(-1, -2),
        "memory_output": output,
        "memory_parity": np.tile(1 - 2 * unit, (2 * poles, 1)),
        "filter_weight": np.sqrt(kT) * weights,
        "filter_rate": rates,
    }
