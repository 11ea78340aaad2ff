import numpy as np
import pytest
import xarray as xr
from scipy.integrate import quad
from scipy.optimize import brentq
from synthetic import oscillators

import nmefld_xr as nx
from nmefld_xr.schema import Status


def passages(times, duration):
    """Ensembles along the dimension `run` with the given first-passage times."""
    dims = ("run", "trajectory")
    status = np.where(times < duration, Status.STOPPED_ABOVE, Status.COMPLETED).astype("int8")
    variables = {"status": (dims, status), "final_time": (dims, np.minimum(times, duration))}
    return xr.Dataset(variables, {"t": np.linspace(0, duration, 5), "run": range(len(times))})


def test_censored_times_give_the_rate_and_an_honest_error():
    times = 2 + np.random.default_rng(1).exponential(10, (100, 400))
    result = nx.escape_rate(passages(times, 8.0), start=2).compute()
    score = (result.escape_rate - 0.1) / result.escape_rate_error
    assert abs(score.mean()) < 4 / np.sqrt(100)
    assert abs(score.std() - 1) < 4 / np.sqrt(200)
    assert result.exponential.mean() > 0.97
    np.testing.assert_allclose(result.survival, (times[..., None] > result.t.values).mean(axis=1))
    half = result.sel(t=8)
    np.testing.assert_allclose(half.survival_error, np.sqrt(0.549 * 0.451 / 400), rtol=0.03)


def test_a_changing_rate_and_no_escape_are_flagged():
    times = 2 + np.random.default_rng(1).exponential(10, (1, 2000))
    with pytest.warns(nx.ConvergenceWarning, match="rises with time"):
        assert not nx.escape_rate(passages(times, 8.0)).compute().exponential
    with pytest.warns(nx.ConvergenceWarning, match="No trajectory"):
        none = nx.escape_rate(passages(times, 2.0)).compute()
    assert (none.escape_rate, none.escape_rate_error) == (0, 1 / 4000)
    with pytest.raises(nx.InputError, match="start"):
        nx.escape_rate(passages(times, 2.0), start="1 ps")


def test_failed_trajectories_count_until_they_fail():
    rng = np.random.default_rng(2)
    escape, failure = rng.exponential(10, (2, 1, 4000))
    ensemble = passages(np.minimum(escape, failure), 20.0)
    ensemble["status"].values[(failure < escape) & (failure < 20)] = Status.LEFT_GRID
    with pytest.warns(nx.ConvergenceWarning, match="left the grid"):
        result = nx.escape_rate(ensemble).compute()
    assert abs(result.escape_rate - 0.1) < 4 * result.escape_rate_error
    assert (abs(result.survival - np.exp(-result.t / 10)) < 4 * result.survival_error).all()


@pytest.mark.parametrize("start", [2.0, 20.0])
def test_lifetime_with_an_honest_error(start):
    sweep = {"run": np.arange(16)}
    ensemble = oscillators(64, 400, 2e3, start=start, sweep=sweep, grid=np.linspace(-30, 30, 31))
    result = nx.vibrational_lifetime(ensemble).compute()
    score = (result.lifetime - 2e3) / result.lifetime_error
    assert abs(score.mean()) < 4 / np.sqrt(16)
    assert abs(score.std() - 1) < 4 / np.sqrt(32)
    assert result.exponential.all()


def test_lifetime_of_each_mode_and_one_that_is_not_resolved():
    result = nx.vibrational_lifetime(oscillators(64, 2500, 2e3, modes=2)).compute()
    assert result.lifetime.dims == ("mode",)
    assert (abs(result.lifetime - 2e3) < 4 * result.lifetime_error).all()
    with pytest.warns(nx.ConvergenceWarning, match="do not resolve"):
        assert np.isnan(nx.vibrational_lifetime(oscillators(64, 400, 5.0)).lifetime.values)


def test_lifetime_in_a_well_that_the_electrons_displace():
    x = np.linspace(-6, 14, 41)
    data = {"x": x, "friction": 0.01, "potential": 0.05 * x**2, "adiabatic_force": 0.4 + 0 * x}
    white = nx.markovian(nx.read_forces(data, mass=10.0, temperature=0.025))
    start = {"position": 5.0, "momentum": 0.0}
    result = nx.vibrational_lifetime(
        nx.propagate(white, 1024, initial=start, duration=5e4)
    ).compute()
    assert abs(result.lifetime - 1000) < 4 * result.lifetime_error < 100


def transmission(barrier, strength, memory, count=20000, dt=0.05):
    """The exact transmission factor and its error, by reactive flux in units of ω_b and k_BT."""
    rng = np.random.default_rng(0)
    v, z = (np.outer([1, -1], each) for each in (rng.rayleigh(size=count), rng.normal(size=count)))
    x, coupling, decay = 0 * v, np.sqrt(strength / memory), np.exp(-dt / memory)
    for _ in range(round(20 / dt)):
        x += v * dt / 2
        force = x - x**3 / (4 * barrier)
        v += (force + coupling * z) * dt / 2
        z = decay * z - (1 + decay) * coupling * v * dt / 2
        z += np.sqrt(1 - decay**2) * rng.normal(size=z.shape)
        v += (force + coupling * z) * dt / 2
        x += v * dt / 2
    crossed = [1, -1] @ (x > 0)
    return crossed.mean(), crossed.std() / np.sqrt(count)


@pytest.mark.parametrize("trajectories", [768, pytest.param(8192, marks=pytest.mark.long)])
def test_grote_hynes(trajectories):
    """Escape over a quartic barrier of 7 k_BT, with the memory γ(t) = (γ/τ) e^{−t/τ} and m = 1.

    The reactive frequency solves λ² + λ γ / (1 + λτ) = ω_b², and the rate is λ/ω_b times that of
    transition-state theory. The theory leaves out terms of the order k_BT over the barrier,
    which the reactive flux keeps.
    """
    kT, unstable, barrier = 0.025, 0.01, 7
    strength, memory, half = 4 * unstable, 1.5 / unstable, np.sqrt(4 * barrier * kT) / unstable
    x, omega = np.linspace(-1.8 * half, 1.2 * half, 61), np.linspace(0, 0.6, 201) ** 2
    forces = nx.read_forces(
        strength / (1 + (omega * memory) ** 2),
        x=x,
        omega=omega,
        potential=nx.double_well(barrier * kT, 2 * half),
        noise="classical",
        mass=1.0,
        temperature=kT,
    )
    well = quad(lambda y: np.exp(-barrier * ((y / half) ** 2 - 1) ** 2), -2 * half, 0)[0]
    transition_state = np.sqrt(kT / (2 * np.pi)) * np.exp(-barrier) / well

    def theory(tau):
        root = brentq(lambda s: s**2 + s * strength / (1 + s * tau) - unstable**2, 0, unstable)
        return transition_state * root / unstable

    run = {"initial": {"position": -half, "momentum": 0.0}, "stop": (None, half)}
    ensemble = nx.propagate(nx.decompose(forces), trajectories, duration=2e6, interval=2e4, **run)
    result = nx.escape_rate(ensemble, start=1e4).compute()
    rate, error = result.escape_rate.item(), result.escape_rate_error.item()
    print(f"rate / Grote-Hynes: {rate / theory(memory):.3f} ± {error / theory(memory):.3f}")
    print(f"rate / Kramers: {rate / theory(0):.3f}")
    exact, scatter = np.multiply(transmission(barrier, 4, 1.5), transition_state)
    print(f"exact / Grote-Hynes: {exact / theory(memory):.3f} ± {scatter / theory(memory):.3f}")
    assert result.exponential
    assert abs(rate - exact) < 4 * np.hypot(error, scatter)
    assert abs(rate - theory(memory)) < 3 * error + theory(memory) / (2 * barrier)
    assert abs(rate - theory(memory)) < abs(rate - theory(0))


@pytest.mark.filterwarnings("ignore::nmefld_xr.ConvergenceWarning")
@pytest.mark.parametrize("stage", [nx.outcomes, nx.escape_rate, nx.energy_loss])
def test_an_ensemble_cut_in_time_gives_what_a_shorter_run_gives(stage):
    well = {"x": np.linspace(-30, 30, 13), "potential": nx.harmonic(0.03), "noise": "classical"}
    white = nx.markovian(nx.read_forces(0.3, mass=1 / 0.03, temperature=0.025, **well))
    options = {"stop": (-9, 2.5), "dt": 2, "interval": 100, "seed": 1}
    long, short = (nx.propagate(white, 64, duration=end, **options) for end in (2e4, 2e3))
    cut, right = stage(long.sel(t=slice(2e3))).compute(), stage(short).compute()
    assert 0 < nx.outcomes(short).sticking < 1
    assert cut.doubt == right.doubt
    for name in right.drop_vars("doubt").data_vars:
        np.testing.assert_allclose(cut[name], right[name], rtol=1e-6)
