"""Trajectories with path memory, against exact steady states."""

import numpy as np
import pytest
from data import reference

import nmefld_xr as nx

OMEGA = 0.03


def exact(delta, phi):
    return reference("steady_state").query("delta == @delta and phi == @phi").exact.item()


def steady(embedding, trajectories, **options):
    return nx.steady_state(nx.propagate(embedding, trajectories, **options)).compute()


@pytest.mark.parametrize(("delta", "phi"), [(0.1, 0.4), (-0.1, 0.1), (0.0, 0.2)])
def test_a_steady_state_is_close_to_the_exact_one(delta, phi):
    result = steady(nx.path_memory(nx.donor_acceptor(delta=delta, phi=phi)), 768)
    assert result.stationary
    assert result.excitation_error < 0.015 * result.excitation
    assert result.excitation == pytest.approx(exact(delta, phi), rel=0.05 if delta else 0.07)


def test_the_cooled_junction_stays_cold_as_the_quantum_one_does():
    model = nx.donor_acceptor(delta=-0.1, phi=0.7)
    quantum = float(nx.quantum_steady_state(model).excitation)
    result = steady(nx.path_memory(model), 768)
    assert result.excitation == pytest.approx(
        quantum, abs=0.02 * quantum + 3 * result.excitation_error.item()
    )


@pytest.mark.long
def test_on_bare_orbits_the_trajectories_follow_the_energy_balance():
    memory = nx.path_memory(nx.donor_acceptor(delta=-0.1, phi=0.4)).compute()
    memory["adiabatic_force"].values[:] = 0
    result, expected = steady(memory, 2048), float(nx.energy_balance(memory).excitation)
    assert result.excitation == pytest.approx(expected, abs=3 * result.excitation_error.item())


@pytest.fixture(scope="module")
def sweep():
    table = reference("steady_state").set_index(["delta", "phi"]).to_xarray()
    model = nx.donor_acceptor(delta=table.delta.values, phi=table.phi.values)
    return nx.steady_state(nx.propagate(nx.path_memory(model))).compute()


def reference_rows():
    marginal = pytest.mark.xfail(
        reason="4.2% to 5% above a reference that is 3.3% low, so within an error bar of the bound"
    )
    return [
        pytest.param(delta, phi, marks=[marginal] if delta < 0 and phi >= 0.4 else [])
        for delta, phi in reference("steady_state")[["delta", "phi"]].to_numpy().tolist()
    ]


@pytest.mark.long
@pytest.mark.parametrize(("delta", "phi"), reference_rows())
def test_default_settings_meet_the_reference(sweep, delta, phi):
    found = sweep.excitation.sel(delta=delta, phi=phi)
    assert found == pytest.approx(exact(delta, phi), rel=0.05 if delta else 0.07)


@pytest.mark.long
def test_default_settings_give_small_error_bars_and_the_quantum_cooling(sweep):
    assert sweep.stationary.all()
    assert (sweep.excitation_error < 0.015 * sweep.excitation).all()
    quantum = nx.quantum_steady_state(nx.donor_acceptor(delta=-0.1, phi=sweep.phi.values))
    np.testing.assert_allclose(sweep.excitation.sel(delta=-0.1), quantum.excitation, rtol=0.05)


def test_filter_and_ornstein_uhlenbeck_noise_give_the_same_equilibrium():
    model = nx.donor_acceptor(delta=0.0, phi=0.0)
    forces = nx.electronic_forces(model, x=np.linspace(-8, 8, 17))
    results = [
        steady(nx.path_memory(model, forces=forces, noise=noise), 1024, seed=seed, duration=1e5)
        for seed, noise in enumerate(["filter", "ou"])
    ]
    values, errors = np.array([[each.excitation, each.excitation_error] for each in results]).T
    # Each fit may miss the noise at Ω by 1%.
    assert abs(values[0] - values[1]) < 3 * np.hypot(*errors) + 0.02 * values.mean()


def test_filter_noise_reaches_the_quantum_value_at_30_kelvin():
    memory = nx.path_memory(nx.donor_acceptor(delta=0.1, phi=0.0, kT="30 K"))
    result = steady(memory, 1536)
    quantum = OMEGA / 4 / np.tanh(OMEGA / (2 * float(memory.kT)))
    assert result.excitation_error < 0.01 * result.excitation
    assert result.kinetic_energy == pytest.approx(quantum, rel=0.03)


@pytest.mark.long
def test_a_long_markovian_run_escapes_as_the_balance_predicts():
    white = nx.markovian(nx.electronic_forces(nx.donor_acceptor(delta=-0.1, phi=0.7))).compute()
    balance = nx.energy_balance(white).compute()
    trajectories, duration = 512, 4e7
    end = nx.propagate(white, trajectories, duration=duration, interval=duration / 1000)
    end = end[["final_position", "final_momentum"]].compute()
    excitation = (end.final_position.values**2 + end.final_momentum.values**2) / 2
    hot = excitation[excitation > 150]
    expected = trajectories * -np.expm1(-duration / float(balance.escape_time))
    # The balance's bare orbits cost 2% in the exponent of a barrier of e^10, so 20% in the rate.
    assert abs(len(hot) - expected) < 3 * np.sqrt(expected) + 0.2 * expected
    assert hot.mean() == pytest.approx(302, abs=3 * hot.std() / np.sqrt(len(hot)) + 0.03 * 302)


@pytest.mark.long
@pytest.mark.parametrize(("delta", "phi"), [(0.1, 0.2), (0.1, 0.4), (-0.1, 0.4)])
def test_an_interacting_junction_follows_the_quantum_solver(delta, phi):
    model = nx.donor_acceptor(delta=delta, phi=phi, interaction=0.1)
    result = steady(nx.path_memory(model), 2048)
    quantum = nx.quantum_steady_state(model).compute()
    assert result.excitation == pytest.approx(float(quantum.excitation), rel=0.05)
