import subprocess
import sys

import cloudpickle
import numpy as np
import pytest
from data import ROOT

import nmefld_xr as nx
from nmefld_xr.electronic.negf import _greens
from nmefld_xr.embedding.common import _spectra


def four_mode_junction(phi=0.0):
    """Two modes drive the hopping of a donor-acceptor junction, and two move its levels."""
    hopping, band = "0.014 * a + 0.008 * c", {"kT": 0.02585, "bandwidth": 10}
    frequencies = {"a": 0.03, "b": 0.04, "c": 0.05, "d": 0.065}
    return nx.Model(
        modes=tuple(frequencies),
        hamiltonian=[
            ["0.1 + 0.014 * b + 0.006 * d", hopping],
            [hopping, "-0.1 - 0.014 * b + 0.01 * d"],
        ],
        potential=[nx.harmonic(each, mode=mode) for mode, each in frequencies.items()],
        leads={
            "left": nx.Lead([0.1, 0], mu="phi / 2", **band),
            "right": nx.Lead([0, 0.1], mu="-phi / 2", **band),
        },
        parameters={"phi": phi},
    )


def cells_of(model, **options):
    return nx.on_the_fly(model, **options).at(next(model._points()))


def lattice(cells, count):
    steps = np.random.default_rng(0).integers(-1, 2, size=(count, len(cells.spacing)))
    return steps * cells.spacing


@pytest.mark.parametrize(
    ("model", "noise"),
    [
        (nx.donor_acceptor(phi=0.4), "filter"),
        (nx.donor_acceptor(phi=0.4), "ou"),
        (nx.two_mode_junction(phi=0.3), "filter"),
        (four_mode_junction(0.2), "filter"),
    ],
    ids=["one", "one-ou", "two", "four"],
)
def test_nodes_reproduce_the_exact_spectra(model, noise):
    cells = cells_of(model, noise=noise)
    x, omega = lattice(cells, 4), np.linspace(0, 1, 101)
    nodes, exact = cells.nodes(x), _greens.spectra(cells.system, x, omega)
    np.testing.assert_allclose(nodes["current"], exact["current"], rtol=1e-4, atol=1e-12)
    for name in ("friction_spectrum", "noise_spectrum"):
        fitted = getattr(_spectra, name)(nodes, omega).real
        assert abs(fitted - exact[name]).max() < 0.02 * abs(exact[name]).max()
        assert abs(fitted - exact[name])[:, 3].max() < 0.02 * abs(exact[name][:, 3]).max()


def test_a_node_depends_on_nothing_but_its_position():
    model = nx.two_mode_junction(phi=0.3)
    cells = cells_of(model)
    x = lattice(cells, 6)
    together = cells.nodes(x)
    sweep = nx.on_the_fly(nx.two_mode_junction(phi=[0.0, 0.3]))
    other = cloudpickle.loads(cloudpickle.dumps(sweep.at(next(model._points()))))
    for name, value in other.nodes(x[4:2:-1]).items():
        expected = together[name] if name == "filter_rate" else together[name][4:2:-1]
        np.testing.assert_array_equal(value, expected)


def test_the_default_spacing_interpolates_to_about_a_percent():
    cells = cells_of(nx.donor_acceptor(phi=0.4))
    x = np.arange(-20, 21)[:, None] * cells.spacing / 2
    friction = _greens.spectra(cells.system, x, np.array([0.03]))["friction_spectrum"].ravel()
    error = (friction[:-2:2] + friction[2::2]) / 2 - friction[1::2]
    assert abs(error).max() < 0.02 * abs(friction).max()


def test_markovian_nodes_are_the_zero_frequency_forces():
    model, x = nx.donor_acceptor(phi=0.4), [0.0, 3.0]
    nodes = cells_of(model, method="markovian").nodes(np.array(x)[:, None])
    gridded = nx.markovian(nx.electronic_forces(model, x=x))
    for name in ("markovian_friction", "markovian_noise"):
        np.testing.assert_allclose(nodes[name].ravel(), gridded[name], rtol=1e-4)


def test_a_node_that_misses_the_tolerance_is_reported():
    embedding = nx.on_the_fly(nx.donor_acceptor(), spacing=0.5)
    assert embedding.dataset.probe_error < 0.02
    assert embedding.dataset.node_spacing == 0.5
    with pytest.warns(nx.ConvergenceWarning, match=r"misses the tolerance 0.02 at the node \[30"):
        embedding.at(next(nx.donor_acceptor()._points())).nodes(np.array([[30.0]]))


def test_a_molecule_that_the_electrons_ignore_has_no_friction():
    nodes = cells_of(nx.donor_acceptor(coupling=0)).nodes(np.zeros((1, 1)))
    assert not nodes["friction_weight"].any()
    assert not nodes["filter_weight"].any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"spacing": -1}, "spacing must be one positive"),
        ({"spacing": {"z": 1}}, "spacing names the mode 'z'"),
        ({"method": "path"}, "Unknown method"),
        ({"noise": "white"}, "Unknown noise"),
        ({"tolerance": 0}, "tolerance"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(nx.InputError, match=message):
        nx.on_the_fly(nx.two_mode_junction(), **options)


def test_a_default_grid_over_five_modes_is_refused():
    modes = tuple("abcde")
    model = nx.Model(
        modes=modes,
        hamiltonian="0.01 * (a + b + c + d + e)",
        leads=nx.Lead(0.1, kT=0.025),
        potential=[nx.harmonic(0.03, mode=mode) for mode in modes],
    )
    with pytest.raises(nx.InputError, match="on_the_fly"):
        nx.electronic_forces(model)


@pytest.mark.long
def test_two_modes_on_the_fly_equal_the_grid():
    model = nx.two_mode_junction(phi=0.2)
    found, expected = (
        nx.steady_state(nx.propagate(embedding, 512, seed=seed)).compute()
        for seed, embedding in enumerate(
            [nx.on_the_fly(model), nx.decompose(nx.electronic_forces(model))]
        )
    )
    error = np.hypot(found.excitation_error, expected.excitation_error)
    print(found.excitation.values, expected.excitation.values, error.values)
    assert (abs(found.excitation - expected.excitation) < 3 * error).all()


@pytest.mark.long
def test_four_modes_reach_their_quantum_thermal_energies_in_under_4_gb():
    script = """
import resource, numpy as np, nmefld_xr as nx
from embedding.test_on_the_fly import four_mode_junction
result = nx.steady_state(nx.propagate(nx.on_the_fly(four_mode_junction()), 128, seed=1)).compute()
exact = 0.5 / np.tanh(np.array([0.03, 0.04, 0.05, 0.065]) / (2 * 0.02585))
print(result.excitation.values / exact, result.excitation_error.values / exact)
print(resource.getrusage(resource.RUSAGE_SELF)[:3])
assert (abs(result.excitation - exact) < 0.03 * exact + 3 * result.excitation_error).all()
assert resource.getrusage(resource.RUSAGE_SELF).ru_maxrss < 4e6
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=ROOT / "tests")


def test_a_weakly_coupled_mode_is_fitted_as_well_as_a_strong_one():
    cells = cells_of(nx.two_mode_junction(phi=0.2, hopping=0.05, second_coupling=0.001))
    x, omega = lattice(cells, 4), np.array([0.04])
    nodes, exact = cells.nodes(x), _greens.spectra(cells.system, x, omega)
    for name in ("friction_spectrum", "noise_spectrum"):
        fitted, weak = getattr(_spectra, name)(nodes, omega).real[..., 1, 1], exact[name][..., 1, 1]
        assert abs(fitted - weak).max() < 0.02 * abs(weak).max()
