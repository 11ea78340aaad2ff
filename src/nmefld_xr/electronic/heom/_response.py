"""The electronic forces at fixed positions, from the hierarchy's steady state and its response."""

import numpy as np

from nmefld_xr.electronic.heom._equations import Equations, Truncation, mean_decay
from nmefld_xr.electronic.heom._krylov import reduce
from nmefld_xr.models import System
from nmefld_xr.schema import Array, FloatArray


def _forces_at(
    equations: Equations, x: FloatArray, omega: FloatArray, t: FloatArray, tolerance: float
) -> dict[str, Array]:
    """γ(t) = c·exp(L t) ∂y_ss/∂x and D(t) = c·exp(L t) ½{δF, ρ}, with all that goes with them.

    `tolerance` is that of the reduced model, and ``truncation_error`` is what it reached.
    """
    frozen = equations.at(x)
    modes = len(x)
    force = frozen.force @ frozen.state
    # The shift lies between the width of the resonances and the energies at which they can lie.
    levels = np.linalg.eigvalsh(frozen.table[0])
    width = mean_decay(frozen.table) + equations.slowest
    shift = float(np.sqrt(width * (width + np.ptp(levels) + equations.window)))
    resolvent = frozen.resolvent(shift)
    inputs = np.hstack([frozen.drive, frozen.fluctuation])
    outputs = frozen.force - np.outer(force, equations.trace)
    models = [reduce(resolvent, shift, output, inputs, tolerance) for output in outputs]
    kernels = np.stack([model.in_time(t) for model in models], axis=1)
    spectra = np.stack([model.in_frequency(omega) for model in models], axis=1)
    noise = spectra[..., modes:] + spectra[..., modes:].conj().swapaxes(1, 2)
    leads = equations.system.leads
    if equations.wide and len({(lead.mu, lead.kT) for lead in leads}) == 1:
        # The noise converges a tier later than the friction, from which it follows in equilibrium.
        half = np.maximum(omega / (2 * leads[0].kT), 1e-12)[:, None, None]
        friction = spectra[..., :modes] + spectra[..., :modes].conj().swapaxes(1, 2)
        noise = leads[0].kT * half / np.tanh(half) * friction
    return {
        "adiabatic_force": force,
        "current": frozen.current @ frozen.state,
        "population": equations.population @ frozen.state,
        "current_response": frozen.current @ frozen.lag,
        "population_response": equations.population @ frozen.lag,
        "friction": kernels[..., :modes],
        "correlation": kernels[..., modes:],
        "friction_spectrum": spectra[..., :modes].real,
        "friction_spectrum_imag": spectra[..., :modes].imag,
        "noise_spectrum": noise.real,
        "noise_spectrum_imag": noise.imag,
        "truncation_error": np.array(max(model.error for model in models)),
    }


def evaluate(
    system: System,
    x: FloatArray,
    omega: FloatArray,
    t: FloatArray,
    truncation: Truncation,
    tolerance: float,
) -> dict[str, Array]:
    """The forces at the positions `x`, of shape (position, mode), each on its own."""
    equations = Equations(system, truncation)
    results = [_forces_at(equations, each, omega, t, tolerance) for each in x]
    return {name: np.stack([result[name] for result in results]) for name in results[0]}
