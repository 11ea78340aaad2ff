"""Equilibrium between the points of a grid that is far too coarse for the friction."""

import numpy as np
import pytest

import nmefld_xr as nx

pytestmark = pytest.mark.filterwarnings("ignore::nmefld_xr.ConvergenceWarning")

KT, FREQUENCY = 0.025852, 0.15
X, OMEGA = np.linspace(-1.8, 1.8, 13), np.linspace(0, 1, 41)
SHAPES = {
    "peak": 1 + 40 * np.exp(-((X / 0.1) ** 2) / 2),
    "peak from nothing": 1e-3 + 40 * np.exp(-((X / 0.2) ** 2) / 2),
    "step": np.where(X > 0.1, 1.0, 30.0),
    "decay": 30 * np.exp(-6 * (X + 1.8)) + 0.01,
}
QUANTUM = FREQUENCY / np.tanh(FREQUENCY / (2 * KT))
EMBEDDINGS = {
    "markovian": (nx.markovian, "classical", 2 * KT),
    "poles": (nx.decompose, "quantum", QUANTUM),
    "factor": (nx.decompose, "classical", 2 * KT),
}


def embedded(shape, method):
    embed, noise, ratio = EMBEDDINGS[method]
    forces = nx.read_forces(
        np.outer(SHAPES[shape], 1 / (1 + (OMEGA / 0.3) ** 2)),
        x=X,
        omega=OMEGA,
        units={"friction": "1/ps", "x": "angstrom"},
        potential=nx.harmonic(FREQUENCY, centre=0.45),
        noise=noise,
        mass="1.008 u",
        temperature=KT,
    )
    return embed(forces).compute(), ratio


@pytest.mark.parametrize("method", EMBEDDINGS)
@pytest.mark.parametrize("shape", SHAPES)
def test_the_theorem_holds_between_the_points(shape, method):
    embedding, ratio = embedded(shape, method)
    between = nx.reconstruct(embedding, x=np.linspace(-1.8, 1.8, 500), omega=FREQUENCY, t=0)
    friction, noise = between.friction_spectrum.values, between.noise_spectrum.values
    assert friction.min() >= 0
    # The fits may miss by 1% each, and so may their interpolation.
    np.testing.assert_allclose(noise, ratio * friction, rtol=0.04, atol=1e-6 * noise.max())


@pytest.mark.parametrize("method", ["markovian", "poles"])
def test_a_peak_does_not_heat(method):
    embedding, ratio = embedded("peak", method)
    ensemble = nx.propagate(embedding, 128, seed=1, initial="thermal", duration="30 ps")
    result = nx.steady_state(ensemble).compute()
    assert (
        abs(result.kinetic_energy - ratio / 4) < 4 * result.kinetic_energy_error + 0.01 * ratio / 4
    )


def test_a_model_on_a_coarse_grid_says_so():
    level = {"hamiltonian": "2 * (x + 0.45)", "leads": nx.Lead(gamma=0.15, kT=KT)}
    model = nx.Model(potential=nx.harmonic(0.15), mass="1 u", length_unit="angstrom", **level)
    forces = nx.electronic_forces(model, x=np.linspace(-1.65, 1.65, 12), omega=[0, 0.15])
    with pytest.warns(nx.ConvergenceWarning, match=r"too coarse for the friction near x=-0\.45"):
        nx.markovian(forces).compute()


def test_a_well_beside_a_wall_keeps_its_frequency_and_its_energy():
    x = np.linspace(1, 6, 26)
    energy = 1.6 * ((2.6 / x) ** 12 - (2.6 / x) ** 6)
    options = {"units": {"friction": "1/ps", "x": "angstrom"}, "noise": "classical"}
    forces = nx.read_forces(5.0, x=x, potential=energy, mass="1.008 u", temperature=KT, **options)
    assert forces.mode_frequency == pytest.approx(0.1185, rel=0.05)
    ensemble = nx.propagate(nx.markovian(forces), 128, seed=1, initial="thermal", duration="5 ps")
    result = nx.steady_state(ensemble).compute()
    fine = np.linspace(2.3, 4, 1000)
    exact = 1.6 * ((2.6 / fine) ** 12 - (2.6 / fine) ** 6) + 0.4
    mean = np.average(exact, weights=np.exp(-exact / KT))
    assert abs(result.potential_energy - mean) < 4 * result.potential_energy_error + 0.02 * mean
