"""Constant coefficients, where the Lyapunov equation and the matrix exponential are exact."""

import linear
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm, solve_continuous_lyapunov

import nmefld_xr as nx

STIFFNESS = {1: [[0.03]], 2: [[0.03, 0.004], [0.004, 0.04]]}


def phase_space(ensemble):
    """(trajectory, t, positions and then momenta)."""
    ensemble = ensemble[["position", "momentum"]].compute()
    shape = (ensemble.sizes["trajectory"], ensemble.sizes["t"], -1)
    return np.dstack([each.values.reshape(shape).astype(float) for each in ensemble.values()])


def assert_mean(samples, expected, bias=0.0):
    """The first axis holds independent samples. 4.5 errors are passed once in 150,000 times."""
    error = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    assert np.all(np.abs(samples.mean(axis=0) - expected) <= 4.5 * error + bias)
    assert error.max() < 0.03 * np.abs(expected).max()


@pytest.mark.parametrize(
    ("friction", "noise", "modes"),
    [(f, n, 1) for f in ("markovian", "poles", "states") for n in ("white", "ou", "filter")]
    + [("markovian", "white", 2), ("poles", "ou", 2), ("states", "filter", 2)],
)
def test_any_two_schemes_reach_the_exact_stationary_covariance(friction, noise, modes):
    variables, stiffness = linear.random_variables(friction, noise, modes), STIFFNESS[modes]
    embedding = linear.embedding(variables, stiffness=stiffness, extent=100)
    z = phase_space(nx.propagate(embedding, 256, duration=4e4 * modes**2, dt=1.0))[
        :, 100 * modes**2 :
    ]
    exact = linear.covariance(variables, stiffness)
    products = np.einsum("nti,ntj->nij", z, z) / z.shape[1]
    assert_mean(products, exact, bias=(0.04 * 1.0) ** 2 * np.abs(exact).max())


@pytest.mark.parametrize("friction", ["markovian", "poles", "states"])
def test_damped_motion_converges_to_the_exact_one_at_second_order(friction):
    variables = linear.random_variables(friction, "white") | {"markovian_noise": [[0.0]]}
    drift, _ = linear.system(variables)
    start = np.array([2.0, -1.0])
    memory = -np.linalg.solve(drift[2:, 2:], drift[2:, :2] @ start)
    exact = (expm(400 * drift) @ np.r_[start, memory])[:2]
    initial = {"position": start[0], "momentum": start[1]}
    errors = []
    for dt in (4.0, 2.0, 1.0):
        ensemble = nx.propagate(
            linear.embedding(variables), 1, duration=400, dt=dt, initial=initial
        )
        errors.append(np.linalg.norm(phase_space(ensemble)[0, -1] - exact))
    np.testing.assert_allclose(np.log2(np.divide(errors[:-1], errors[1:])), 2, atol=0.05)
    assert errors[-1] < 2e-3


def test_negative_friction_amplifies_at_its_exact_rate():
    variables = {"markovian_friction": [[-0.02]], "markovian_noise": [[0.0]]}
    initial = {"position": 1.0, "momentum": 0.0}
    ensemble = nx.propagate(linear.embedding(variables), 1, duration=5e3, dt=0.1, initial=initial)
    exact = expm(5e3 * linear.system(variables)[0])[:, 0]
    assert np.linalg.norm(exact) > 4
    np.testing.assert_allclose(phase_space(ensemble)[0, -1], exact, atol=1e-3)


@pytest.mark.parametrize(("noise", "modes"), [("ou", 1), ("filter", 1), ("ou", 2), ("filter", 2)])
def test_the_recorded_force_is_stationary_from_the_start_with_its_exact_correlation(noise, modes):
    variables = linear.random_variables("markovian", noise, modes)
    embedding = linear.embedding(variables, stiffness=STIFFNESS[modes])
    settings = {"duration": 12, "dt": 0.25, "interval": 4, "chunks": {"trajectory": 5000}}
    ensemble = nx.propagate(embedding, 20000, record_force=True, **settings)
    force = ensemble.stochastic_force.values.reshape(20000, 4, modes).astype(float)
    drift, gain, output = linear.noise_system(variables, modes)
    steady = solve_continuous_lyapunov(drift, -gain @ gain.T)
    exact = np.array([output @ expm(drift * t) @ steady @ output.T for t in (0, 4, 8, 12)])
    assert_mean(np.einsum("nti,nj->ntij", force, force[:, 0]), exact)
    assert_mean(np.einsum("ni,nj->nij", force[:, -1], force[:, -1]), exact[0])


@pytest.mark.parametrize(
    ("initial", "energy"),
    [("wigner", 0.015), ("thermal", 0.025), ("thermal-wigner", 0.015 / np.tanh(0.6))],
)
def test_initial_distributions_have_their_energy_and_no_correlation(initial, energy):
    embedding = linear.embedding(linear.random_variables("markovian", "white"))
    z = phase_space(nx.propagate(embedding, 20000, duration=1, initial=initial))[:, 0]
    assert_mean(linear.OMEGA * np.einsum("ni,nj->nij", z, z), energy * np.eye(2))


def test_single_precision_follows_double_precision():
    embedding = linear.embedding(linear.random_variables("poles", "ou"))
    single, double = (
        nx.propagate(embedding, 16, duration=1e5, precision=each).position.compute()
        for each in ("single", "double")
    )
    assert (single.dtype, double.dtype) == (np.float32, np.float64)
    np.testing.assert_allclose(single, double, atol=1e-4 * double.std().item())


@pytest.mark.parametrize(("modes", "states"), [(1, 7), (2, 9)])
def test_a_large_memory_that_varies_follows_its_equations(modes, states):
    """The look-up applies such a memory's matrix itself, in one tile or in several."""
    variables = linear.random_variables("states", "white", modes, states)
    variables["markovian_noise"] = np.zeros((modes, modes))
    embedding = linear.embedding(variables, stiffness=STIFFNESS[modes], extent=5)
    first = embedding["x" if modes == 1 else "q0"]
    embedding["memory_drift"] = embedding.memory_drift * (1 + 0.1 * first)
    drift, _ = linear.system(variables, STIFFNESS[modes])
    u = slice(2 * modes, None)

    def matrix(x):
        local = drift.copy()
        local[u, u] *= 1 + 0.1 * x
        return local

    starts = np.linspace([-2, 1, 0.5, 2][: 2 * modes], [3, -1, 2, 0][: 2 * modes], 5)
    initial = {"position": starts[:, :modes].squeeze(), "momentum": starts[:, modes:].squeeze()}
    ensemble = nx.propagate(embedding, 5, seed=1, duration=200, dt=0.25, initial=initial)
    found = phase_space(ensemble)
    for start, end in zip(starts, found[:, -1], strict=True):
        local = matrix(start[0])
        state = np.r_[start, -np.linalg.solve(local[u, u], local[u, : 2 * modes] @ start)]
        exact = solve_ivp(lambda _, z: matrix(z[0]) @ z, (0, 200), state, rtol=1e-8, atol=1e-10)
        np.testing.assert_allclose(end, exact.y[: 2 * modes, -1], atol=3e-4)
