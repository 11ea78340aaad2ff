"""Forces that were read give the physics that they should."""

import numpy as np
import pandas as pd
import pytest
from data import public
from scipy import constants as si
from scipy.integrate import quad
from scipy.interpolate import CubicSpline

import nmefld_xr as nx

HBAR = si.hbar / si.e * 1e12  # eV ps


def hydrogen(temperature):
    """The forces, and the two tables as pandas reads them."""
    paths = [public(f"h-on-cu111/16_kpts_{name}.csv") for name in ("friction", "energies")]
    forces = nx.read_forces(
        paths[0],
        potential=paths[1],
        mass="1.008 u",
        temperature=temperature,
        noise="classical",
        boundary="mirror",
    )
    energies = pd.read_csv(paths[1]).values
    potential = CubicSpline(energies[:, 0], energies[:, 1], bc_type="clamped")
    return forces, pd.read_csv(paths[0]).values, potential


@pytest.mark.parametrize("trajectories", [128, pytest.param(4096, marks=pytest.mark.long)])
def test_h_on_cu111_follows_boltzmann(trajectories):
    forces, _, potential = hydrogen("300 K")
    length, kT = potential.x[-1], 300 * si.k / si.e
    poles = nx.decompose(forces, band=0.3)
    ensemble = nx.propagate(
        poles, trajectories, initial="thermal", duration="400 ps", interval=300.0
    )
    x = ensemble.position.sel(t=slice(100 / HBAR, None)).values % (2 * length)
    edges = np.linspace(0, length, 16)
    shares = np.array(
        [np.histogram(each, edges)[0] / len(each) for each in length - abs(x - length)]
    )
    weights = [quad(lambda y: np.exp(-potential(y) / kT), *edges[i : i + 2])[0] for i in range(15)]
    ratio = shares / (weights / np.sum(weights))
    score = (ratio.mean(axis=0) - 1) / (ratio.std(axis=0, ddof=1) / np.sqrt(trajectories))
    print(f"largest deviation {abs(ratio.mean(axis=0) - 1).max():.3f}, {abs(score).max():.1f} σ")
    assert abs(score).max() < 4


@pytest.mark.parametrize("trajectories", [512, pytest.param(8192, marks=pytest.mark.long)])
def test_h_on_cu111_lifetime_follows_linear_theory(trajectories):
    """In the cold the well is harmonic, and T₁ = m / Re γ̃(Ω) up to terms of order 1/ΩT₁."""
    forces, table, potential = hydrogen("0.01 K")
    mass = 1.008 * si.atomic_mass * 1e-20 / si.e / (HBAR * 1e-12) ** 2
    frequency = np.sqrt(potential(0, 2) / mass)
    linear = 1 / (np.interp(frequency, table[:, 0], table[:, 1]) * HBAR)
    poles = nx.decompose(forces, band=0.3)
    ensemble = nx.propagate(poles, trajectories, initial="thermal", duration="50 ps")
    result = nx.vibrational_lifetime(ensemble).compute()
    lifetime, error = result.lifetime.item(), result.lifetime_error.item()
    print(f"T1 = {lifetime * HBAR:.4f} ± {error * HBAR:.4f} ps, linear {linear * HBAR:.4f} ps")
    assert abs(lifetime - linear) < 4 * error + 1 / frequency


def test_exported_forces_give_the_same_steady_state(tmp_path):
    forces = nx.electronic_forces(nx.donor_acceptor(delta=0.1, phi=0.4))
    columns = {"x": "1", "omega": "meV", "friction_spectrum": "hbar", "noise_spectrum": "hbar*meV"}
    columns |= {"potential": "eV", "adiabatic_force": "eV"}
    table = nx.to_units(forces[list(columns)], **columns).reset_coords(drop=True).to_dataframe()
    table = table.reset_index().rename(columns=lambda name: f"{name} [{columns[name]}]")
    table.sample(frac=1, random_state=0).to_csv(tmp_path / "forces.csv", index=False)
    back = nx.read_forces(tmp_path / "forces.csv", mass=1 / 0.03)
    own, read = (
        nx.steady_state(
            nx.propagate(nx.decompose(each, noise="filter"), 128, duration=2e6)
        ).compute()
        for each in (forces, back)
    )
    for each in (own, read):
        print(f"N_vib = {each.excitation.item():.2f} ± {each.excitation_error.item():.2f}")
    error = np.hypot(own.excitation_error, read.excitation_error)
    assert abs(own.excitation - read.excitation) < 4 * error
