"""Each cause of doubt is named where it matters, and only there."""

import numpy as np
import pytest
import xarray as xr
from data import reference
from double_wells import double_well

import nmefld_xr as nx
from nmefld_xr.schema import GAUGES, PREPARATION

pytestmark = pytest.mark.filterwarnings("ignore::nmefld_xr.ConvergenceWarning")

#: N_vib from `quantum_steady_state`. The table holds the biased points.
QUANTUM = reference("quantum_transport").set_index(["delta", "phi"]).excitation.to_dict()
QUANTUM |= {(-0.1, 0.0): 0.9758, (0.0, 0.0): 0.9824, (0.1, 0.0): 0.9758}
METHODS = ("markovian", "poles", "path")


def embeddings(delta, phi):
    model = nx.donor_acceptor(delta=delta, phi=phi)
    forces = nx.electronic_forces(model, transport=False).compute()
    made = nx.markovian(forces), nx.decompose(forces), nx.path_memory(model, forces=forces)
    return {method: each.compute() for method, each in zip(METHODS, made, strict=True)}


def settle(embedding, trajectories=64, **options):
    return nx.steady_state(nx.propagate(embedding, trajectories, seed=1, **options)).compute()


def covers(result, right):
    allowed = 2 * result.excitation_method_error + 3 * result.excitation_error
    return bool(abs(result.excitation - right) <= allowed)


def doubt(result):
    text = result.doubt.compute().item()
    assert bool(result.reliable) == (not text)
    return text


@pytest.fixture(scope="module")
def hot():
    return embeddings(0.1, 0.4)


@pytest.mark.parametrize(
    ("method", "cause"), [("markovian", "path_memory"), ("poles", "drops"), ("path", "")]
)
def test_the_method_error_is_about_the_distance_from_the_quantum_solver(hot, method, cause):
    result, right = settle(hot[method]), QUANTUM[0.1, 0.4]
    assert covers(result, right)
    assert result.excitation_method_error < 2 * abs(result.excitation - right) + 0.04 * right
    assert cause in doubt(result)
    assert result.reliable == (method == "path")


@pytest.mark.long
def test_the_method_error_covers_the_papers_points():
    covered = []
    for (delta, phi), right in QUANTUM.items():
        for method, embedding in embeddings(delta, phi).items():
            result = settle(embedding, 1024)
            covered.append(covers(result, right))
            if method == "path":
                assert doubt(result) == ""
                assert result.excitation_method_error < 0.06 * result.excitation
    assert np.mean(covered) >= 0.95


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"trajectories": 16, "duration": 8e3}, "too short"),
        ({"duration": 1e5, "dt": 12.5}, "smaller dt"),
    ],
)
def test_a_bad_run_of_a_good_embedding(hot, options, cause):
    assert cause in doubt(settle(hot["path"], **options))


def test_a_fit_counts_only_where_trajectories_went(hot):
    for poor, expected in ((abs(hot["path"].x) > 30, False), (abs(hot["path"].x) < 8, True)):
        error = hot["path"].noise_vibration_error.where(~poor, 0.3)
        result = settle(hot["path"].assign(noise_vibration_error=error), 16)
        assert ("The fit" in doubt(result)) == expected


def test_a_run_that_is_stuck_in_one_of_two_equal_wells():
    result = settle(double_well(25, 0), initial="thermal")
    assert result.stationary
    assert "stuck" in doubt(result)


def test_a_hot_state_that_no_trajectory_has_found():
    forces = nx.electronic_forces(nx.donor_acceptor(delta=-0.1, phi=0.7), transport=False)
    assert "expects 302" in doubt(settle(nx.markovian(forces), 16))


@pytest.mark.parametrize("noise", ["classical", "quantum"])
@pytest.mark.parametrize("frequency", [0.1, 0.005])
def test_white_noise_from_a_file_misses_the_zero_point_energy(noise, frequency):
    well = {"x": np.linspace(-20, 20, 41), "potential": nx.harmonic(frequency), "noise": noise}
    forces = nx.read_forces(0.02, mass=1 / frequency, temperature=0.025, **well)
    result, right = settle(nx.markovian(forces)), 0.5 / np.tanh(frequency / 0.05)
    assert ("zero-point" in doubt(result)) == (frequency > 0.025)
    assert covers(result, right)
    if frequency > 0.025:
        assert result.excitation_method_error == pytest.approx(right - 0.25, rel=0.1)


@pytest.mark.parametrize(("gamma", "hopping"), [(0.02, 0.04), (1.0, 0.19)])
def test_a_fast_beam_is_in_doubt_only_for_a_narrow_level(gamma, hopping):
    """Surface hopping loses these shares of 2 eV: J. Chem. Phys. 158, 064101 (2023)."""
    model = nx.erpenbeck_thoss(gamma=gamma, mass="10.54 u", zero_point="mass")
    memory = nx.path_memory(model, forces=nx.electronic_forces(model, transport=False))
    ensemble = nx.propagate(memory, 64, initial=nx.Beam(position=4.8, energy=2.0), seed=1).compute()
    loss = nx.energy_loss(ensemble).compute()
    close = (
        abs(loss.mean_energy_loss - 2 * hopping) < 0.2 * hopping + 3 * loss.mean_energy_loss_error
    )
    assert loss.reliable == close == (gamma == 1)
    for result in (loss, nx.outcomes(ensemble)):
        assert ("narrow" in doubt(result)) == (gamma < 1)


@pytest.mark.parametrize("name", ["run.zarr", "run.nc"])
def test_the_verdict_follows_from_a_saved_ensemble_and_is_saved_itself(hot, tmp_path, name):
    ensemble = nx.propagate(hot["markovian"], 16, duration=1e5, seed=1)
    nx.save(ensemble, tmp_path / name)
    direct, result = nx.steady_state(ensemble), nx.steady_state(nx.load(tmp_path / name))
    nx.save(result, tmp_path / f"result-{name}")
    joined = xr.concat([direct, nx.load(tmp_path / f"result-{name}")], "copy").compute()
    assert joined.doubt[0] == joined.doubt[1] != ""
    assert joined.excitation_method_error[0] == joined.excitation_method_error[1]


def test_an_ensemble_without_the_verdicts_tables_is_judged_more_roughly(hot):
    """Such are the ensembles of the first store format, and those made on the fly."""
    ensemble = nx.propagate(hot["poles"], 32, seed=1)
    tables = [
        name for name in ensemble.data_vars if "x" in ensemble[name].dims and "_error" in name
    ]
    tables += [*GAUGES, *PREPARATION]
    result = nx.steady_state(ensemble.drop_vars(tables, errors="ignore")).compute()
    assert "drops" in doubt(result)
    assert covers(result, QUANTUM[0.1, 0.4])
