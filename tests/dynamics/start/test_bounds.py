"""Anharmonic motion, stops, boundaries and beams, without noise."""

import linear
import numpy as np
import pytest
import xarray as xr
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

import nmefld_xr as nx
from nmefld_xr.schema import Status

MASS = 1 / linear.OMEGA
QUIET = {"markovian_friction": [[0.0]], "markovian_noise": [[0.0]]}


def surface(x, force, friction=lambda x: 0 * x, boundary="closed"):
    embedding = linear.embedding(QUIET, points=len(x)).assign_coords(x=x)
    embedding["bare_force"].values, embedding["markovian_friction"].values = force(x), friction(x)
    embedding["x"].attrs["boundary"] = boundary
    return embedding


def exact_path(force, friction, start, times):
    def change(_, y):
        return y[1] / MASS, force(y[0]) - friction(y[0]) * y[1] / MASS

    return solve_ivp(change, times[[0, -1]], start, t_eval=times, rtol=1e-10, atol=1e-12).y


@pytest.mark.parametrize(
    ("boundary", "x"),
    [
        ("closed", np.sinh(np.linspace(-3.5, 3.5, 301))),
        ("periodic", np.linspace(-np.pi, np.pi, 41)),
        ("mirror", np.linspace(0, np.pi, 21)),
    ],
)
@pytest.mark.parametrize("momentum", [2.6, -2.6])
def test_hopping_over_barriers_follows_the_differential_equation(boundary, x, momentum):
    def force(x):
        return -0.03 * np.sin(x)

    def friction(x):
        return 0.09 + 0.05 * np.cos(x)

    initial = {"position": 0.5, "momentum": momentum}
    embedding = surface(x, force, friction, boundary)
    ensemble = nx.propagate(embedding, 1, duration=1000, dt=0.1, initial=initial).compute()
    exact = exact_path(force, friction, [0.5, momentum], ensemble.t.values)
    assert np.abs(exact[0]).max() > 2 * np.pi
    np.testing.assert_allclose([ensemble.position[0], ensemble.momentum[0]], exact, atol=5e-3)


def test_first_passage_has_its_exact_time_and_momentum_and_nan_after_it():
    amplitude = np.array([0.5, 3.0, -4.0])
    initial = {"position": 0.0, "momentum": amplitude}
    ensemble = nx.propagate(
        linear.embedding(QUIET), 3, duration=100, dt=0.5, initial=initial, stop=(-2, 1)
    ).compute()
    assert list(ensemble.status) == [Status.COMPLETED, Status.STOPPED_ABOVE, Status.STOPPED_BELOW]
    assert list(ensemble.stop_mode) == [-1, 0, 0]
    phase = np.r_[3.0, np.arcsin([1 / 3, 2 / 4])]
    np.testing.assert_allclose(ensemble.final_time, phase / linear.OMEGA, atol=5e-3)
    np.testing.assert_allclose(ensemble.final_position, amplitude * np.sin(phase), atol=1e-4)
    np.testing.assert_allclose(ensemble.final_momentum, amplitude * np.cos(phase), atol=5e-4)
    np.testing.assert_array_equal(ensemble.position.isnull().T, ensemble.t > ensemble.final_time)


@pytest.mark.parametrize(
    ("boundary", "status"), [("closed", Status.LEFT_GRID), ("open", Status.STOPPED_BELOW)]
)
def test_leaving_the_grid_is_flagged_and_never_clamped(boundary, status):
    embedding = surface(np.linspace(0, 10, 11), np.zeros_like, boundary=boundary)
    beam = nx.Beam(position=9.0, energy=[0.06, "240 meV"])
    ensemble = nx.propagate(embedding, 2, initial=beam).compute()
    assert (ensemble.status == status).all()
    speed = np.sqrt(2 * ensemble.beam_energy / MASS).broadcast_like(ensemble.final_time)
    xr.testing.assert_allclose(ensemble.final_time, 9 / speed)
    assert ensemble.position.isel(t=-1).isnull().all()


def test_a_sampled_start_beyond_the_grid_is_flagged():
    ensemble = nx.propagate(linear.embedding(QUIET, extent=0.5), 64, duration=1).compute()
    outside = abs(ensemble.final_position) > 0.5
    assert 10 < outside.sum() < 54
    assert (ensemble.status[outside] == Status.LEFT_GRID).all()
    assert (ensemble.final_time[outside] == 0).all()


@pytest.mark.parametrize("boundary", ["periodic", "open"])
def test_a_blow_up_counts_as_an_overflow_and_not_as_an_outcome(boundary):
    strength = 1e6 if boundary == "open" else 0.0
    x = np.linspace(-1, 1, 9)
    embedding = surface(x, lambda x: 0 * x, lambda x: 0 * x - 1.0, boundary)
    # The default step would follow this stiff force, unless it is lazy.
    embedding["adiabatic_force"].values = -strength * x
    embedding["adiabatic_force"] = embedding["adiabatic_force"].chunk()
    ensemble = nx.propagate(embedding, 1, duration=1e5, initial={"position": 0.1, "momentum": 1})
    assert ensemble.status.values[0] == Status.OVERFLOWED


def test_a_beam_starts_its_other_mode_on_the_morse_level_with_a_random_phase():
    depth, steepness, level = 1.0, 0.1225, 5
    zero = np.zeros((2, 2))
    embedding = linear.embedding(
        {"markovian_friction": zero, "markovian_noise": zero},
        stiffness=0.03 * np.eye(2),
        points=101,
        extent=10,
    )

    def morse(x):
        return depth * (1 - np.exp(-steepness * x)) ** 2

    embedding["bare_force"][..., 0] = -np.imag(morse(embedding.q0.values + 1e-9j))[:, None] / 1e-9
    beam = nx.Beam(position=8, energy=0.5, mode="q1", level=level)
    start = nx.propagate(embedding, 4000, duration=1, initial=beam).isel(t=0).compute()
    x, p = start.position.sel(mode="q0"), start.momentum.sel(mode="q0")
    harmonic = steepness * np.sqrt(2 * depth / MASS) * (level + 0.5)
    energy = harmonic - harmonic**2 / (4 * depth)
    np.testing.assert_allclose(p**2 / (2 * MASS) + morse(x), energy, rtol=1e-5)
    np.testing.assert_allclose(start.momentum.sel(mode="q1"), -np.sqrt(MASS), rtol=1e-6)
    # Over a period, the momentum and the force both average to zero.
    for values in (p, np.exp(-steepness * x) - np.exp(-2 * steepness * x)):
        assert abs(values.mean()) < 4.5 * values.std() / np.sqrt(4000)


def test_the_energy_of_a_coarse_table_is_conserved():
    x = np.linspace(-3, 3, 7)
    spline = CubicSpline(x, 0.05 * (1 - np.exp(-(x**2))))
    embedding = surface(x, lambda x: -spline(x, 1))
    embedding["potential"].values = spline(x)
    run = nx.propagate(embedding, 1, duration=500, dt=0.1, initial={"position": 1, "momentum": 0})
    energy = spline(run.position.values) + run.momentum.values**2 / (2 * MASS)
    np.testing.assert_allclose(energy, spline(1), rtol=1e-3)
