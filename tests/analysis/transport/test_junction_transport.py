"""Currents and noise from trajectories, against the quantum solver and analytic results."""

import numpy as np
import pytest
from data import reference
from scattering_theory import golden_rule, landauer

import nmefld_xr as nx
from nmefld_xr.schema import COUNTING, INELASTIC

pytestmark = pytest.mark.filterwarnings("ignore:.*false frequency")

QUANTUM = reference("quantum_transport").set_index(["delta", "phi"])
SHARP = {"frequency": 0.1, "gamma": 0.5, "kT": 0.1 / 12, "coupling": 0.04 / 2**0.5}


def run(model, trajectories, **options):
    return nx.propagate(nx.path_memory(model), trajectories, seed=1, **options)


def assert_near(result, name, right, method):
    """Within the method's own error and three standard errors."""
    found, error = float(result[name][0]), float(result[f"{name}_error"][0])
    assert abs(found - right) < method * abs(right) + 3 * error


@pytest.fixture(scope="module")
def cold():
    return run(nx.donor_acceptor(delta=-0.1, phi=0.1), 1024).compute()


def test_a_cold_vibration_gives_the_quantum_current_and_fano_factor(cold):
    result, quantum = nx.steady_state(cold).compute(), QUANTUM.loc[-0.1, 0.1]
    assert_near(result, "current", quantum.current, 0.02)
    assert_near(result, "population", quantum.population, 3e-4)
    assert result.adiabatic_current[0] > 1.2 * quantum.current
    assert result.attrs["current_terms"] == "adiabatic, path, commutator"
    noise = nx.current_noise(cold).compute()
    assert_near(noise, "fano_factor", quantum.fano_factor, 0.03)
    assert noise.attrs["noise_terms"] == "vibration, electrons, path, commutator, cross"


def test_without_the_tables_a_result_says_what_it_holds(cold):
    old = cold.isel(trajectory=slice(32)).drop_vars([*INELASTIC, *COUNTING])
    result, noise = nx.steady_state(old), nx.current_noise(old)
    assert (result.attrs["current_terms"], noise.attrs["noise_terms"]) == ("adiabatic", "vibration")
    assert "total_noise" not in noise
    whole = nx.current_noise(cold.isel(trajectory=slice(32)))
    np.testing.assert_array_equal(noise.zero_frequency_noise, whole.zero_frequency_noise)


def test_a_current_that_was_sampled_has_no_total_noise(cold):
    """As from a ring polymer, whose beads have no one position."""
    few = cold.isel(trajectory=slice(32))
    sampled = few.assign(sampled_current=nx.electronic_observables(few).current)
    noise = nx.current_noise(sampled.drop_vars(["current", "current_response", *INELASTIC]))
    assert noise.attrs["noise_terms"] == "vibration"
    assert (noise.zero_frequency_noise > 0).all()


def test_a_total_that_is_not_resolved_is_in_doubt(cold):
    few = cold.isel(trajectory=slice(32))
    noise = nx.current_noise(few.assign(electronic_noise=few.electronic_noise - 1)).compute()
    assert not noise.reliable
    assert "not resolved" in noise.doubt.item()


def test_white_noise_has_no_zero_point_motion_to_take_back():
    white = nx.markovian(nx.electronic_forces(nx.donor_acceptor(phi=0.1)))
    ensemble = nx.propagate(white, 16)
    assert nx.steady_state(ensemble).attrs["current_terms"] == "adiabatic"
    assert nx.current_noise(ensemble).attrs["noise_terms"] == "vibration, electrons, cross"


def test_without_coupling_the_current_and_the_noise_are_those_of_scattering_theory():
    model = nx.anderson_holstein(epsilon=0.05, coupling=0.0, phi=[0.0, 0.2])
    ensemble = run(model, 16, duration=4e3).compute()
    result, noise = nx.steady_state(ensemble).current, nx.current_noise(ensemble).compute()
    for index, parameters in enumerate(model._points()):
        current, exact = landauer(model._at(parameters), 0.0)
        np.testing.assert_allclose(result[index], current, rtol=1e-6, atol=1e-12)
        np.testing.assert_allclose(noise.total_noise[index], exact, rtol=1e-6)
    assert noise.decayed.all()
    assert noise.fano_factor[0].isnull().all()
    np.testing.assert_allclose(noise.fano_factor[1], exact / abs(current), rtol=1e-6)


@pytest.mark.filterwarnings("ignore:.*not decayed")
def test_an_aliased_line_does_not_pass_for_slow_noise():
    """Samples half a period apart see x² stand still. The quantum solver gives 0.538."""
    model = nx.donor_acceptor(delta=0.05, phi=0.3, coupling=0.017, frequency=0.05, kT=0.01)
    noise = nx.current_noise(run(model, 128, duration=6e4, dt=np.pi / 1.6, interval=20 * np.pi))
    assert_near(noise.compute(), "fano_factor", 0.538, 0.08)


def test_two_modes_each_add_their_inelastic_current():
    """Weakly coupled modes are independent, so the golden rule holds for each."""
    band = {"kT": 0.01, "bandwidth": np.inf}
    hopping = f"{2**0.5 * 0.01} * x + {2**0.5 * 0.012} * y"
    model = nx.Model(
        modes=("x", "y"),
        hamiltonian=[[0.0, hopping], [hopping, 0.0]],
        leads={
            "left": nx.Lead(gamma=[0.4, 0], mu=0.05, **band),
            "right": nx.Lead(gamma=[0, 0.4], mu=-0.05, **band),
        },
        potential=[nx.harmonic(0.06, mode="x"), nx.harmonic(0.13, mode="y")],
    )
    grid = np.linspace(-7, 7, 11)
    ensemble = nx.propagate(nx.path_memory(model, x={"x": grid, "y": grid}), 256, seed=1).compute()
    _, current, noise = sum(
        np.array(golden_rule(0.1, frequency=frequency, gamma=0.4, kT=0.01, coupling=coupling))
        for frequency, coupling in ((0.06, 0.01), (0.13, 0.012))
    )
    result = nx.steady_state(ensemble).compute()
    assert_near(result, "current", current, 0.02)
    assert result.adiabatic_current[0] > 1.5 * current
    assert_near(nx.current_noise(ensemble).compute(), "total_noise", noise, 0.03)


def test_the_inelastic_step_is_that_of_the_golden_rule():
    model = nx.donor_acceptor(delta=0.0, phi=[0.06, 0.14], **SHARP)
    result = nx.steady_state(run(model, 1024)).compute()
    below, step = (golden_rule(phi, **SHARP)[1] for phi in (0.06, 0.14))
    assert_near(result.isel(phi=0), "current", below, 0.01 * step / below)
    assert_near(result.isel(phi=1), "current", step, 0.02)


@pytest.mark.long
@pytest.mark.parametrize(("delta", "phi"), QUANTUM.index)
def test_every_current_of_the_papers_junction(delta, phi):
    ensemble, quantum = run(nx.donor_acceptor(delta=delta, phi=phi), 4096), QUANTUM.loc[delta, phi]
    result = nx.steady_state(ensemble).compute()
    assert float(result.current[0]) == pytest.approx(quantum.current, rel=0.04)
    assert float(result.population[0]) == pytest.approx(quantum.population, abs=0.004)
    if np.isfinite(quantum.fano_factor):
        fano = nx.current_noise(ensemble).fano_factor
        assert float(fano[0]) == pytest.approx(quantum.fano_factor, rel=0.1)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*not decayed")
@pytest.mark.parametrize(("delta", "phi"), [(0.05, 0.3), (0.0, 0.2)])
def test_a_fano_factor_at_strong_coupling_is_in_doubt(delta, phi):
    """The quantum solver's is 0.585 and 0.880, from which these are 10% and 27% off."""
    model = nx.donor_acceptor(delta=delta, phi=phi, coupling=0.025, frequency=0.05, kT=0.01)
    noise = nx.current_noise(run(model, 2048)).compute()
    assert "quantum_steady_state" in noise.doubt.item()


@pytest.mark.long
def test_the_current_with_an_interaction():
    model = nx.donor_acceptor(delta=-0.1, phi=0.2, interaction=0.1)
    ensemble, quantum = run(model, 4096).persist(), nx.quantum_steady_state(model).compute()
    assert_near(nx.steady_state(ensemble).compute(), "current", float(quantum.current[0]), 0.02)
    noise = nx.current_noise(ensemble).compute()
    assert_near(noise, "fano_factor", float(quantum.fano_factor[0]), 0.05)
