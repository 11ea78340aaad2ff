from functools import reduce

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from synthetic import OMEGA, end, ensemble_of, oscillators

import nmefld_xr as nx
from nmefld_xr.analysis.correlation._lagged import LaggedSums
from nmefld_xr.schema import Status

pytestmark = pytest.mark.filterwarnings("error")


def within_errors(result, name, exact):
    """Whether all of many values agree, with a chance of 1e-3 to fail if they are right."""
    scores = ((result[name] - exact) / result[f"{name}_error"]).values
    return abs(scores).max() < stats.norm.isf(5e-4 / scores.size)


@given(st.lists(st.integers(1, 12), min_size=1, max_size=6), st.integers(2, 15), st.booleans())
def test_lagged_sums_join_across_any_seams(lengths, lags, from_the_end):
    y = np.random.default_rng(0).normal(size=(2, 3, sum(lengths)))
    parts = [LaggedSums.of(part, lags) for part in np.split(y, np.cumsum(lengths)[:-1], axis=-1)]
    joined = reduce(lambda a, b: b + a, parts[::-1]) if from_the_end else sum(parts[1:], parts[0])
    n = y.shape[-1]
    direct = [(y[..., lag:] * y[..., : n - lag]).sum(axis=-1) for lag in range(min(lags, n))]
    np.testing.assert_allclose(joined.products, np.stack(direct, axis=-1), atol=1e-12)
    np.testing.assert_array_equal(joined.head, y[..., :lags])
    np.testing.assert_array_equal(joined.tail, y[..., -lags:])


@pytest.mark.parametrize("first", [0, 1900, 2100])
def test_the_autocorrelation_equals_the_direct_formula_despite_a_large_mean(first):
    ensemble = oscillators(260, 2300, 1e3)
    ensemble["position"] += 1000
    result = nx.autocorrelation(ensemble, start=100 * first, max_lag=500).compute()
    y = ensemble.position.values[:, first:].astype(float)
    y -= y.mean()
    each = np.array([(y[:, lag:] * y[:, : y.shape[1] - lag]).mean(axis=1) for lag in range(6)])
    expected = each.mean(axis=1) + stats.sem(y.mean(axis=1)) ** 2
    np.testing.assert_allclose(result.autocorrelation, expected, rtol=1e-7)
    np.testing.assert_allclose(result.autocorrelation_error, stats.sem(each, axis=1), rtol=1e-5)


@pytest.mark.parametrize("of", ["position", "excitation"])
def test_the_autocorrelation_of_a_damped_oscillator(of):
    ensemble = oscillators(400, 1000, 1e3, interval=30.0, modes=2)
    result = nx.autocorrelation(ensemble, of, start=0, max_lag=3e3).compute()
    decay = np.exp(-result.lag / 2e3)
    exact = 2 * decay * np.cos(OMEGA * result.lag) if of == "position" else (2 * decay) ** 2
    assert result.autocorrelation.dims == ("lag", "mode")
    assert within_errors(result, "autocorrelation", exact)


def test_the_spectrum_of_a_damped_oscillator():
    ensemble = oscillators(300, 4500, 20.0, interval=20.0)
    result = nx.power_spectrum(ensemble, start=0, max_lag=4e3).compute()
    r, angle = np.exp(-0.5), result.omega * 20
    lines = [(1 - r**2) / (1 - 2 * r * np.cos(angle + s * OMEGA * 20) + r**2) for s in (-1, 1)]
    assert within_errors(result, "power_spectrum", 20 * sum(lines))
    variance = nx.autocorrelation(ensemble, start=0, max_lag=20).autocorrelation[0]
    assert result.power_spectrum.integrate("omega") / np.pi == pytest.approx(float(variance))


def test_an_unresolved_line_has_the_stated_width():
    ensemble = oscillators(16, 2000, 1e9, interval=20.0)
    spectrum = nx.power_spectrum(ensemble, start=0, max_lag=2e3).power_spectrum.compute()
    fine = spectrum.interp(omega=np.linspace(0.02, 0.04, 2001), method="cubic")
    assert np.ptp(fine.omega[fine > fine.max() / 2].values) == pytest.approx(8 / 2e3, rel=0.05)


def test_the_current_noise_of_a_current_that_follows_x_squared():
    # ⟨δx²(t) δx²(0)⟩ = 2 ⟨x(t) x(0)⟩² = 4 e^{−t/τ} (1 + cos 2Ωt)
    tau, interval = 800.0, 40.0
    ensemble = oscillators(300, 4000, tau, interval=interval)
    result = nx.current_noise(ensemble, start=0, max_lag=12 * tau).compute()
    t = interval * np.arange(-999, 1000)
    exact = interval * np.sum(4 * np.exp(-abs(t) / tau) * (1 + np.cos(2 * OMEGA * t)))
    assert within_errors(result, "zero_frequency_noise", exact)
    assert result.decayed.all()
    line = result.current_noise.sel(lead="L", omega=slice(0.01, None)).idxmax()
    assert line == pytest.approx(2 * OMEGA, abs=float(result.omega[1]))
    with pytest.warns(nx.ConvergenceWarning, match="has not decayed"):
        assert not nx.current_noise(ensemble, max_lag=tau).decayed.values.any()


def test_a_line_above_the_highest_frequency_is_reported():
    with pytest.warns(nx.ConvergenceWarning, match="false frequency.*below 52.4"):
        nx.current_noise(oscillators(4, 40))


def test_the_histogram_of_the_energy_is_exponential():
    edges = np.array([0, 0.5, 1, 2, 4, 6.0])
    result = nx.histogram(oscillators(300, 2200, 1e3), "excitation", bins=edges, start=0).compute()
    assert within_errors(result, "density", -np.diff(np.exp(-edges / 2)) / np.diff(edges))
    assert (result.density * np.diff(edges)).sum() + result.outside_bins == pytest.approx(1)


@pytest.mark.parametrize("boundary", ["closed", "periodic", "mirror"])
def test_the_histogram_of_positions_equals_numpys(boundary):
    ensemble = oscillators(20, 200, grid=np.linspace(0, 2, 9), boundary=boundary)
    end(ensemble, 0, 150, Status.LEFT_GRID)
    with pytest.warns(nx.ConvergenceWarning, match="1 left the grid"):
        result = nx.histogram(ensemble, bins=5).compute()
    x = ensemble.position.values[1:, 100:].astype(float)
    x = {"closed": x, "periodic": x % 2, "mirror": abs((x + 2) % 4 - 2)}[boundary]
    counts, _ = np.histogram(x, bins=5, range=(0, 2))
    np.testing.assert_allclose(result.density, counts / x.size / 0.4)
    assert result.outside_bins == pytest.approx(1 - counts.sum() / x.size)


def test_observables_carry_the_first_correction():
    def response(x):
        return (1 + x[..., None, :]) * np.array([[1.0, 2.0], [3.0, 4.0]])

    ensemble = oscillators(260, 20, modes=2, current_response=response)
    along = nx.electronic_observables(ensemble).compute()
    x, v = ensemble.position.values.astype(float), OMEGA * ensemble.momentum.values.astype(float)
    correction = np.einsum("...lm,...m->...l", response(x), v)
    np.testing.assert_allclose(along.current_correction, correction, atol=1e-11)
    np.testing.assert_allclose(along.current, x[..., :1] ** 2 * [1, -1] + correction, atol=1e-11)
    recorded = ensemble.drop_dims(["a", "b"]).assign(
        sampled_current=along.current,
        sampled_population=along.population,
        sampled_potential=(("trajectory", "t"), OMEGA * (x**2).sum(axis=-1) / 2),
    )
    names = ["current", "current_error", "population", "excitation"]
    xr.testing.assert_allclose(nx.steady_state(recorded)[names], nx.steady_state(ensemble)[names])


def test_the_correction_changes_sign_in_a_mirror_image():
    z = np.array([0.5 + 1j, -0.5 - 1j, -0.5 + 1j]).reshape(3, 1, 1)
    ensemble = ensemble_of(
        z,
        grid=np.linspace(0, np.pi, 60),
        boundary="mirror",
        population_response=lambda x: np.sin(x)[..., None],
    )
    correction = nx.electronic_observables(ensemble).population_correction.values.ravel()
    np.testing.assert_allclose(correction, np.sin(z.real.ravel()) * OMEGA * z.imag.ravel(), 1e-6)


def rotating_noise(trajectories=2000):
    """Two modes driven by the real and imaginary parts of one complex process, scaled by x."""
    ensemble = oscillators(trajectories, 400, 1e9, modes=2, interval=10.0, level=0.1)
    z = oscillators(trajectories, 400, 20.0, interval=10.0, level=1.0, seed=1)
    scale = 1 + ensemble.position.isel(t=0, mode=0, drop=True) ** 2
    force = np.sqrt(scale) * xr.concat([z.position, z.momentum], "mode")
    ensemble["stochastic_force"] = force.assign_attrs(units="eV")
    weight = (1 + ensemble.a**2 + 0 * ensemble.b) * xr.DataArray(
        [[[1, 1j], [-1j, 1]]], dims=("noise_pole", "mode", "mode_other")
    )
    rate = xr.full_like(weight.isel(mode=0, mode_other=0), 1 / 40 + 1j * OMEGA)
    noise = {"noise_weight": weight.drop_attrs(), "noise_rate": rate.drop_attrs()}
    return ensemble.assign(noise), float(scale.mean())


def test_the_force_correlation_has_its_antisymmetric_part():
    ensemble, scale = rotating_noise()
    result = nx.force_correlation(ensemble, max_lag=100).compute()
    exact = scale * np.exp(-result.lag / 40) * np.sin(OMEGA * result.lag)
    target = result.target_correlation
    np.testing.assert_allclose(target.sel(mode="a", mode_other="b"), exact, atol=1e-6)
    np.testing.assert_allclose(target.sel(mode="b", mode_other="a"), -exact, atol=1e-6)
    assert within_errors(result, "sampled_correlation", target)
    f = ensemble.stochastic_force.astype(float)
    f = (f - f.mean("t")).transpose("trajectory", "t", "mode").values
    direct = np.einsum("kti,kj->tij", f[:, :11], f[:, 0]) / len(f)
    np.testing.assert_allclose(result.sampled_correlation, direct, atol=1e-12)


def test_the_exact_target_is_taken_at_the_ensembles_sweep_points():
    ensemble = oscillators(5, 30, interval=1.0, sweep={"phi": [0.4, 0.0]})
    ensemble["stochastic_force"] = ensemble.momentum.assign_attrs(units="eV")
    forces = xr.Dataset(coords={"phi": [0.0, 0.2, 0.4], "x": ensemble.x, "t": np.arange(0, 21, 4)})
    forces["correlation"] = (1 + forces.phi) * forces.x**2 * (1 - forces.t / 20) ** 2
    forces.correlation.attrs.clear()
    result = nx.force_correlation(ensemble, forces)
    start = (ensemble.position.isel(t=0, drop=True).astype(float) ** 2).mean("trajectory")
    exact = (1 + ensemble.phi) * start * (1 - result.lag / 20) ** 2
    np.testing.assert_allclose(result.target_correlation, exact, atol=1e-12)
    assert result.lag[-1] == 20
    assert "target_correlation" not in nx.force_correlation(ensemble)
    with pytest.raises(nx.InputError, match="differ in phi"):
        nx.force_correlation(ensemble, forces.sel(phi=0.0))
    with pytest.raises(nx.InputError, match="max_lag must not exceed"):
        nx.force_correlation(ensemble, forces, max_lag=25)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda e: nx.autocorrelation(e, "postion"), "Did you mean 'position'"),
        (lambda e: nx.autocorrelation(e, max_lag=1e9), "max_lag must be"),
        (lambda e: nx.autocorrelation(e, max_lag=-1), "max_lag must be"),
        (lambda e: nx.autocorrelation(e, start=1e9), "start must be"),
        (lambda e: nx.power_spectrum(e.isel(t=[0, 1, 2, 5, 6]), start=0), "evenly spaced"),
        (lambda e: nx.histogram(e, "momentum"), "Give the edges"),
        (lambda e: nx.histogram(e, bins=[1, 0]), "bins must be"),
        (lambda e: nx.histogram(e, bins=0), "bins must be"),
        (lambda e: nx.power_spectrum(e, "full_current"), "Unknown quantity"),
        (lambda e: nx.force_correlation(e), "record_force=True"),
        (lambda e: nx.current_noise(e.drop_vars("current")), "has no current"),
        (lambda e: nx.electronic_observables(e.drop_vars(["current", "population"])), "has no"),
    ],
)
def test_bad_input_is_refused_at_once(call, message):
    with pytest.raises(nx.InputError, match=message):
        call(oscillators(4, 20))
