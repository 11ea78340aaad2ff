"""An edit or a cut of forces or of an embedding acts everywhere, as if they had been made so."""

import warnings

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import nmefld_xr as nx
from nmefld_xr.embedding.common import reconciled

BATH = {"mass": 1 / 0.03, "temperature": 0.025, "noise": "classical"}
X = np.linspace(-30, 30, 61)
POTENTIALS = {
    "harmonic": lambda x: 0.015 * x**2,
    "morse": lambda x: 12 * (1 - np.exp(-x / 28)) ** 2,
    "double well": lambda x: 2e-5 * (x**2 - 225) ** 2 + 1e-3 * x,
}


def white(potential, x=X, friction=0.3, **options):
    return nx.markovian(nx.read_forces(friction, x=x, potential=potential(x), **BATH | options))


def path(embedding, **options):
    start = {"position": 1.0, "momentum": 4.0}
    times = {"duration": 400, "dt": 1, "interval": 10}
    return nx.propagate(embedding, 2, seed=1, initial=start, **times | options)


def assert_same_well(found, expected):
    shift = float((expected.potential - found.potential).mean())
    assert_allclose(found.potential + shift, expected.potential, atol=1e-4)
    assert_allclose(found.bare_force, expected.bare_force, atol=1e-5)
    assert_allclose(found.mode_frequency, expected.mode_frequency, rtol=2e-3)
    assert_allclose(found.equilibrium_position, expected.equilibrium_position, atol=1e-3)


@pytest.mark.parametrize("table", ["potential", "bare_force"])
@pytest.mark.parametrize("kind", POTENTIALS)
@pytest.mark.parametrize(("factor", "tilt"), [(2, 0), (0.97, 0), (1, 0.02)])
def test_an_edited_table_gives_the_well_that_it_describes(kind, table, factor, tilt):
    before = white(POTENTIALS[kind])
    after = white(lambda x: factor * POTENTIALS[kind](x) + tilt * x)
    assert_same_well(reconciled(before.assign({table: after[table]})), after)
    assert_same_well(reconciled(before.drop_vars(table)), before)


@pytest.mark.parametrize("table", ["potential", "bare_force"])
def test_a_doubled_well_keeps_equipartition(table):
    forces = nx.read_forces(0.3, x=X, potential=nx.harmonic(0.03), **BATH)
    stiffer = nx.markovian(forces.assign({table: 2 * forces[table]}))
    ensemble = nx.propagate(stiffer, 64, seed=1, duration=2e4, dt=1, initial="thermal")
    result = nx.steady_state(ensemble).compute()
    assert abs(result.potential_energy - 0.025 / 2) < 4 * result.potential_energy_error
    assert abs(result.excitation - 0.025 / 0.03 / 2**0.5) < 4 * result.excitation_error
    squares = (ensemble.position**2).mean("t").values
    assert abs(squares.mean() - 0.025 / 0.06) < 4 * squares.std() / 8


def test_an_edited_mass_changes_the_frequency_and_the_default_step():
    heavy = white(POTENTIALS["morse"], friction=0.01)
    light = white(POTENTIALS["morse"], friction=0.01, mass=1 / 0.48)
    with pytest.warns(nx.ConvergenceWarning, match="mode_frequency"):
        found = nx.propagate(heavy.assign(mode_mass=heavy.mode_mass / 16), 2, duration=1e3)
    assert_allclose(found.mode_frequency, light.mode_frequency, rtol=1e-3)
    assert found.ensemble_dt <= 1.3 * nx.propagate(light, 2, duration=1e3).ensemble_dt


def test_each_point_of_a_sweep_and_each_mode_follows_its_own_edit():
    x = {name: np.linspace(-8, 8, 9) for name in nx.two_mode_junction().modes}
    forces = nx.electronic_forces(nx.two_mode_junction(phi=[0, 0.1]), x=x)
    factor = xr.DataArray([1, 4], dims="phi")
    for table in ("potential", "bare_force"):
        found = reconciled(forces.assign({table: forces[table] * factor}))
        for name, power in (("potential", 1), ("bare_force", 1), ("mode_frequency", 0.5)):
            expected = forces[name] * factor**power
            xr.testing.assert_allclose(found[name], expected, atol=1e-12, check_dim_order=False)


@pytest.mark.parametrize("table", ["potential", "bare_force"])
def test_an_edit_far_from_the_well_is_attributed_with_a_warning(table):
    walled = white(lambda x: POTENTIALS["harmonic"](x) + (x - 10).clip(0) ** 4 / 1e3)
    edited = white(POTENTIALS["harmonic"]).assign({table: walled[table]})
    with pytest.warns(nx.ConvergenceWarning, match=f"follow {table}"):
        found = reconciled(edited)
    assert_allclose(found.bare_force, walled.bare_force, atol=1e-5)
    assert_allclose(found.potential, walled.potential, atol=2e-3)  # h⁴ U⁗ / 12


def test_a_stiffer_electronic_force_shortens_the_default_step():
    soft = white(POTENTIALS["harmonic"])
    stiff = soft.assign(adiabatic_force=99 * soft.bare_force)
    assert nx.propagate(stiff, 2, duration=1e3).ensemble_dt * 0.3 < 0.13


def test_edits_that_nothing_reads_are_not_ignored_in_silence():
    forces = nx.electronic_forces(nx.donor_acceptor(), x=X[::5])
    with pytest.raises(nx.InputError, match="follow friction_spectrum"):
        nx.markovian(forces.assign(friction=2 * forces.friction))
    both = forces.assign({name: 2 * forces[name] for name in ("friction", "friction_spectrum")})
    doubled = nx.markovian(both).markovian_friction
    assert_allclose(doubled, 2 * nx.markovian(forces).markovian_friction)
    with pytest.warns(nx.ConvergenceWarning, match="neither changes the noise"):
        path(white(POTENTIALS["harmonic"]).assign(thermal_energy=0.05))


@pytest.fixture(scope="module")
def computed():
    model = nx.donor_acceptor(delta=0.1, phi=0.4)
    return nx.electronic_forces(model, x=X[::10], transport=False).compute()


@pytest.mark.parametrize("kernel", ["friction", "correlation"])
@pytest.mark.parametrize("edit", [lambda k: 1.1 * k, lambda k: k.where(k.t < 10, 0)])
def test_an_edited_kernel_in_memory_is_not_ignored_in_silence(computed, kernel, edit):
    edited = {kernel: edit(computed[kernel])}
    with pytest.warns(nx.ConvergenceWarning, match=f"{kernel} and .* disagree"):
        reconciled(computed.assign(edited))
    lazy = nx.markovian(computed.chunk().assign(edited))
    with pytest.warns(nx.ConvergenceWarning, match=f"{kernel} and .* disagree"):
        lazy.markovian_noise.compute()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "cut",
    [
        {},
        {"t": slice(None, None, 7)},
        {"t": slice(None, None, 60)},
        {"t": slice(40)},
        {"t": slice(30, None)},
        {"omega": slice(None, None, 9)},
        {"omega": slice(20)},
        {"omega": slice(15, None)},
    ],
)
def test_kernels_on_short_or_coarse_grids_do_not_pass_for_edited(computed, cut):
    xr.testing.assert_identical(reconciled(computed.isel(cut)), computed.isel(cut))


@given(
    st.sampled_from(list(POTENTIALS)),
    st.integers(7, 200),
    st.sampled_from([0, 1e-4, 1e-2]),
    st.integers(1, 3),
    st.integers(0, 2),
)
def test_coarse_noisy_and_thinned_tables_do_not_pass_for_edited(kind, count, noise, step, first):
    x = np.linspace(-30, 30, count)
    ripple = noise * np.random.default_rng(count).standard_normal(count)
    forces = nx.read_forces(0.3, x=x, potential=POTENTIALS[kind](x) + ripple, **BATH)
    thinned = forces.isel(x=slice(first, None, step))
    with warnings.catch_warnings():
        warnings.simplefilter("error" if step == 1 else "ignore")  # a thinner grid is another well
        assert reconciled(thinned)["potential"].variable.equals(thinned["potential"].variable)


@pytest.mark.parametrize(
    ("boundary", "length", "recorded"),
    [("periodic", 8, True), ("periodic", 8, False), ("mirror", 4, True)],
)
def test_a_part_of_a_repeating_grid_ends_at_the_cut(boundary, length, recorded):
    x = np.linspace(0, length, 65)
    whole = white(lambda x: 0.1 * (1 - np.cos(np.pi * x / 4)), x, 1e-6, boundary=boundary)
    if not recorded:
        del whole.x.attrs["period"]
    expected, part = path(whole), path(whole.sel(x=slice(0, 0.75 * length))).compute()
    assert (expected.status == 0).all()
    assert (part.status == 1).all()
    assert_allclose(part.final_position, 0.75 * length)
    assert abs(part.position - expected.position).max() < 1e-3
