from functools import cache

import dask.array
import data
import numpy as np
import pytest
import spectra
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from spectra import OMEGA, error, line

import nmefld_xr as nx
from nmefld_xr.embedding.fit._decompose import noise_embedding

pytestmark = pytest.mark.filterwarnings("error::nmefld_xr.errors.ConvergenceWarning")

QUICK = [(0.1, 0.0), (0.1, 0.4), (-0.1, 0.7), (0.0, 0.0), (0.0, 0.5)]
PAPER = [
    pytest.param(delta, phi, marks=() if (delta, phi) in QUICK else pytest.mark.long)
    for delta in (-0.1, 0.0, 0.1)
    for phi in np.arange(8) / 10
]


@cache
def junction(delta, phi, **parameters):
    forces = nx.electronic_forces(nx.donor_acceptor(delta=delta, phi=phi, **parameters))
    return forces.drop_dims("t").compute()


def simple():
    return spectra.forces(lambda x: line(0.1 + 0.2j), lambda x: 2 * line(0.1).real)


def used(weight):
    return int((abs(weight).max("x") > 0).sum())


def paper_errors(delta, phi, noise, forces=None):
    """Errors against exact forces at positions and frequencies that the fit has not seen."""
    forces = junction(delta, phi) if forces is None else forces
    x = np.union1d(forces.x, 0.55 * forces.x.values[1:] + 0.45 * forces.x.values[:-1])
    x, omega = x[x >= 0], np.union1d(np.arange(0, 2.2, 0.0037), [0.03, 3.0, 7.0])
    exact = nx.electronic_forces(nx.donor_acceptor(delta=delta, phi=phi), x=x, omega=omega)
    poles = nx.decompose(forces, noise=noise).compute()
    fitted, errors = nx.reconstruct(poles, x=x, omega=omega), {}
    for name in ("friction", "noise"):
        ours, true = (each[f"{name}_spectrum"].compute() for each in (fitted, exact))
        errors[name] = error(ours, true)
        ours, true = (each.sel(omega=0.03, x=slice(15)) for each in (ours, true))
        reference = abs(true).max() if true.min() < 0 else true
        errors[f"{name}_vibration"] = float((abs(ours - true) / reference).max())
    return poles, errors


@pytest.mark.parametrize("noise", [None, "filter"])
@pytest.mark.parametrize(("delta", "phi"), PAPER)
def test_the_papers_spectra_on_and_between_grid_points(delta, phi, noise):
    poles, errors = paper_errors(delta, phi, noise)
    for name, measured in errors.items():
        assert measured < (0.01 if "vibration" in name else 0.02), name
    for name in ("friction", "noise"):  # the stored errors cannot know what the grids have missed
        assert errors[name] == pytest.approx(float(poles[f"{name}_error"].max()), abs=0.004)
    assert (poles.friction_rate.real > 0).all()
    assert (poles["filter_rate" if noise else "noise_rate"].real > 0).all()
    if noise is None:
        assert poles.noise_weight.dtype == float
        assert (poles.noise_weight >= 0).all()


def test_a_finer_grid_resolves_a_friction_that_nearly_vanishes():
    model = nx.donor_acceptor(delta=0.0, phi=0.5)
    forces = nx.electronic_forces(model, x=np.arange(-20, 20.1, 0.5))
    assert paper_errors(0.0, 0.5, "filter", forces)[1]["friction_vibration"] < 0.01


def test_six_poles_are_smooth_and_keep_the_mirror_symmetry():
    poles = nx.decompose(junction(0.1, 0.4), friction_poles=6, noise_poles=30).compute()
    assert (poles.sizes["pole"], poles.sizes["noise_pole"]) == (6, 30)
    for name in ("friction_rate", "friction_weight", "noise_weight"):
        assert error(poles[name].values[::-1], poles[name]) < 1e-5
    rate = poles.friction_rate.values
    assert np.ptp(rate.real, axis=0).max() > 0.01
    assert np.max(abs(np.diff(rate, 2, axis=0)) / rate[1:-1].real) < 0.05
    shared = nx.decompose(junction(0.1, 0.4), friction_rates="shared").friction_rate.values
    assert (shared == shared[0]).all()


def test_kernels_in_time_match_the_exact_ones():
    forces = nx.electronic_forces(nx.donor_acceptor(delta=0.1, phi=0.4), x=np.arange(-8.0, 9))
    fitted = nx.reconstruct(nx.decompose(forces, noise="filter", tolerance=0.004), t=forces.t)
    assert error(fitted.friction, forces.friction) < 0.01
    assert error(fitted.correlation, forces.correlation) < 0.02


def test_filter_noise_holds_the_quantum_equilibrium_at_30_kelvin():
    forces, kT = junction(0.1, 0.0, kT="30 K"), 30 * 8.617333e-5
    poles = nx.decompose(forces, noise="filter").compute()
    there = nx.reconstruct(poles, omega=0.03).sel(x=slice(-5, 5))
    ratio = there.noise_spectrum / there.friction_spectrum
    np.testing.assert_allclose(ratio, 0.03 / np.tanh(0.015 / kT), rtol=0.005)
    late = nx.propagate(poles, 1024, seed=1, duration=6e5, interval=2e3).sel(t=slice(6e4, None))
    each = ((late.position**2 + late.momentum**2) / 2).mean("t").values
    assert 3 * each.std() / np.sqrt(len(each)) < 0.03 * 0.5
    assert each.mean() == pytest.approx(0.5 / np.tanh(0.015 / kT), rel=0.03)


def test_positive_lines_say_that_they_cannot_fit_30_kelvin():
    poles = nx.decompose(junction(0.1, 0.0, kT="30 K"), noise_poles=10)
    with pytest.warns(nx.ConvergenceWarning, match=r"noise fit.*% of its peak near x=.*'filter'"):
        assert poles.noise_error.max() > 0.02


@given(st.floats(0.02, 0.3), st.floats(0.05, 0.4), st.floats(-12, 6))
@settings(max_examples=12)
def test_one_exponential_is_recovered_at_any_magnitude(width, centre, decades):
    rate, scale = width + 1j * centre, 10**decades
    forces = spectra.forces(
        lambda x: scale * (1 + x**2) * line(rate), lambda x: scale * (7 + x) * 2 * line(rate).real
    )
    poles = nx.decompose(forces, friction_poles=1, noise_poles=1).isel(pole=0, noise_pole=0)
    poles = poles.compute()
    np.testing.assert_allclose(poles.friction_rate, rate, rtol=2e-3)
    np.testing.assert_allclose(poles.noise_rate, rate, rtol=2e-3)
    np.testing.assert_allclose(poles.friction_weight, scale * (1 + forces.x**2), rtol=5e-3)
    np.testing.assert_allclose(poles.noise_weight, scale * (7 + forces.x), rtol=5e-3)


def test_a_tighter_tolerance_takes_more_poles():
    fits = [
        nx.decompose(junction(0.0, 0.4), noise="filter", tolerance=each).compute()
        for each in (0.05, 0.002)
    ]
    assert used(fits[0].friction_weight) < used(fits[1].friction_weight)
    assert used(fits[0].filter_weight) < used(fits[1].filter_weight)
    assert max(fits[1].friction_error.max(), fits[1].noise_error.max()) < 0.002


def test_a_miss_between_grid_points_is_found():
    forces = spectra.forces(
        lambda x: line(0.1), lambda x: 2 * line(0.05 + (0.3 + 0.02 * x) * 1j).real, points=6
    )
    with pytest.warns(nx.ConvergenceWarning, match="misses between them"):
        poles = nx.decompose(forces, noise="filter").compute()
    on_nodes = nx.reconstruct(poles, omega=OMEGA).noise_spectrum
    assert error(on_nodes, forces.noise_spectrum) < 0.02 < poles.noise_error.max()


@pytest.mark.parametrize("noise", ["ou", "filter", "classical"])
@pytest.mark.parametrize("strength", [lambda x: 0.0, lambda x: max(x, 0) ** 4], ids=["all", "half"])
def test_forces_may_vanish(noise, strength):
    forces = spectra.forces(
        lambda x: strength(x) * line(0.1), lambda x: strength(x) * 0.05 * line(0.1).real, points=25
    )
    fitted = nx.reconstruct(nx.decompose(forces, noise=noise), omega=OMEGA).compute()
    for name in ("friction_spectrum", "noise_spectrum"):
        assert abs(fitted[name] - forces[name]).max() <= 0.02 * forces[name].max()


@pytest.mark.parametrize("noise", ["ou", "filter", "classical"])
@pytest.mark.parametrize("points", [[3], [3, 4, 5]])
def test_flat_spectra_on_few_positions(noise, points):
    omega = np.linspace(0.01, 1, 34)
    forces = spectra.forces(lambda x: 1 + 0 * omega, lambda x: 0.05 + 0 * omega, omega=omega)
    fitted = nx.reconstruct(nx.decompose(forces.isel(x=points), noise=noise), omega=omega).compute()
    np.testing.assert_allclose(fitted.friction_spectrum, 1, rtol=0.02)
    np.testing.assert_allclose(fitted.noise_spectrum, 0.05, rtol=0.02)


def test_a_sweep_is_lazy_and_each_point_stands_alone():
    def refuse(*_, **__):
        raise AssertionError("something was computed")

    forces = nx.electronic_forces(nx.donor_acceptor(delta=0.0, phi=[0.3, 0.4]), x=np.arange(9.0))
    with dask.config.set(scheduler=refuse):
        poles = nx.decompose(forces)
        nx.reconstruct(poles)
        nx.markovian(forces)
    alone = nx.decompose(forces.sel(phi=0.4).compute())
    xr.testing.assert_identical(poles.compute().sel(phi=0.4), alone.compute())
    noise = noise_embedding(forces.drop_vars("friction_spectrum"), noise="ou")
    xr.testing.assert_identical(noise.noise_weight, poles.noise_weight)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tolerance": 0}, "tolerance"),
        ({"tolerance": np.nan}, "tolerance"),
        ({"friction_poles": 0}, "friction_poles"),
        ({"noise_poles": 2.5}, "noise_poles"),
        ({"noise_poles": 1000}, "noise_poles"),
        ({"noise": "filtre"}, "Did you mean 'filter'"),
        ({"friction_rates": "global"}, "friction_rates"),
        ({"band": (0.3, 0.1)}, "band"),
        ({"band": (7, 8)}, "band"),
        ({"band": "3 ps"}, "band"),
        ({"smoothing": -1}, "smoothing"),
        ({"window": [1, 2]}, "window"),
        ({"noise": "classical", "friction_poles": 2, "noise_poles": 3}, "share their poles"),
        ({"noise": "classical", "friction_rates": "local"}, "share their poles"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(nx.InputError, match=message):
        nx.decompose(simple(), **options)


@pytest.mark.parametrize("stage", [nx.decompose, nx.markovian])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda f: "forces", "not a str"),
        (lambda f: f.drop_vars("noise_spectrum"), "noise_spectrum"),
        (lambda f: f.isel(x=0), "dimension 'x'"),
        (lambda f: f.isel(x=[2, 1, 0]), "x must increase"),
        (
            lambda f: f.assign(noise_spectrum=f.noise_spectrum.where(f.x != 2, -1)),
            "negative at x=2",
        ),
        (lambda f: f.assign(friction_spectrum=f.friction_spectrum.where(f.x < 5)), "finite at x=5"),
    ],
)
def test_bad_forces_are_refused_at_once(stage, spoil, message):
    with pytest.raises(nx.InputError, match=message):
        stage(spoil(simple()))


def test_too_few_or_too_low_frequencies():
    with pytest.raises(nx.InputError, match="use markovian"):
        nx.decompose(simple().isel(omega=[0, 5]))
    with pytest.warns(nx.ConvergenceWarning, match="below the vibration"):
        nx.decompose(simple().isel(omega=slice(6))).compute()


@pytest.mark.parametrize("omega", [0.0, 0.03, 0.0123, "12.3 meV"])
def test_the_markovian_limit_reads_the_spectra_at_any_frequency(omega):
    white = nx.markovian(simple(), omega)
    exact = white.attrs["embedding_omega"]
    assert exact == pytest.approx(0.0123 if isinstance(omega, str) else omega)
    np.testing.assert_allclose(white.markovian_friction, line(0.1 + 0.2j, exact).real, rtol=1e-5)
    np.testing.assert_allclose(white.markovian_noise, 2 * line(0.1, exact).real, rtol=1e-5)


def test_the_markovian_friction_may_be_negative():
    table = data.reference("forces").query("delta == -0.1 and phi == 0.7 and omega == 0")
    table = table.query("gamma == 0.1 and kT == 0.02585").sort_values("x")
    model = nx.donor_acceptor(delta=-0.1, phi=0.7)
    white = nx.markovian(nx.electronic_forces(model, x=table.x.values))
    assert white.markovian_friction.min() < 0
    assert error(white.markovian_friction, table.friction_spectrum) < 1e-4


@pytest.mark.parametrize("omega", [-0.1, 100.0, [0.0, 0.1], np.nan])
def test_the_markovian_frequency_must_be_on_the_grid(omega):
    with pytest.raises(nx.InputError, match="omega"):
        nx.markovian(simple(), omega)


@pytest.mark.parametrize("noise", ["ou", "filter"])
@pytest.mark.parametrize("boundary", ["periodic", "mirror"])
def test_a_repeating_grid_is_fitted_across_its_ends(noise, boundary):
    def exact(x):
        phase = np.cos(np.pi * x / 6)
        return (2 + phase) * line(0.1 + (0.1 + 0.03 * phase) * 1j)

    forces = spectra.forces(exact, lambda x: exact(x).real, points=25)
    forces["x"].attrs["boundary"] = boundary
    x = np.linspace(-20, 20, 31)
    fitted = nx.reconstruct(nx.decompose(forces, noise=noise), x=x, omega=OMEGA).compute()
    for name in ("friction_spectrum", "noise_spectrum"):
        assert error(fitted[name], [exact(each).real for each in x]) < 0.02


@given(st.integers(0, 10**6), st.sampled_from(["ou", "filter"]), st.integers(1, 12))
@settings(max_examples=15)
def test_any_spectrum_gives_a_stable_fit_whose_error_is_stored(seed, noise, count):
    rng = np.random.default_rng(seed)
    omega = np.union1d([0.03], np.cumsum(rng.exponential(0.02, rng.integers(6, 60))))
    forces = spectra.forces(
        lambda x: rng.normal(size=len(omega)),
        lambda x: rng.exponential(size=len(omega)) ** 3 * rng.integers(2, size=len(omega)),
        omega=omega,
        points=rng.integers(2, 7),
    )
    with pytest.warns(nx.ConvergenceWarning):
        poles = nx.decompose(forces, noise=noise, friction_poles=count, noise_poles=count).compute()
    assert all((poles[name].real > 0).all() for name in poles if name.endswith("_rate"))
    fitted = nx.reconstruct(poles, omega=omega)
    for name in ("friction", "noise"):
        measured = error(fitted[f"{name}_spectrum"], forces[f"{name}_spectrum"])
        assert measured <= poles[f"{name}_error"].max() * 1.001


def test_a_grid_too_large_for_memory_is_refused_at_once():
    x, omega = np.linspace(-6, 6, 10**5), np.linspace(0, 1, 10**5)
    huge = simple().drop_dims(["x", "omega"]).assign_coords(x=x, omega=omega)
    lazy = (("x", "omega"), dask.array.ones((len(x), len(omega)), chunks=-1))
    with pytest.raises(nx.InputError, match="on_the_fly"):
        nx.decompose(huge.assign(friction_spectrum=lazy, noise_spectrum=lazy))


def test_a_well_far_from_the_peak_is_fitted_in_its_own_right():
    """Outside the well the level crosses the Fermi energy, and the friction is 10⁴ times larger."""
    forces = nx.electronic_forces(nx.erpenbeck_thoss(mass="10.54 u", phi=0.5)).drop_dims("t")
    forces = forces.compute()
    well = forces.sel(x=slice(1.7, 1.9), omega=slice(2 * forces.mode_frequency.item()))
    fitted = nx.reconstruct(nx.decompose(forces), x=well.x, omega=well.omega)
    for name in ("friction_spectrum", "noise_spectrum"):
        np.testing.assert_allclose(fitted[name], well[name], rtol=0.05)
