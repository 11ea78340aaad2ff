import dask
import numpy as np
import pytest
import xarray as xr
from data import reference
from hypothesis import given
from hypothesis import strategies as st
from linear import OMEGA, embedding
from scipy.integrate import solve_ivp
from scipy.special import j0

import nmefld_xr as nx
from nmefld_xr.balance._energy_balance import survey
from nmefld_xr.balance.orbits._diffusion import Diffusion


def white(friction=0.002, noise=1e-4, **options):
    variables = {"markovian_friction": [[friction]], "markovian_noise": [[noise]]}
    return embedding(variables, **options)


def shaped(dataset, name, values):
    return dataset.assign({name: dataset[name].copy(data=values)})


@pytest.fixture(scope="module")
def markovian():
    table = reference("steady_state").set_index(["delta", "phi"]).to_xarray()
    model = nx.donor_acceptor(delta=table.delta.values, phi=table.phi.values)
    return nx.markovian(nx.electronic_forces(model, omega=[0.0])).compute(), table.markovian


def test_markovian_steady_states_match_the_reference(markovian):
    dataset, expected = markovian
    balance = nx.energy_balance(dataset).compute()
    np.testing.assert_allclose(balance.excitation, expected, rtol=1e-3)
    assert balance.reliable.all()
    runaway = balance.sel(delta=-0.1, phi=0.7)
    assert runaway.metastable
    assert runaway.first_well_excitation < 3
    assert runaway.second_well_amplitude == pytest.approx(np.sqrt(2 * 302), rel=0.05)
    assert not balance.metastable.sel(phi=slice(0.5)).any()


@pytest.mark.parametrize(("delta", "phi"), [(0.1, 0.4), (-0.1, 0.7)])
def test_markovian_curves_match_the_reference(markovian, delta, phi):
    rows = reference("energy_balance").query("delta == @delta and phi == @phi")
    point = markovian[0].sel(delta=delta, phi=phi)
    balance = nx.energy_balance(point, amplitude=rows.amplitude.to_numpy()).compute()
    for name in ("friction", "noise"):
        expected = rows[f"markovian_{name}"]
        peak = expected.abs().max()
        np.testing.assert_allclose(balance[f"effective_{name}"], expected, atol=2e-3 * peak)


@given(st.floats(1e-4, 0.05), st.floats(0.003, 0.3))
def test_a_constant_friction_gives_the_boltzmann_distribution(friction, kT):
    amplitude = np.sqrt(kT / OMEGA) * np.array([0.0, 0.5, 1.0, 3.0])
    balance = nx.energy_balance(white(friction, 2 * kT * friction), amplitude=amplitude).compute()
    density = OMEGA * amplitude / kT * np.exp(-OMEGA * amplitude**2 / (2 * kT))
    np.testing.assert_allclose(balance.amplitude_distribution, density, rtol=1e-3)
    assert balance.excitation == pytest.approx(kT / OMEGA, rel=1e-4)
    assert balance.relaxation_time == pytest.approx(1 / (OMEGA * friction), rel=1e-3)
    assert balance.largest_amplitude == pytest.approx(np.sqrt(2 * kT * np.log(1e8) / OMEGA), 1e-3)
    assert balance.reliable
    assert np.isnan(balance.second_well_amplitude)
    assert np.isinf(balance.escape_time)


def lorentzians(weight, rate):
    """∫₀^∞ Re(weight e^{−rate t}) e^{−iΩt} dt."""
    return (weight / (rate + 1j * OMEGA) + np.conj(weight) / (np.conj(rate) + 1j * OMEGA)) / 2


WEIGHT, RATE = 3e-4 - 1e-4j, 0.05 + 0.04j
FRICTIONS = {
    "poles": {"friction_weight": [[[WEIGHT]], [[0]]], "friction_rate": [RATE, 1]},
    "states": {
        "memory_drift": [[-RATE.real, RATE.imag, 0], [-RATE.imag, -RATE.real, 0], [0, 0, -1]],
        "memory_input": [[WEIGHT.real], [WEIGHT.imag], [0]],
        "memory_output": [[1.0, 0, 0]],
    },
}
NOISES = {
    "ou": (
        {"noise_weight": [[[1e-5]]], "noise_rate": [RATE]},
        2 * lorentzians(1e-5, RATE).real,
    ),
    "filter": (
        {"filter_weight": [[[3 * WEIGHT]]], "filter_rate": [RATE]},
        abs(lorentzians(3 * WEIGHT, RATE)) ** 2,
    ),
}


@pytest.mark.parametrize("friction", FRICTIONS)
@pytest.mark.parametrize("noise", NOISES)
def test_constant_poles_act_through_their_spectra_at_the_frequency(friction, noise):
    variables, expected = NOISES[noise]
    dataset = embedding(FRICTIONS[friction] | variables | {"markovian_friction": [[1e-3]]})
    balance = nx.energy_balance(dataset).compute()
    np.testing.assert_allclose(
        balance.effective_friction, lorentzians(WEIGHT, RATE).real + 1e-3, rtol=1e-4
    )
    np.testing.assert_allclose(balance.effective_noise, expected, rtol=1e-4)


@pytest.mark.filterwarnings("ignore:.*cut off")
def test_moving_poles_match_the_integrated_moments():
    """The work's variance from its forward equations, which do not use the adjoint."""
    amplitude, period = 8.0, 2 * np.pi / OMEGA

    def pole(x):
        return 1e-5 * (2 + np.tanh(x / 4)), 0.06 + 0.003 * x + 0.004j * x

    def derivative(t, state):
        u, variance, shared, _, _ = state
        weight, rate = pole(amplitude * np.cos(OMEGA * t))
        v = -amplitude * OMEGA * np.sin(OMEGA * t)
        return [
            -rate * u + weight * v,
            -2 * rate.real * (variance - weight),
            -rate * shared + variance * v,
            u * v,
            2 * shared * v,
        ]

    times = np.array([3, 4]) * period
    solution = solve_ivp(
        derivative, (0, times[1]), np.zeros(5, complex), t_eval=times, rtol=1e-9, atol=1e-14
    )
    expected = np.diff(solution.y[3:].real)[:, 0] / period / (amplitude**2 * OMEGA**2 / 2)

    names = ("friction_weight", "friction_rate", "noise_weight", "noise_rate")
    dataset = embedding(dict(zip(names, [[[[0.0]]], [0j]] * 2, strict=True)), extent=10, points=81)
    for name, values in zip(names, pole(dataset.x.values[:, None]) * 2, strict=True):
        dataset = shaped(dataset, name, values)
    balance = nx.energy_balance(dataset, amplitude=amplitude).compute().squeeze("amplitude")
    np.testing.assert_allclose(
        [balance.effective_friction, balance.effective_noise], expected, 1e-3
    )


def test_the_escape_time_matches_a_random_walk_in_energy():
    edges = np.linspace(0, 3, 1201)
    friction = 1e-3 * (1 - 1.3 * np.exp(-((edges - 1.2) ** 2) / 0.4))
    noise, mass = np.full_like(edges, 1.5e-4), 1 / OMEGA
    diffusion = Diffusion.of(edges[::20], friction[::20], noise[::20], mass)
    top, _ = diffusion.barrier
    bottom = top + diffusion.exponent[top:].argmin()

    step, cells = edges[1], int(diffusion.energy[bottom] / edges[1])
    hop, bias = edges * noise / (2 * mass * step**2), np.exp(friction / noise * step)
    up, down = (hop / bias)[1 : cells + 1], (hop * bias)[:cells]
    generator = np.diag(up[:-1], 1) + np.diag(down[1:], -1) - np.diag(up + down)
    expected = np.linalg.solve(generator, -np.ones(cells))[0]
    assert diffusion.passage_time(bottom) == pytest.approx(expected, rel=0.01)


def test_sharp_features_get_more_orbits():
    """γ = γ₀ (1 + b cos kx) averages to γ₀ (1 + 2b J₁(kA)/kA) over a cycle."""
    dataset = white(noise=2e-4, extent=40.0, points=601)
    dataset = shaped(dataset, "markovian_friction", 0.002 * (1 + 3 * np.cos(4 * dataset.x.values)))
    amplitude = np.linspace(0, 12, 4001)
    exponent = 20 * OMEGA * (amplitude**2 / 2 + 6 / 16 * (1 - j0(4 * amplitude)))
    expected = np.average(amplitude**2 / 2, weights=amplitude * np.exp(-exponent))
    balance = nx.energy_balance(dataset).compute()
    assert balance.excitation == pytest.approx(expected, rel=0.005)
    assert balance.reliable


def test_a_constant_force_moves_the_orbits():
    dataset = shaped(white(), "adiabatic_force", np.full(9, 0.06))
    balance = nx.energy_balance(dataset).compute()
    assert balance.orbit_centre == pytest.approx(0.06 / OMEGA)
    assert balance.excitation == pytest.approx(0.025 / OMEGA + 2.0, rel=1e-4)


def test_a_well_on_a_mirror_equals_the_whole_well():
    whole = white(points=61)
    whole = shaped(whole, "markovian_friction", 0.002 * (2 + np.cos(np.pi * whole.x.values / 30)))
    half = whole.sel(x=slice(0, None))
    half = half.assign_coords(x=half.x.assign_attrs(boundary="mirror"))
    expected, found = (
        nx.energy_balance(each, amplitude=[1, 9]).compute() for each in (whole, half)
    )
    np.testing.assert_allclose(found.effective_friction, expected.effective_friction, rtol=1e-5)
    assert found.excitation == pytest.approx(float(expected.excitation), rel=1e-4)


UNSTABLE = {"memory_drift": [[0.01]], "memory_input": [[1e-4]], "memory_output": [[1.0]]}


@pytest.mark.parametrize(
    ("dataset", "message", "number"),
    [
        (white(0.5, 0.025), "damping is too strong", True),
        (white(extent=3.0), "cut off.*up to about 5.5", True),
        (white(-0.002), "not normalisable", False),
        (white(noise=0.0), "no noise", False),
        (embedding(UNSTABLE | {"markovian_noise": [[1e-4]]}), "no stable memory", False),
        (shaped(white(), "adiabatic_force", -0.02 * np.linspace(-30, 30, 9)), "off by 29%", True),
    ],
)
def test_a_doubtful_balance_is_flagged(dataset, message, number):
    with pytest.warns(nx.ConvergenceWarning, match=message):
        balance = nx.energy_balance(dataset).compute()
    assert not balance.reliable
    assert np.isfinite(balance.excitation) == number


@pytest.mark.filterwarnings("error")
def test_a_survey_is_quiet_and_skips_several_modes():
    assert survey(white(extent=3.0)).compute().cut_off
    assert survey(embedding({}, stiffness=np.eye(2))) is None


def test_nothing_is_computed_until_asked_and_a_selection_agrees():
    def refuse(*_, **__):
        raise AssertionError("computed")

    model = nx.donor_acceptor(delta=0.1, phi=[0.0, 0.4])
    with dask.config.set(scheduler=refuse):
        dataset = nx.markovian(nx.electronic_forces(model))
        balances = nx.energy_balance(dataset), nx.energy_balance(model)
    alone = nx.energy_balance(dataset.sel(phi=0.4))
    xr.testing.assert_identical(balances[0].sel(phi=0.4).compute(), alone.compute())


@pytest.mark.parametrize(
    ("system", "amplitude", "message"),
    [
        (white(), [2, 1], "amplitude"),
        (white(), [-1], "amplitude"),
        (white(), [np.nan], "amplitude"),
        (white(), [], "amplitude"),
        (white().isel(x=[4]), None, "more than one point"),
        (embedding({}), None, "decompose"),
        ("run.zarr", None, "a model or an embedding"),
        (nx.two_mode_junction(), None, "one mode"),
    ],
)
def test_bad_input_is_refused(system, amplitude, message):
    with pytest.raises(nx.InputError, match=message):
        nx.energy_balance(system, amplitude=amplitude)
