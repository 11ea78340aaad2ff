"""What xarray's own operations give goes into every later stage."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import nmefld_xr as nx

pytestmark = [
    pytest.mark.filterwarnings("ignore::nmefld_xr.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore::FutureWarning", "ignore:Consolidated metadata"),
]
X = np.linspace(-30, 30, 13)
TIMES = {"duration": 4e3, "dt": 4, "interval": 40}


def forces(phi=(0.0, 0.2), x=X, **options):
    return nx.electronic_forces(nx.donor_acceptor(delta=0.1, phi=phi), x=x, **options)


def run(embedding, count=8, seed=1, **options):
    return nx.propagate(embedding, count, seed=seed, initial="wigner", **TIMES | options)


def assert_same(found, expected, names=None):
    found, expected = found.compute(), expected.compute()
    for name in names or (name for name in expected if expected[name].dtype.kind in "fic"):
        values = found[name].transpose(*expected[name].dims)
        assert_allclose(values, expected[name], rtol=1e-6, atol=1e-12, err_msg=name)


def through_zarr(dataset, folder):
    dataset.to_zarr(folder / "plain.zarr")
    return xr.open_zarr(folder / "plain.zarr")


def through_netcdf(dataset, folder):
    dataset.to_netcdf(folder / "plain.nc", auto_complex=True)
    return xr.load_dataset(folder / "plain.nc", auto_complex=True)


def rejoined(dim):
    def operation(dataset, _):
        halves = [dataset.isel({dim: part}) for part in (slice(1), slice(1, None))]
        return xr.concat(halves, dim, data_vars="all")

    return operation


HARMLESS = {
    "to_zarr": through_zarr,
    "to_netcdf": through_netcdf,
    "transpose": lambda data, _: data.transpose(*list(data.dims)[::-1]),
    "chunk": lambda data, _: data.chunk({dim: -(-n // 2) for dim, n in data.sizes.items()}),
    "where": lambda data, _: data.where(data.x < 99),
    "concat along x": rejoined("x"),
    "concat along phi": rejoined("phi"),
    "drop_attrs": lambda data, _: data.drop_attrs(),
}
OF_ENSEMBLES = {
    "concat along trajectory": rejoined("trajectory"),
    "concat along t": rejoined("t"),
    "where in t": lambda data, _: data.where(data.t >= 0),
}
STATISTICS = [
    nx.steady_state,
    nx.energies,
    nx.histogram,
    nx.autocorrelation,
    nx.electronic_observables,
    nx.outcomes,
    nx.energy_loss,
]


@pytest.fixture(scope="module")
def stages():
    first = forces().compute()
    embedding = nx.markovian(first).compute()
    ensemble = run(embedding, stop=(-25, 25)).compute()
    return first, embedding, ensemble, [each(ensemble).compute() for each in STATISTICS]


@pytest.mark.parametrize("name", HARMLESS)
def test_forces_and_embeddings_give_the_same_run(stages, name, tmp_path_factory):
    first, embedding, ensemble, _ = stages
    assert_same(nx.markovian(HARMLESS[name](first, tmp_path_factory.mktemp("f"))), embedding)
    found = run(HARMLESS[name](embedding, tmp_path_factory.mktemp("e")), stop=(-25, 25))
    assert_same(found, ensemble, ["position", "status"])


@pytest.mark.parametrize("name", HARMLESS | OF_ENSEMBLES)
def test_ensembles_give_the_same_statistics(stages, name, tmp_path):
    *_, ensemble, results = stages
    changed = (HARMLESS | OF_ENSEMBLES)[name](ensemble, tmp_path)
    changed.attrs |= {"ensemble_stop": ensemble.ensemble_stop}
    for statistic, expected in zip(STATISTICS, results, strict=True):
        # Without its attributes, the ensemble does not know the step that this includes.
        expected = expected.drop_vars(
            ["excitation_method_error"] * (name == "drop_attrs"), errors="ignore"
        )
        assert_same(statistic(changed), expected)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("statistic", [nx.steady_state, nx.energies, nx.outcomes])
def test_masked_trajectories_are_left_out(stages, statistic, lazy):
    ensemble = stages[2]
    mask = xr.DataArray(np.arange(8) % 3 > 0, dims="trajectory")
    masked = ensemble.where(mask.chunk() if lazy else mask)
    assert_same(statistic(masked), statistic(ensemble.isel(trajectory=mask)))


def test_each_point_of_an_outer_join_keeps_its_own_grid_and_trajectories():
    parts = [forces([0.0]), forces([0.2], np.linspace(-40, 40, 15))]
    embeddings = [nx.markovian(each) for each in parts]
    ensembles = [run(each, count) for each, count in zip(embeddings, (8, 12), strict=True)]
    names = ["excitation", "excitation_error", "current", "n_running"]
    expected = xr.concat([nx.steady_state(each)[names] for each in ensembles], "phi")
    assert_same(nx.steady_state(xr.concat(ensembles, "phi", join="outer")), expected)
    joined = nx.markovian(xr.concat(parts, "phi", join="outer"))
    found = run(joined).position
    assert_allclose(found, xr.concat([e.position[:, :8] for e in ensembles], "phi"), atol=1e-5)


def test_a_point_of_an_outer_join_ends_at_its_own_grid():
    parts = [forces([0.0], np.linspace(-3, 3, 7)), forces([0.2])]
    start = {"initial": {"position": 0, "momentum": 9}, "duration": 200}
    ensemble = nx.propagate(nx.markovian(xr.concat(parts, "phi", join="outer")), 1, **start)
    assert ensemble.status.values.tolist() == [[1], [0]]
    assert ensemble.final_position[0] == 3


def test_one_lead_may_be_selected(stages):
    found = nx.steady_state(stages[2].sel(lead="right", site=0))
    assert_same(found, stages[3][0].sel(lead=["right"], site=[0]))


def test_runs_of_different_durations_are_joined_at_their_common_times():
    parts = [run(nx.markovian(forces([phi])), duration=T) for phi, T in ((0.0, 2e3), (0.2, 4e3))]
    with pytest.raises(nx.InputError, match="join='inner'"):
        nx.steady_state(xr.concat(parts, "phi", join="outer")).compute()
    found = nx.steady_state(xr.concat(parts, "phi", join="inner"))
    assert_same(found.isel(phi=[0]), nx.steady_state(parts[0]), ["excitation", "current"])


def test_trajectories_of_different_systems_are_not_averaged():
    parts = [run(nx.markovian(forces(phi))).drop_vars("phi") for phi in (0.0, 0.2)]
    with pytest.raises(nx.InputError, match="varies along trajectory"):
        nx.steady_state(xr.concat(parts, "trajectory", data_vars="all")).compute()


@pytest.mark.parametrize("word", ["rate", "atom", "bead", "time_span", "sums", "doubt"])
def test_a_parameter_may_bear_a_name_that_the_schema_has_gained(word, tmp_path):
    def result(name):
        model = nx.Model(
            hamiltonian=f"{name} + 0.01 * x",
            leads=nx.Lead(gamma=0.2, kT=0.025),
            potential=nx.harmonic(0.03),
            parameters={name: [0.0, 0.1], "axis": 1.0},
        )
        embedding = nx.markovian(nx.electronic_forces(model, x=X))
        nx.save(run(embedding, 4), tmp_path / f"{name}.zarr")
        return nx.steady_state(nx.load(tmp_path / f"{name}.zarr")).compute()

    found, expected = result(word), result("gate")
    assert found.population.dims == (word, "site")
    assert found[word].values.tolist() == [0.0, 0.1]
    assert_allclose(found.population, expected.population, atol=0.05)
