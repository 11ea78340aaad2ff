"""Values of N_vib that use neither an embedding nor trajectories, each where its theory holds."""

import warnings

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline

import nmefld_xr as nx

SPECTRA = ["friction_spectrum", "friction_spectrum_imag", "noise_spectrum"]
#: A reference is used only if its own estimate of its error is below this.
GOOD = 0.02


def mean_potential(forces):
    """Fine positions, and the potential of mean force there."""
    x = np.linspace(forces.x[0].item(), forces.x[-1].item(), 40001)
    force = CubicSpline(forces.x, forces.bare_force + forces.adiabatic_force)(x)
    potential = -cumulative_trapezoid(force, x, initial=0)
    return x, potential - potential.min()


def boltzmann(junction, forces):
    """The classical average in equilibrium, with Wigner's first quantum correction."""
    ratio = junction.frequency / junction.kT
    if junction.bias or ratio > 0.5:
        return None
    x, potential = mean_potential(forces)
    squares = np.average(x**2, weights=np.exp(-potential / junction.kT))
    return 1 / (2 * ratio) + squares / 2 + ratio / 12


def _linear_response(frequency, stiffness, omega, spectra):
    """⟨δx²⟩ and ⟨p²⟩ of an oscillator in a linear bath. For weak coupling, the golden rule."""
    table = CubicSpline(np.arcsinh(omega / frequency), spectra, axis=1)

    def at(w):
        real, imag, noise = table(np.arcsinh(w / frequency))
        return stiffness - w**2 / frequency + 1j * w * (real + 1j * imag), noise

    peak = frequency
    for _ in range(100):
        peak = np.sqrt(max(peak**2 + frequency * at(peak)[0].real / 2, 1e-4 * frequency**2))
    if stiffness <= 0 or (width := frequency * at(peak)[0].imag / (2 * peak)) <= 0:
        return np.nan, np.nan
    w = peak + width * np.sinh(np.linspace(-1, 1, 8001) * np.arcsinh(omega[-1] / width))
    w = np.union1d(w[(w > 0) & (w < omega[-1])], omega)
    inverse, noise = at(w)
    power = noise / abs(inverse) ** 2 / np.pi
    return np.trapezoid(power, w), np.trapezoid(power * (w / frequency) ** 2, w)


def golden_rule(junction, forces):
    """Emission and absorption about the one well, if the rates hardly vary across the motion."""
    x, potential = mean_potential(forces)
    if np.sum(np.diff(np.sign(np.diff(potential))) > 0) != 1:
        return None
    frequency, centre = junction.frequency, x[potential.argmin()]
    force = CubicSpline(forces.x, forces.bare_force + forces.adiabatic_force)

    omega = frequency * np.sinh(np.linspace(0, np.arcsinh(20 / frequency), 300))
    omega = forces.omega.values if junction.interaction else omega

    def spectra(places):
        if junction.interaction:  # a hierarchy is too costly to solve again
            return CubicSpline(forces.x, forces[SPECTRA].to_array(), axis=1)(places)
        return (
            nx.electronic_forces(junction.model(), x=places, omega=omega)[SPECTRA].to_array().values
        )

    # The well's place and stiffness are the mean force's, averaged over a Gaussian motion.
    nodes, weights = np.polynomial.hermite_e.hermegauss(9)
    weights, squares, tables = weights / weights.sum(), 0.0, spectra([centre])[:, 0]
    for _ in range(6):
        places = centre + np.sqrt(squares) * nodes
        stiffness = -weights @ force(places, 1)
        squares = _linear_response(frequency, stiffness, omega, tables)[0]
        if not squares > 0 or abs(places).max() > forces.x[-1]:
            return None
        centre += weights @ force(places) / stiffness
    tables = spectra(centre + np.sqrt(squares) * nodes)
    central, spread = (
        (centre**2 + sum(_linear_response(frequency, stiffness, omega, each))) / 2
        for each in (tables[:, len(nodes) // 2], weights @ tables)
    )
    harmonic = abs(stiffness / force(centre, 1) + 1) < 5 * GOOD
    return spread if harmonic and abs(spread / central - 1) < GOOD else None


def floquet(junction, forces):
    """The energy balance with exact rates on harmonic orbits, for a hot and weakly damped mode."""
    if junction.interaction or len(junction.h) > 4:
        return None
    x, potential = mean_potential(forces)
    force = CubicSpline(forces.x, forces.bare_force + forces.adiabatic_force)
    if abs(force(x[potential.argmin()], 1) / junction.frequency + 1) > 5 * GOOD:
        return None  # the orbits are not the bare ones
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        balance = nx.energy_balance(junction.model()).compute()
    harmonic = max(balance.frequency_shift, balance.damping_ratio) < GOOD
    return float(balance.excitation) if harmonic and not caught else None


def quantum(junction, forces):
    """The quantised vibration, for up to two sites."""
    if len(junction.h) > 2:
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = nx.quantum_steady_state(junction.model(), tolerance=GOOD)
        result = result[["excitation", "converged"]].compute()
    return float(result.excitation) if result.converged else None


#: The cheapest come first.
REFERENCES = {
    "Boltzmann": boltzmann,
    "golden rule": golden_rule,
    "Floquet balance": floquet,
    "quantum solver": quantum,
}
