"""Interacting electrons with no settings: the mean field, wide bands, and the choice of one."""

from dataclasses import replace

import numpy as np
import pytest

import nmefld_xr as nx
from nmefld_xr.electronic import heom, mean_field, negf
from nmefld_xr.electronic.counting._keldysh import by_poles
from nmefld_xr.electronic.counting._tilted import by_hierarchy
from nmefld_xr.io.store.resume import kept_solver

OMEGA = np.array([0.0, 0.03, 0.1, 0.3, 1.0])
T = np.array([0.0, 1.0, 5.0, 20.0, 60.0])
X = np.array([[1.0, -2.0]])


def error(found, expected):
    return np.abs(np.asarray(found) - np.asarray(expected)).max() / np.abs(expected).max().item()


def two_modes(interaction, left=0.3, phi=0.3, bandwidth=np.inf):
    def hamiltonian(x, y):
        hopping = 0.05 + 0.02 * x + 0.015j * y
        return [[0.1 + 0.01 * y, hopping], [np.conj(hopping), -0.05]]

    band = {"kT": 0.02, "bandwidth": bandwidth}
    return nx.Model(
        hamiltonian=hamiltonian,
        interaction=interaction and f"{interaction} * (1 + 0.1 * x)",
        leads={
            "left": nx.Lead(coupling=[left, 0], mu=0.02 + phi / 2, **band),
            "right": nx.Lead(coupling=[0, 0.25], mu=0.02 - phi / 2, **band),
        },
        modes=("x", "y"),
        potential="0.015 * (x**2 + y**2)",
        mass=1 / 0.03,
    )._at({})


def chain(sites, interaction, gamma):
    h, ends = -0.2 * (np.eye(sites, k=1) + np.eye(sites, k=-1)), gamma * np.eye(sites)[[0, -1]]
    slope = 0.01 * np.diag(np.cos(np.arange(sites)))
    return nx.Model(
        hamiltonian=lambda x: h + slope * x,
        interaction=interaction,
        leads={
            "left": nx.Lead(ends[0].tolist(), mu=0.15, kT=0.005),
            "right": nx.Lead(ends[1].tolist(), mu=-0.15, kT=0.005),
        },
        potential=nx.harmonic(0.03),
    )


def in_mean_field(system):
    return mean_field.spectra(system, X, OMEGA) | mean_field.kernels(system, X, T)


def in_wide_bands(system, tier, poles):
    truncation = heom.widened(system, X, tier, poles)
    assert truncation.wide
    return heom.evaluate(system, X, OMEGA, T, truncation, 1e-6)


def by_greens_functions(system):
    return negf.spectra(system, X, OMEGA) | negf.kernels(system, X, T)


@pytest.mark.parametrize("options", [{}, {"left": "0.3 * exp(-0.1 * x)", "bandwidth": 3.0}])
def test_the_mean_field_tends_to_greens_functions(options):
    system = two_modes(1e-9, **options)
    found = in_mean_field(system)
    for name, exact in by_greens_functions(system).items():
        allowed = 1e-3 if name in ("friction", "correlation") else 1e-5
        assert error(found[name], exact) < allowed, name


def test_the_mean_field_is_exact_to_first_order():
    """Half the interaction leaves a quarter of the error, and the expected one is not far above."""
    (found, exact), doubled = (
        (mean_field.spectra(system, X, OMEGA), in_wide_bands(system, 3, 6))
        for system in map(two_modes, (0.005, 0.01))
    )
    for name in found.keys() - {"truncation_error"}:
        assert error(found[name], exact[name]) < error(*(each[name] for each in doubled)) / 3, name
    real = max(error(found[name], exact[name]) for name in heom.SPECTRA)
    assert real < found["truncation_error"].item() < 10 * real


def test_the_mean_field_obeys_the_fluctuation_dissipation_theorem():
    found = mean_field.spectra(two_modes(0.1, phi=0.0), X, OMEGA[1:])
    friction, noise = (found[name][0] + 1j * found[f"{name}_imag"][0] for name in heom.SPECTRA)
    factor = (OMEGA[1:] / np.tanh(OMEGA[1:] / 0.04))[:, None, None]
    assert error(factor * (friction + friction.conj().swapaxes(1, 2)) / 2, noise) < 1e-7


@pytest.mark.parametrize(
    ("bandwidth", "phi", "allowed"), [(np.inf, 0.3, 1e-4), (np.inf, 0.0, 1e-4), (10.0, 0.3, 0.01)]
)
def test_in_wide_bands_tier_two_is_exact_without_interaction(bandwidth, phi, allowed):
    system = two_modes(None, phi=phi, bandwidth=bandwidth)
    found = in_wide_bands(system, 2, 7)
    for name, exact in by_greens_functions(system).items():
        if phi or name != "current":
            assert error(found[name], exact) < allowed, name


def test_in_wide_bands_the_charge_is_counted_as_by_greens_functions():
    system, modes = two_modes(None), (np.array([[0.8, -0.3], [0.6, 1.0]]), np.array([0.03, 0.05]))

    def everything(electrons):
        return electrons.static(1) | electrons.inelastic(*modes) | electrons.counted(1, *modes)

    found = by_hierarchy(system, X, everything, heom.widened(system, X, 4, 4))
    for name, exact in by_poles(system, X, everything, 1e-9).items():
        assert error(found[name], exact) < 0.01, name


@pytest.mark.parametrize("options", [{"left": "0.3 + 0.01 * x"}, {"bandwidth": 1.0}])
def test_other_bands_keep_their_own_pole(options):
    assert not heom.widened(two_modes(0.1, **options), X, 2, 4).wide


def test_a_strong_interaction_takes_the_hierarchy_and_knows_its_error():
    model = nx.anderson_holstein(epsilon=-0.05, interaction=0.2, spin=True, phi=0.3, gamma=0.025)
    found = nx.electronic_forces(model, x=[1.0], omega=OMEGA, t=T, transport=False).compute()
    system, x = model._at(next(model._points())), np.array([[1.0]])
    exact = heom.evaluate(system, x, OMEGA, T, heom.lay_out(system, x, 4, 3), 1e-4)
    assert found.hierarchy_tier >= 2
    for name in (*heom.SPECTRA, "adiabatic_force", "current", "population", "friction"):
        assert error(found[name].squeeze(), exact[name].squeeze()) < 0.01, name
    assert found.truncation_error < 0.01


def test_the_path_memory_of_the_mean_field_is_screened():
    model, x = chain(3, 0.02, 0.5), np.linspace(-6, 6, 7)
    forces = nx.electronic_forces(model, x=x, t=[0.0], transport=False).compute()
    assert forces.hierarchy_tier == 0
    omega = forces.omega.sel(omega=slice(0.01, 0.3))
    memory = nx.path_memory(model, forces=forces, tolerance=0.002)
    found = nx.reconstruct(memory, omega=omega.values).friction_spectrum
    exact = forces.friction_spectrum.sel(omega=omega)
    free = negf.spectra(replace(model._at({}), interaction=None), x[:, None], omega.values)
    assert error(found, exact.values) < 0.003
    assert error(free["friction_spectrum"].squeeze(), exact.values) > 0.03


def test_what_no_method_reaches_gets_an_answer_and_a_flag():
    model = chain(5, 0.1, 0.1)
    with pytest.warns(nx.ConvergenceWarning, match="The mean field is the best"):
        forces = nx.electronic_forces(model, x=np.linspace(-12, 12, 5), t=[0.0]).compute()
    assert all(np.isfinite(each).all() for each in forces.data_vars.values())
    result = nx.steady_state(nx.propagate(nx.markovian(forces), 16, duration=1e5))
    assert "interacting electrons are solved too roughly" in result.doubt.compute().item()


def test_a_store_from_before_the_choice_of_methods_goes_on_with_the_hierarchy():
    def attrs(**options):
        return nx.electronic_forces(chain(2, 0.1, 0.1), x=[0.0], omega=[0.0], **options).attrs

    today = attrs()
    then = {name: value for name, value in today.items() if name != "forces_truncation"}
    assert attrs(**kept_solver(then)) == then
    assert kept_solver(today) == kept_solver(attrs(tier=2)) == {}


def test_too_many_interacting_pairs_are_refused_at_once():
    with pytest.raises(nx.InputError, match="16 sites with 120 interacting pairs"):
        nx.electronic_forces(chain(16, 0.1, 0.5), x=[0.0], omega=[0.0], t=[0.0])
