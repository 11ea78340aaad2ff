"""Embeddings with constant coefficients in a harmonic well, and their exact linear theory."""

import numpy as np
import xarray as xr
from scipy.linalg import block_diag, solve_continuous_lyapunov, sqrtm

from nmefld_xr.schema import VARIABLES, Layout

OMEGA = 0.03


def embedding(variables, *, stiffness=((OMEGA,),), mass=1 / OMEGA, extent=30.0, points=9):
    """`variables` maps names to their values at one position, with the axes over the modes."""
    stiffness = np.array(stiffness, dtype=float)
    count = len(stiffness)
    modes = ("x",) if count == 1 else tuple(f"q{index}" for index in range(count))
    layout = Layout(modes, {}, (), "1")
    axis = np.linspace(-extent, extent, points)
    mesh = np.stack(np.meshgrid(*[axis] * count, indexing="ij"), axis=-1)
    mass = np.broadcast_to(mass, count)
    frequency = np.sqrt(np.diag(stiffness) / mass)
    values = {
        "mode_mass": mass,
        "mode_frequency": frequency,
        "equilibrium_position": np.zeros(count),
        "thermal_energy": 0.025,
        "fastest_rate": frequency.max(),
        "relaxation_time": 1e3,
        "potential": np.einsum("...i,ij,...j", mesh, stiffness, mesh) / 2,
        "bare_force": -mesh @ stiffness.T,
        "adiabatic_force": 0 * mesh,
    }
    for name, value in variables.items():
        leading = mesh.shape[:-1] if "x" in VARIABLES[name].dims.split() else ()
        values[name] = np.broadcast_to(value, (*leading, *np.shape(value))).copy()
    coordinates = {mode: layout.coordinate(mode, axis) for mode in modes}
    if count > 1:
        coordinates |= {"mode": list(modes), "mode_other": list(modes)}
    data = {name: layout.label(name, np.asarray(value)) for name, value in values.items()}
    return xr.Dataset(data, coordinates, {"length_unit": "1", "stage": "embedding"})


def _real(matrix):
    """A complex matrix as it acts on (real parts, imaginary parts)."""
    return np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])


def _friction(variables, modes):
    """(L, B, C) of u̇ = L u + B v, with the drag C u."""
    if "memory_drift" in variables:
        return (np.array(variables[f"memory_{part}"]) for part in ("drift", "input", "output"))
    if "friction_rate" not in variables:
        return np.zeros((0, 0)), np.zeros((0, modes)), np.zeros((modes, 0))
    rate, weight = np.array(variables["friction_rate"]), np.vstack(variables["friction_weight"])
    output = np.tile(np.eye(modes), len(rate))
    drift = _real(-np.kron(np.diag(rate), np.eye(modes)))
    return drift, np.vstack([weight.real, weight.imag]), np.hstack([output, 0 * output])


def noise_system(variables, modes):
    """(L, B, C) of ẇ = L w + B ξ, with the force C w."""
    if "markovian_noise" in variables:
        return np.zeros((0, 0)), np.zeros((0, modes)), np.zeros((modes, 0))
    rate = np.array(variables.get("noise_rate", variables.get("filter_rate")))
    drift, ones = _real(-np.kron(np.diag(rate), np.eye(modes))), np.tile(np.eye(modes), len(rate))
    if "filter_rate" in variables:
        weight = np.hstack(variables["filter_weight"])
        return drift, np.vstack([ones.T, 0 * ones.T]), np.hstack([weight.real, -weight.imag])
    weights = zip(rate, variables["noise_weight"], strict=True)
    gain = block_diag(*(sqrtm(2 * d.real * np.array(c)) for d, c in weights))
    return drift, _real(gain), np.hstack([ones, 0 * ones])


def system(variables, stiffness=((OMEGA,),), mass=1 / OMEGA):
    """The drift and the diffusion matrix of (x, p, friction's variables, noise's variables)."""
    n = len(stiffness)
    inverse_mass = np.eye(n) / mass
    memory, into, out = _friction(variables, n)
    colour, gain, force = noise_system(variables, n)
    drift = block_diag(np.zeros((2 * n, 2 * n)), memory, colour)
    x, p = slice(n), slice(n, 2 * n)
    u, w = slice(2 * n, 2 * n + len(memory)), slice(2 * n + len(memory), None)
    drift[x, p], drift[p, x] = inverse_mass, -np.array(stiffness)
    drift[p, p] = -np.array(variables.get("markovian_friction", 0 * inverse_mass)) @ inverse_mass
    drift[p, u], drift[u, p], drift[p, w] = -out, into @ inverse_mass, force
    diffusion = np.zeros_like(drift)
    diffusion[p, p], diffusion[w, w] = variables.get("markovian_noise", 0), gain @ gain.T
    return drift, diffusion


def covariance(variables, stiffness=((OMEGA,),), mass=1 / OMEGA):
    """The stationary covariance of (x, p), from the Lyapunov equation."""
    drift, diffusion = system(variables, stiffness, mass)
    size = 2 * len(stiffness)
    return solve_continuous_lyapunov(drift, -diffusion)[:size, :size]


def random_variables(friction, noise, modes=1, poles=3, seed=0):
    """Stable, strongly damped coefficients with antisymmetric and complex parts."""
    rng = np.random.default_rng(seed)

    def matrices(*leading):
        shape = (*leading, modes, modes)
        return np.eye(modes) + 0.3 * (rng.normal(size=shape) + 1j * rng.normal(size=shape))

    def rates():
        return rng.uniform(0.05, 0.2, poles) + 1j * rng.uniform(-0.1, 0.1, poles)

    into, root = rng.normal(size=(poles, modes)) * 0.08, matrices(poles)
    spin = rng.normal(size=(poles, poles)) * 0.03
    hermitian = 1e-4 * root @ np.swapaxes(root, 1, 2).conj()
    return {
        "markovian": {"markovian_friction": 0.15 * matrices().real},
        "poles": {"friction_weight": 0.03 / poles * matrices(poles), "friction_rate": rates()},
        "states": {
            "memory_drift": spin - spin.T - np.diag(rates().real),
            "memory_input": into,
            "memory_output": into.T * rng.uniform(0.8, 1.2, poles),
        },
    }[friction] | {
        "white": {"markovian_noise": 30 * hermitian[0].real},
        "ou": {"noise_weight": hermitian if modes > 1 else hermitian.real, "noise_rate": rates()},
        "filter": {"filter_weight": 3e-3 * matrices(poles), "filter_rate": rates()},
    }[noise]
