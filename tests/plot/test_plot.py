import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot
from matplotlib.figure import Figure
from synthetic import oscillators

import nmefld_xr as nx
from nmefld_xr.plot.figures._ensemble_figures import visited
from nmefld_xr.plot.figures._study_figures import draw_study

pytestmark = pytest.mark.filterwarnings("ignore::nmefld_xr.ConvergenceWarning")


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def forces():
    model = nx.donor_acceptor(delta=0.1, phi=[0.0, 0.4])
    return nx.electronic_forces(model, x=range(-4, 5)).compute()


@pytest.fixture(scope="module")
def poles(forces):
    return nx.decompose(forces, friction_poles=3, noise="filter", noise_poles=5).compute()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().texts]


def test_the_markovian_forces_coincide_only_in_equilibrium(forces, ax):
    assert nx.plot.markovian_forces(forces, ax=ax) is ax
    friction, noise, biased_friction, biased_noise = (line.get_ydata() for line in ax.lines[:4])
    np.testing.assert_allclose(friction, noise, rtol=1e-5)
    assert biased_friction.min() < 0 < biased_noise.min()
    assert legend(ax)[-1].endswith("Φ = 0.4")


def test_the_quantum_theorem_holds_where_the_classical_one_fails(forces):
    ax = nx.plot.spectra(nx.to_units(forces.sel(phi=0.0, x=0), omega="cm^-1"))
    noise, quantum, classical = (line.get_ydata() for line in ax.lines[:3])
    np.testing.assert_allclose(quantum, noise, atol=1e-5 * noise.max())
    assert classical.max() < 0.3 * noise.max()
    pyplot.close(ax.figure)


def test_exact_and_reconstructed_kernels_are_drawn_in_one_unit(forces, poles, ax):
    point = {"phi": 0.4, "x": 0}
    both = forces.sel(point), nx.reconstruct(poles, t=forces.t).sel(point).compute()
    nx.plot.kernels(*both, ax=ax)
    expected = [kernel for each in both for kernel in (each.correlation, 0.02585 * each.friction)]
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines[:4]], expected)
    assert legend(ax)[-1] == "reconstructed"


def test_only_the_poles_in_use_are_drawn(poles, ax):
    padded = poles.sel(phi=0.0).copy(deep=True)
    padded["friction_weight"][:, 2] = 0
    nx.plot.poles(padded, part="imag", ax=ax)
    drawn = np.transpose([line.get_ydata() for line in ax.lines])
    np.testing.assert_array_equal(drawn, padded.friction_rate[:, :2].imag)


def test_energies_are_drawn_in_the_units_that_they_have(ax):
    transients = nx.to_units(nx.energies(oscillators(8, 20)), energy="meV", time="ps")
    nx.plot.energies(transients, ax=ax)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), transients.kinetic_energy)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("time [ps]", "energy [meV]")


def statistics(**options):
    result = nx.steady_state(oscillators(8, 16, 100.0, **options)).compute()
    return xr.concat([result, result], xr.DataArray(["markovian", "path"], dims="method"))


def test_steady_states_are_sorted_and_doubtful_ones_are_ringed(ax):
    result = statistics(sweep={"phi": [0.4, 0.0, 0.2]})
    result["stationary"][:] = [[True, True, True], [False, True, True]]
    nx.plot.steady_state(result, "current", ax=ax)
    x, y = ax.containers[0].lines[0].get_data()
    np.testing.assert_array_equal(x, [0.0, 0.2, 0.4])
    np.testing.assert_array_equal(y, result.current.sortby("phi")[0, :, 0])
    assert sorted(legend(ax)) == ["markovian", "not converged", "path"]
    assert list(ax.lines[-1].get_xdata()) == [0.4]


def test_unreliable_and_missing_points_have_their_own_marks(ax):
    result = statistics(sweep={"phi": [0.0, 0.2, 0.4]}).isel(method=[1])
    result["stationary"][:] = True
    result["reliable"] = result.stationary & (result.phi != 0.2)
    result["excitation"] = result.excitation.where(result.phi < 0.4)
    nx.plot.steady_state(result, ax=ax)
    marks = {line.get_label(): list(line.get_xdata()) for line in ax.lines}
    assert (marks["unreliable"], marks["no value"]) == ([0.2], [0.4])
    assert ax.get_xlim()[1] > 0.4
    assert ax.get_ylim()[0] > 0.5 * result.excitation.min()


def test_forces_are_drawn_where_trajectories_go(forces):
    ensemble = oscillators(4, 9, sweep={"phi": [0.0, 0.4]})
    ensemble["position"] = ensemble.position.clip(-0.5, 1.5)
    shown = visited({"path/ensemble": ensemble}, forces.isel(phi=-1))
    assert shown.x.values.tolist() == [-2, -1, 0, 1, 2, 3]


@pytest.mark.parametrize(
    ("sweep", "modes"),
    [
        ({}, 1),
        ({}, 2),
        ({"kind": ["a", "b"]}, 1),
        ({"kT": [0.1], "phi": [0.0, 0.1]}, 2),
        ({"u": np.arange(7.0), "v": np.arange(6.0), "w": np.arange(2.0)}, 1),
    ],
)
def test_a_study_is_drawn_whatever_its_sweep(sweep, modes, tmp_path):
    one = statistics(modes=modes).expand_dims(sweep)
    groups = {"steady_state": one, "path/ensemble": oscillators(4, 9, sweep=sweep, modes=modes)}
    written = draw_study(groups, tmp_path / "new")
    assert [path.stem for path in written] == ["excitation", "current", "energies", "means"]
    assert all(path.read_bytes().startswith(b"\x89PNG") for path in written)


def test_forces_poles_and_balances_of_a_study_are_drawn(forces, poles, tmp_path):
    white = nx.markovian(forces)
    groups = {"forces": forces, "markovian/embedding": white, "non-markovian/embedding": poles}
    groups["markovian/balance"] = nx.energy_balance(white)
    assert [path.stem for path in draw_study(groups, tmp_path)] == [
        "forces",
        "adiabatic",
        "poles",
        "balance",
    ]
    assert draw_study({}, tmp_path) == []


def test_two_modes_are_drawn_along_cuts(tmp_path, ax):
    model = nx.two_mode_junction()
    forces = nx.electronic_forces(model, x=dict.fromkeys(model.modes, range(-2, 3)))
    groups = {"forces": forces, "non-markovian/embedding": nx.decompose(forces, tolerance=0.2)}
    assert [path.stem for path in draw_study(groups, tmp_path)] == ["forces", "adiabatic", "poles"]
    with pytest.raises(nx.InputError, match="Keep exactly one of"):
        nx.plot.markovian_forces(forces, ax=ax)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda f, ax: nx.plot.spectra(xr.concat([f, f], "run"), ax=ax), "36 curves"),
        (lambda f, ax: nx.plot.spectra(f.noise_spectrum, ax=ax), "not a DataArray"),
        (lambda f, ax: nx.plot.spectra(nx.to_units(f, energy="meV"), ax=ax), "must be in eV"),
        (lambda f, ax: nx.plot.energies(f, ax=ax), "no variable 'kinetic_energy'"),
        (lambda f, ax: nx.plot.poles(f, "rates", ax=ax), "Unknown variable 'rates'"),
        (lambda f, ax: nx.plot.steady_state(statistics(), "curent", ax=ax), "mean 'current'"),
        (lambda f, ax: nx.plot.steady_state(statistics(), along="phi", ax=ax), "along must be"),
    ],
)
def test_bad_input_is_named(draw, message, forces, ax):
    with pytest.raises(nx.InputError, match=message):
        draw(forces, ax)
