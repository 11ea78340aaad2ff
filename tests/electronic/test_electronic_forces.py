"""The forces dataset: laziness, default grids, scales and bad input."""

import numpy as np
import pytest
import xarray as xr
from scipy.interpolate import CubicSpline

import nmefld_xr as nx
from nmefld_xr.electronic import negf
from nmefld_xr.electronic.survey._scales import combine, motion
from nmefld_xr.schema import SCALES

METAL = nx.Lead(0.1, kT=0.025)


def level_in(potential, **options):
    return nx.Model(hamiltonian="0.1 + 0.01 * x", leads=METAL, potential=potential, **options)


def test_a_selection_computes_only_its_block(monkeypatch):
    model = nx.donor_acceptor(delta=[-0.1, 0.1], phi=[0, 0.2, 0.4])
    forces = nx.electronic_forces(model, x=np.linspace(-20, 20, 401))
    assert all(isinstance(forces[name].data, np.ndarray) for name in SCALES)
    calls, spectra = [], negf.spectra
    monkeypatch.setattr(negf, "kernels", None)
    monkeypatch.setattr(negf, "spectra", lambda s, x, w: calls.append(len(x)) or spectra(s, x, w))
    forces.potential.compute()
    assert calls == []
    forces[["friction_spectrum", "current"]].sel(delta=0.1, phi=0.4, x=0).compute()
    assert len(calls) == 1
    assert calls[0] < 401 / 4


def test_every_variable_is_labelled():
    forces = nx.electronic_forces(nx.erpenbeck_thoss(gamma=[0.2, 0.4]))
    assert forces.friction_spectrum.dims == ("gamma", "x", "omega")
    assert forces.current.dims == ("gamma", "x", "lead")
    assert forces.friction_spectrum.units == "hbar/angstrom**2"
    assert all({"units", "long_name"} <= each.attrs.keys() for each in forces.variables.values())


def test_a_point_keeps_its_bits_when_the_sweep_grows():
    alone = nx.electronic_forces(nx.donor_acceptor(delta=0.1, phi=[0.4]))
    whole = nx.electronic_forces(nx.donor_acceptor(delta=[-0.1, 0, 0.1], phi=np.arange(8) / 10))
    xr.testing.assert_identical(whole.sel(delta=0.1, phi=[0.4]).compute(), alone.compute())
    assert whole.x.max() >= 64
    assert {0, 0.03} <= set(whole.omega.values)


@pytest.mark.parametrize(
    "model",
    [
        nx.donor_acceptor(delta=0.0, phi=0.2),
        nx.donor_acceptor(delta=-0.1, phi=0.7),
        nx.donor_acceptor(delta=0.02, phi=0.3, gamma=0.01, kT=0.005),
        nx.anderson_holstein(phi=0.5, coupling=0.08, gamma=0.02),
        nx.erpenbeck_thoss(gamma=0.02),
    ],
    ids=["resonant", "unstable", "narrow", "polaron", "bond"],
)
def test_splines_through_the_default_grid_follow_the_forces(model):
    frequency = nx.electronic_forces(model).mode_frequency.item()
    nodes = nx.electronic_forces(model, omega=[0, frequency])
    middle = (nodes.x.values[1:] + nodes.x.values[:-1]) / 2
    exact = nx.electronic_forces(model, x=middle, omega=[0, frequency])
    for name in ("friction_spectrum", "noise_spectrum", "adiabatic_force", "bare_force", "current"):
        error = CubicSpline(nodes.x, nodes[name].values)(middle) - exact[name].values
        assert abs(error).max() < 3e-3 * abs(exact[name].values).max() + 1e-10


def test_default_frequencies_and_times_hold_the_features():
    model = nx.donor_acceptor(delta=0.1, phi=0.4)
    nodes = nx.electronic_forces(model).sel(x=[0, 6, 30, 64]).compute()
    middle = (nodes.omega.values[1:] + nodes.omega.values[:-1]) / 2
    exact = nx.electronic_forces(model, x=nodes.x, omega=middle)
    for name in ("friction_spectrum", "noise_spectrum"):
        spline, peak = CubicSpline(nodes.omega, nodes[name], axis=1), abs(nodes[name]).max()
        assert abs(spline(middle) - exact[name].values).max() < 2e-3 * peak
        assert abs(nodes[name][:, -1]).max() < 2e-3 * peak
    assert abs(nodes.friction[:, -10:]).max() < 1e-3 * abs(nodes.friction).max()


@pytest.mark.filterwarnings("error::nmefld_xr.ConvergenceWarning")
def test_the_default_grid_of_two_modes_is_fine_enough_to_decompose():
    poles = nx.decompose(nx.electronic_forces(nx.two_mode_junction())).compute()
    assert max(poles.friction_error.max(), poles.noise_error.max()) < 0.02


def test_a_hot_mode_gets_a_wider_grid():
    forces = nx.electronic_forces(nx.anderson_holstein(kT=0.5, frequency=0.001))
    assert 0.001 * forces.x.max() ** 2 / 2 > 16 * 0.5


def test_relaxation_time_of_a_constant_friction():
    x, flat = np.linspace(-16, 16, 33), np.ones(33)
    tables = x, -0.03 * x, 2e-3 * flat, 2 * 0.05 * 2e-3 * flat
    found = motion(*tables, mass=1 / 0.03, frequency=0.03, start=0.0, closed=True)
    scales = combine([found], np.array([0.03]))
    assert scales["relaxation_time"] == pytest.approx(1 / (0.03 * 2e-3), rel=0.15)
    assert scales["fastest_rate"] == 0.03


@pytest.mark.parametrize(
    ("potential", "mass", "position", "frequency", "boundary"),
    [
        (nx.harmonic(0.05, centre=3.25), None, 3.25, 0.05, "closed"),
        (nx.morse(2.0, 0.1, centre=1.0), 25.0, 1.0, 0.04, "open"),
        (nx.double_well(0.2, 8.0), 40.0, -4.0, 0.05, "closed"),
        ("0.02 * x**2 - 0.001 * x**3", 25.0, 0.0, 0.04, "open"),
        (nx.tabulated(np.arange(-9, 10), 0.02 * np.arange(-9, 10) ** 2), 25.0, 0, 0.04, "closed"),
    ],
    ids=["harmonic", "morse", "double well", "metastable", "table"],
)
def test_the_well_of_each_potential(potential, mass, position, frequency, boundary):
    forces = nx.electronic_forces(level_in(potential, mass=mass))
    assert forces.equilibrium_position == pytest.approx(position, abs=1e-6)
    assert forces.mode_frequency == pytest.approx(frequency, rel=1e-5)
    assert forces.x.boundary == boundary
    assert forces.x[0] < position - 5 < position + 5 < forces.x[-1]


@pytest.mark.parametrize("potential", [0.0, "exp(-x)", "1e-3 * x**4", "0.01 * x"])
def test_potentials_without_curvature_get_usable_scales(potential):
    forces = nx.electronic_forces(level_in(potential, mass=30.0))
    for name in ("mode_frequency", "fastest_rate", "relaxation_time"):
        assert 0 < forces[name] < np.inf
    assert forces.x.boundary == ("closed" if "**4" in str(potential) else "open")


def test_a_period_is_periodic_only_when_whole():
    options = {"mass": 30.0, "limits": (0, 2 * np.pi), "boundary": "periodic", "leads": METAL}
    model = nx.Model(hamiltonian="0.1 * cos(x)", potential="-0.3 * cos(x)", **options)
    forces = nx.electronic_forces(model)
    assert forces.x.boundary == "periodic"
    assert forces.mode_frequency == pytest.approx(0.1, rel=1e-5)
    assert nx.electronic_forces(model, x=[0, 1, 2]).x.boundary == "closed"


def test_rotated_modes_give_rotated_tensors():
    angle, options = 0.6, {"omega": [0, 0.03], "t": [0, 5]}
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    plain, turned = (
        nx.electronic_forces(
            nx.two_mode_junction(phi=0.4, angle=each), x={"x": [x], "y": [y]}, **options
        ).compute()
        for each, (x, y) in ((0.0, turn @ [2, 1]), (angle, (2, 1)))
    )
    for name in ("friction_spectrum", "noise_spectrum", "noise_spectrum_imag", "correlation"):
        np.testing.assert_allclose(turned[name], turn.T @ plain[name].values @ turn, atol=1e-10)
    np.testing.assert_allclose(turned.current, plain.current, atol=1e-12)


def test_an_uncoupled_second_mode_leaves_the_first_as_it_was():
    options = {"omega": [0, 0.03], "t": [0, 5]}
    model = nx.two_mode_junction(phi=0.4, second_coupling=0)
    two = nx.electronic_forces(model, x={"x": [0, 3], "y": [1]}, **options).compute()
    one = nx.electronic_forces(nx.donor_acceptor(phi=0.4), x=[0, 3], **options).compute()
    first = two.sel(y=1, mode="x", mode_other="x")
    np.testing.assert_allclose(first.friction_spectrum, one.friction_spectrum, atol=1e-12)
    assert not two.noise_spectrum.sel(mode="y").any()


def test_bias_gives_the_force_a_curl():
    grid = {"x": [-0.01, 0, 0.01], "y": [-0.01, 0, 0.01]}
    force = nx.electronic_forces(
        nx.two_mode_junction(phi=[0, 0.4], hopping=0.05), x=grid
    ).adiabatic_force.compute()
    curl = force.sel(mode="y").differentiate("x") - force.sel(mode="x").differentiate("y")
    assert abs(curl.sel(phi=0, x=0, y=0)) < 1e-9
    assert abs(curl.sel(phi=0.4, x=0, y=0)) > 1e-4


def test_auto_takes_the_hierarchy_only_where_there_is_an_interaction():
    options = {"x": [3.0], "omega": [0.03], "t": [0.0]}
    model = nx.donor_acceptor(interaction=[0, 0.1])
    forces = nx.electronic_forces(model, tier=2, poles=3, tolerance=0.5, **options).compute()
    free = nx.electronic_forces(nx.donor_acceptor(), **options)
    assert forces.hierarchy_tier.values.tolist() == [0, 2]
    np.testing.assert_array_equal(forces.friction_spectrum[0], free.friction_spectrum)
    assert forces.friction_spectrum[1] < 0.9 * forces.friction_spectrum[0]


def test_two_free_spins_double_the_forces():
    one, two = (
        nx.electronic_forces(nx.anderson_holstein(phi=0.3, spin=spin), x=[-4.0, 1.0], t=[0])
        for spin in (False, True)
    )
    for name in ("friction_spectrum", "noise_spectrum", "current", "adiabatic_force"):
        np.testing.assert_allclose(two[name], 2 * one[name], atol=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x": [0, 2, 1]}, "x must be sorted.*1 follows 2"),
        ({"x": [0, np.nan]}, "x.*NaN"),
        ({"x": []}, "x must be a flat list"),
        ({"x": {"z": [0]}}, "'z', which is not a mode"),
        ({"omega": [-1, 0]}, "omega must not be negative"),
        ({"t": [[0, 1]]}, "t must be a flat list"),
        ({"t": ["1 eV"]}, "t: 'eV' is not a unit of time"),
        ({"solver": "nefg"}, "Did you mean 'negf'"),
        ({"solver": "negf", "tier": 3}, "tier can be set for HEOM only"),
        ({"tier": -1}, "tier"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(nx.InputError, match=message):
        nx.electronic_forces(nx.donor_acceptor(), **options)


def test_bad_models():
    with pytest.raises(nx.InputError, match="Expected a model"):
        nx.electronic_forces("donor-acceptor")
    with pytest.raises(nx.InputError, match=r"negf.*interaction"):
        nx.electronic_forces(nx.donor_acceptor(interaction=[0, 0.1]), solver="negf")
    with pytest.raises(nx.InputError, match="must map the modes"):
        nx.electronic_forces(nx.no_au111(), x=[1, 2])
    model = nx.Model(hamiltonian=lambda x: np.sqrt(5 - x), leads=METAL, potential=nx.harmonic(0.03))
    with pytest.raises(nx.InputError, match=r"hamiltonian is NaN or infinite at x = 5\.5"):
        nx.electronic_forces(model)
    assert nx.electronic_forces(model, x=[-2, -1, 0, 1, 2]).population.notnull().all()


def test_a_site_that_is_cut_off_at_one_position():
    lead = nx.Lead([0.1, 0], kT=0.025)
    hamiltonian = [[0, "0.01 * x"], ["0.01 * x", 0.1]]
    model = nx.Model(hamiltonian=hamiltonian, leads=lead, potential=nx.harmonic(0.03))
    with pytest.raises(nx.InputError, match="No lead can reach site 1 at the position 0"):
        nx.electronic_forces(model)


def test_a_grid_too_large_for_memory_points_to_on_the_fly():
    grid = dict.fromkeys("xy", np.linspace(-1, 1, 20000))
    with pytest.raises(nx.InputError, match=r"20000 × 20000.*on_the_fly"):
        nx.electronic_forces(nx.two_mode_junction(), x=grid)
