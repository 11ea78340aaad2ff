"""The whole chain from the paper's junction to its steady state, against independent values."""

import numpy as np
import pytest
from data import reference

import nmefld_xr as nx

OMEGA, KT = 0.03, 0.02585


@pytest.fixture(scope="module")
def embeddings():
    forces = nx.electronic_forces(nx.donor_acceptor(delta=0.1, phi=0.4))
    return {
        "forces": forces,
        "white": nx.markovian(forces),
        "poles": nx.decompose(forces).compute(),
    }


def steady(embedding, trajectories, duration):
    ensemble = nx.propagate(embedding, trajectories, duration=duration, interval=1e3)
    return nx.steady_state(ensemble).compute()


# A grid that only just holds the cold state needs fewer poles than the default one.
@pytest.mark.parametrize("x", [range(-12, 13), pytest.param(None, marks=pytest.mark.long)])
@pytest.mark.parametrize(
    ("embed", "exact"),
    [(nx.decompose, OMEGA / 4 / np.tanh(OMEGA / (2 * KT))), (nx.markovian, KT / 2)],
    ids=["memory", "markovian"],
)
def test_the_kinetic_energy_is_quantum_with_memory_and_classical_without(embed, exact, x):
    forces = nx.electronic_forces(nx.donor_acceptor(delta=0.1, phi=0.0), x=x)
    result = steady(embed(forces), 768, 2e6)
    assert result.stationary
    assert result.kinetic_energy_error < 0.005 * exact
    assert result.kinetic_energy == pytest.approx(exact, rel=0.02)
    assert (abs(result.current) < 4 * result.current_error).all()


def test_memory_raises_the_excitation_under_bias(embeddings):
    row = reference("steady_state").set_index(["delta", "phi"]).loc[0.1, 0.4]
    white, poles = (steady(embeddings[name], 256, 5e5) for name in ("white", "poles"))
    assert white.stationary
    assert poles.stationary
    assert white.excitation == pytest.approx(row.markovian, rel=0.04)
    assert poles.excitation - 10 * poles.excitation_error > 1.04 * row.markovian


def test_the_default_duration_reaches_the_steady_state_and_a_short_one_is_flagged(embeddings):
    white = embeddings["white"]
    assert nx.steady_state(nx.propagate(white, 256)).stationary
    with pytest.warns(nx.ConvergenceWarning, match="still drifts"):
        assert not nx.steady_state(nx.propagate(white, 256, duration=3e4)).stationary


def test_trajectories_that_leave_a_narrow_grid_are_counted(embeddings):
    ensemble = nx.propagate(embeddings["white"].sel(x=slice(-9, 9)), 64, duration=4e4)
    with pytest.warns(nx.ConvergenceWarning) as caught:
        result = nx.steady_state(ensemble).compute()
    assert 0 < result.n_left_grid == (ensemble.status == 1).sum() == 64 - result.n_running
    assert any(f"{int(result.n_left_grid)} left the grid" in str(each.message) for each in caught)


@pytest.mark.parametrize("exact", [True, False])
def test_the_sampled_force_has_the_target_correlation(embeddings, exact):
    poles = embeddings["poles"]
    ensemble = nx.propagate(poles, 2048, duration=1e3, interval=2, record_force=True)
    forces = embeddings["forces"] if exact else None
    result = nx.force_correlation(ensemble, forces, max_lag=60).compute()
    difference = result.sampled_correlation - result.target_correlation
    assert (abs(difference) < 4 * result.sampled_correlation_error).all()
    assert result.sampled_correlation_error.max() < 0.04 * result.target_correlation[0]
    with pytest.raises(nx.InputError, match="White noise"):
        nx.force_correlation(nx.propagate(embeddings["white"], 2, record_force=True))


def test_an_on_the_fly_ensemble_gives_the_statistics_of_a_gridded_one():
    model = nx.donor_acceptor(delta=-0.1, phi=0.2)
    sources = nx.markovian(nx.electronic_forces(model)), nx.on_the_fly(model, method="markovian")
    gridded, visited = (steady(source, 128, 2e5) for source in sources)
    for name in ("excitation", "potential_energy", "current", "population"):
        error = np.hypot(gridded[f"{name}_error"], visited[f"{name}_error"])
        assert (abs(gridded[name] - visited[name]) < 4 * error).all()


def test_a_beam_starts_with_its_energy_and_is_followed_until_it_leaves():
    white = nx.markovian(nx.electronic_forces(nx.erpenbeck_thoss(gamma=[0.2, 0.3])))
    beam = nx.Beam(position=4.5, energy=[0.5, 1.0])
    result = nx.energies(nx.propagate(white, 16, initial=beam, stop=(None, 4.8))).compute()
    assert (abs(result.kinetic_energy.isel(t=0) / result.beam_energy - 1) < 1e-6).all()
    assert (result.n_running.isel(t=-1) + result.n_stopped == 16).all()
    assert result.n_stopped.any()


POINTS = [
    pytest.param(
        row.delta, row.phi, marks=[] if row.phi == 0.2 > row.delta > 0 else pytest.mark.long
    )
    for row in reference("steady_state").itertuples()
    if row.exact > 5
]


@pytest.mark.parametrize(("delta", "phi"), POINTS)
def test_the_current_is_that_of_the_quantum_solver(delta, phi):
    model = nx.donor_acceptor(delta=delta, phi=phi)
    result = steady(nx.path_memory(model), 256, 1e6)
    quantum = nx.quantum_steady_state(model).compute()
    np.testing.assert_allclose(result.current, quantum.current, rtol=0.1)
    np.testing.assert_allclose(result.population, quantum.population, rtol=0.1)
