"""Several modes, from the model to the statistics."""

import numpy as np
import pytest
import xarray as xr
from scipy.interpolate import CubicSpline

import nmefld_xr as nx

SIGMAS = 4.5
KT, OMEGA = 0.02585, 0.03
AXIS = np.linspace(-9, 9, 13)
GRID = {"x": AXIS, "y": AXIS}


def leads(left, right, phi):
    return {
        "left": nx.Lead(left, kT=KT, mu=phi / 2, bandwidth=10),
        "right": nx.Lead(right, kT=KT, mu=-phi / 2, bandwidth=10),
    }


def embed(method, model, grid):
    if method == "path":
        return nx.path_memory(model, x=grid)
    forces = nx.electronic_forces(model, x=grid)
    return nx.markovian(forces) if method == "markovian" else nx.decompose(forces, noise="filter")


def time_averages(values, start=0.2):
    """The mean over the later part of each trajectory, with its standard error."""
    means = values.isel(t=slice(int(start * values.sizes["t"]), None)).mean("t").compute()
    assert means.notnull().all()
    return means.mean("trajectory"), means.std("trajectory") / np.sqrt(values.sizes["trajectory"])


def assert_agree(first, second):
    (a, a_error), (b, b_error) = first, second
    assert (abs(a - b) < SIGMAS * np.hypot(a_error, b_error)).all()
    assert (np.hypot(a_error, b_error) < 0.02 * abs(b)).all()


METHODS = ["markovian", "non-markovian", pytest.param("path", marks=pytest.mark.long)]


@pytest.mark.parametrize("method", METHODS)
def test_two_uncoupled_junctions_each_do_what_one_does_alone(method):
    c = np.sqrt(2) * 0.01
    both = nx.Model(
        hamiltonian=lambda x, y: [
            [-0.1, c * x, 0, 0],
            [c * x, 0.1, 0, 0],
            [0, 0, -0.1, 1.5 * c * y],
            [0, 0, 1.5 * c * y, 0.1],
        ],
        leads=leads([0.1, 0, 0.1, 0], [0, 0.1, 0, 0.1], 0.2),
        potential=lambda x, y: OMEGA * (x**2 + y**2) / 2,
        mass=1 / OMEGA,
        modes=("x", "y"),
    )
    each = nx.donor_acceptor(delta=-0.1, phi=0.2, coupling=[0.01, 0.015])
    results = []
    for model, grid in ((both, GRID), (each, AXIS)):
        ensemble = nx.propagate(embed(method, model, grid), 256, duration=3e5)
        mean, error = time_averages(ensemble.position**2 + ensemble.momentum**2)
        results.append((mean.values, error.values))
    assert_agree(*results)


@pytest.mark.parametrize("method", METHODS)
def test_rotating_the_coordinates_changes_no_observable(method):
    model = nx.two_mode_junction(delta=-0.03, phi=0.1, second_coupling=0.015, angle=[0.0, 0.7])
    ensemble = nx.propagate(embed(method, model, GRID), 256, duration=3e5)
    x, y = (ensemble.position.sel(mode=mode, drop=True) for mode in "xy")
    cos, sin = np.cos(ensemble.angle), np.sin(ensemble.angle)
    current = nx.electronic_observables(ensemble).current.sel(lead="left", drop=True)
    observables = [(x * cos + y * sin) ** 2, (y * cos - x * sin) ** 2, current]
    mean, error = time_averages(xr.concat(observables, "observable"))
    assert_agree(*((mean.isel(angle=i, drop=True), error.isel(angle=i, drop=True)) for i in (0, 1)))


@pytest.mark.parametrize("method", METHODS[1:])
def test_coupled_modes_reach_their_quantum_thermal_energies(method):
    model = nx.two_mode_junction(
        delta=0.03, second_frequency=0.06, second_coupling=0.015, mixing=0.015
    )
    ensemble = nx.propagate(embed(method, model, GRID), 512, duration=4e5, initial="thermal")
    stiffness, axes = np.linalg.eigh([[OMEGA, 0.015], [0.015, 0.06**2 / OMEGA]])
    frequency = np.sqrt(stiffness * OMEGA)
    normal = xr.dot(ensemble.momentum, xr.DataArray(axes, dims=("mode", "normal")))
    energy, error = time_averages(OMEGA * normal**2)
    assert (error < 0.006 * energy).all()
    np.testing.assert_allclose(energy, frequency / 2 / np.tanh(frequency / (2 * KT)), rtol=0.03)


def linearised(phi):
    """A biased junction's forces to first order about x = y = 0, and the total stiffness there."""
    model = nx.Model(
        hamiltonian=lambda x, y: [
            [-0.05 + 0.02 * y, 0.05 + 0.02 * x],
            [0.05 + 0.02 * x, 0.05 - 0.02 * y],
        ],
        leads=leads([0.1, 0], [0, 0.1], phi),
        potential=lambda x, y: OMEGA * (x**2 + y**2) / 2,
        mass=1 / OMEGA,
        modes=("x", "y"),
    )
    probe = np.array([-0.01, 0.0, 0.01])
    forces = nx.electronic_forces(model, x={"x": probe, "y": probe}).compute()
    total = forces.adiabatic_force + forces.bare_force
    slopes = [-total.differentiate(mode).sel(x=0, y=0).values for mode in "xy"]
    stiffness, axis = np.stack(slopes, axis=1), np.linspace(-3e3, 3e3, 5)
    wide = forces.isel(x=[1] * 5, y=[1] * 5).assign_coords(x=axis, y=axis)
    wide["bare_force"][:] = -np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1) @ stiffness.T
    wide["adiabatic_force"][:] = 0
    return wide, stiffness


def exact_spectrum(forces, name):
    centre = forces.sel(x=0, y=0)
    values = centre[f"{name}_spectrum"] + 1j * centre[f"{name}_spectrum_imag"]
    return CubicSpline(forces.omega, values.values)


def complex_frequencies(forces, stiffness):
    """The roots of det(K − mω² + iω γ̃(ω)) near Ω. One below the real axis is a runaway."""
    friction, roots = exact_spectrum(forces, "friction"), np.full(2, OMEGA + 0j)
    for _ in range(20):
        for index, root in enumerate(roots):
            matrix = OMEGA * (stiffness + 1j * root * friction(root.real))
            roots[index] = sorted(np.sqrt(np.linalg.eigvals(matrix)), key=np.imag)[index]
    return roots


def exact_momentum_covariance(forces, stiffness):
    omega = np.unique(np.r_[np.linspace(0, 1, 2001), np.linspace(0.028, 0.032, 40001)])
    w = omega[:, None, None]
    dynamic = (
        stiffness - w**2 / OMEGA * np.eye(2) + 1j * w * exact_spectrum(forces, "friction")(omega)
    )
    response = np.linalg.inv(dynamic) * w / OMEGA
    power = response @ exact_spectrum(forces, "noise")(omega) @ response.conj().swapaxes(1, 2)
    return np.trapezoid(power.real, omega, axis=0) / np.pi


def linear_ensemble(forces, trajectories, **settings):
    return nx.propagate(nx.decompose(forces, tolerance=2e-3), trajectories, **settings)


@pytest.mark.parametrize("phi", [0.05, 0.1, 0.15])
def test_a_biased_junction_has_the_covariance_of_its_linear_theory(phi):
    forces, stiffness = linearised(phi)
    assert complex_frequencies(forces, stiffness).imag.min() > 0
    momentum = linear_ensemble(forces, 256, duration=3e5, dt=2).momentum
    mean, error = time_averages(momentum * momentum.rename(mode="mode_other"))
    exact = exact_momentum_covariance(forces, stiffness)
    assert (abs(mean - exact) < SIGMAS * error).all()
    assert error.max() < 0.02 * exact.max()


@pytest.mark.parametrize("phi", [0.165, 0.2])
def test_beyond_the_onset_it_runs_away_at_the_rate_of_its_linear_theory(phi):
    forces, stiffness = linearised(phi)
    rate = -complex_frequencies(forces, stiffness).imag.min()
    assert rate > 0
    # From this amplitude on, the noise adds little.
    start = {"position": {"x": 0.0, "y": 100.0}, "momentum": 0.0}
    ensemble = linear_ensemble(forces, 256, duration=1.5 / rate + 6e3, dt=1, initial=start)
    energy = (ensemble.position**2 + ensemble.momentum**2).sum("mode").mean("trajectory")
    late = energy.sel(t=slice(6e3, None))
    assert np.polyfit(late.t, np.log(late), 1)[0] / 2 == pytest.approx(rate, rel=0.03)


@pytest.mark.parametrize("noise", ["filter", "ou"])
def test_the_sampled_cross_correlation_has_the_exact_antisymmetric_part(noise):
    forces, _ = linearised(-0.2)
    times = np.arange(0, 25, 2.0)
    exact = forces.correlation.sel(x=0, y=0).interp(t=times, method="cubic").values
    settings = {"duration": 1e4, "dt": 0.25, "interval": 2, "record_force": True}
    embedding = nx.decompose(forces, noise=noise, tolerance=0.01)
    still = embedding.assign(mode_mass=embedding.mode_mass * 1e6)
    force = nx.propagate(still, 144, **settings).stochastic_force.values.astype(float)
    count = force.shape[1] - len(times)
    sampled = np.stack(
        [
            np.einsum("nti,ntj->nij", force[:, lag : lag + count], force[:, :count]) / count
            for lag in range(len(times))
        ],
        axis=1,
    )
    # D(0) holds the spectrum's far tail, which the fit is free to miss.
    np.testing.assert_allclose(sampled.mean(axis=0)[1:], exact[1:], atol=0.02 * exact.max())
    odd, exact_odd = (d[..., 0, 1] - d[..., 1, 0] for d in (sampled, exact))
    assert np.abs(exact_odd).max() > 30 * odd.std(axis=0).max() / np.sqrt(len(odd))
    np.testing.assert_allclose(odd.mean(axis=0), exact_odd, atol=0.1 * np.abs(exact_odd).max())
