import tracemalloc

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from distributed import Client
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from synthetic import OMEGA, amplitudes, end, ensemble_of, oscillators

import nmefld_xr as nx
from nmefld_xr.analysis.reduce._bins import bin_edges
from nmefld_xr.analysis.stationary._settling import FALSE_ALARM, contrasts, settling
from nmefld_xr.schema import Status

pytestmark = pytest.mark.filterwarnings("error")


def test_averages_and_errors_equal_the_direct_formulas():
    ensemble = oscillators(300, 2500, start=0.5)
    result = nx.steady_state(ensemble).compute()
    late = ensemble.sel(t=slice(float(result.settling_time), None))
    x, p = late.position.astype(float), late.momentum.astype(float)
    expected = {
        "excitation": (x**2 + p**2) / 2,
        "vibrational_energy": OMEGA * (x**2 + p**2) / 2,
        "kinetic_energy": OMEGA * p**2 / 2,
        "potential_energy": OMEGA * x**2 / 2,
        "current": x**2 * xr.DataArray([1, -1], dims="lead"),
        "population": 0.5 + x / 100,
    }
    for name, samples in expected.items():
        each = samples.mean("t")
        error = each.std("trajectory", ddof=1) / np.sqrt(300)
        np.testing.assert_allclose(result[name], each.mean("trajectory"), rtol=1e-10)
        np.testing.assert_allclose(result[f"{name}_error"], error, rtol=1e-8)
    assert result.stationary
    assert result.n_running == 300
    assert all({"units", "long_name"} <= each.attrs.keys() for each in result.data_vars.values())


def test_the_error_is_that_of_correlated_samples():
    relaxation = 5e3
    result = nx.steady_state(oscillators(400, 2000, relaxation)).compute()
    u = (2e5 - float(result.settling_time)) / relaxation
    exact = 2.0 * np.sqrt(2 * (u - 1 + np.exp(-u)) / u**2 / 400)
    assert result.excitation_error == pytest.approx(exact, rel=0.2)  # 4σ of an error from 400
    assert abs(result.excitation - 2.0) < 4 * exact


def verdicts(runs, trajectories, length, start):
    """Judge many runs of `length` relaxation times. Returns the alarms and the errors in σ."""
    t, rng = np.arange(128.0), np.random.default_rng(0)
    edges = bin_edges(len(t))
    weights, alarms, scores = contrasts(t, edges), [], []
    for _ in range(runs):
        z = amplitudes(rng, (trajectories, len(t)), len(t) / length, interval=1.0, start=start)
        each = weights @ np.add.reduceat(abs(z) ** 2 / 2, edges[:-1], axis=1).T
        mean, error = each.mean(axis=-1), stats.sem(each, axis=-1)
        verdict = settling(mean[None], error[None], trajectories)
        alarms.append(verdict.drifting[0])
        scores.append((mean[0, verdict.start] - 2.0) / error[0, verdict.start])
    return np.array(alarms), np.array(scores)


@pytest.mark.parametrize(("length", "start"), [(25, 0.05), (25, 20.0), (3, None)])
def test_false_alarms_are_rare_and_error_bars_cover_the_truth(length, start):
    runs = 500
    alarms, scores = verdicts(runs, 128, length, start)
    assert alarms.sum() <= stats.binom.isf(1e-4, runs, FALSE_ALARM)
    assert scores.std() == pytest.approx(1, abs=4 / np.sqrt(2 * runs))
    assert abs(scores.mean()) < 0.3  # the bias is a small part of the error bar


def test_a_transient_that_biases_the_average_is_noticed():
    alarms, scores = verdicts(40, 500, 3, 0.05)
    assert scores.mean() < -3
    assert alarms.all()


def test_a_run_that_is_too_short_is_flagged_at_its_sweep_point():
    rng = np.random.default_rng(0)
    z = np.stack([amplitudes(rng, (400, 300), tau, start=0.2) for tau in (1e3, 3e4)])
    lazy = nx.steady_state(ensemble_of(z[..., None], sweep={"phi": [0.0, 0.4]}))
    with pytest.warns(nx.ConvergenceWarning, match=r"still drifts at phi=0.4.*longer duration"):
        result = lazy.compute()
    assert result.stationary.values.tolist() == [True, False]
    assert result.energy_drift[1] > 4 * result.energy_drift_error[1]


def test_a_few_escapes_to_a_hot_state_are_flagged_although_no_drift_is_significant():
    ensemble = oscillators(300, 400, 1e3, grid=np.linspace(-99, 99, 5))
    for name in ("position", "momentum"):
        ensemble[name][[7, 290], 250:] *= 10
    with pytest.warns(nx.ConvergenceWarning, match="only metastable"):
        result = nx.steady_state(ensemble).compute()
    assert not result.stationary
    assert abs(result.energy_drift) < 2 * result.energy_drift_error


def test_a_thermal_ensemble_that_has_not_mixed_has_no_outliers():
    assert nx.steady_state(oscillators(5000, 16, 1e7)).stationary


def test_identical_trajectories_of_constant_energy_are_stationary():
    z = np.broadcast_to(2 * np.exp(-3j * np.arange(200))[:, None], (5, 200, 1))
    result = nx.steady_state(ensemble_of(z)).compute()
    assert result.stationary
    assert result.excitation == pytest.approx(2.0, rel=1e-6)


def test_lost_trajectories_are_counted_and_left_out():
    ensemble = oscillators(40, 400, 1e3)
    for trajectory, status in enumerate([*Status][1:5]):
        end(ensemble, trajectory, 100 + 50 * trajectory, status)
    ensemble["momentum"][1, 145:150] = np.inf
    with pytest.warns(nx.ConvergenceWarning, match="1 left the grid.*1 overflowed.*2 were stopped"):
        result = nx.steady_state(ensemble).compute()
    counts = [int(result[f"n_{n}"]) for n in ("running", "left_grid", "overflowed", "stopped")]
    assert counts == [36, 1, 1, 2]
    assert not result.stationary
    survivors = nx.steady_state(ensemble.isel(trajectory=slice(4, None)))
    assert result.excitation == pytest.approx(float(survivors.excitation), rel=1e-12)
    assert nx.steady_state(ensemble.isel(t=slice(99))).compute().n_running == 40


def test_no_survivor_gives_nan_and_one_gives_no_error_bar():
    ensemble = oscillators(2, 50)
    end(ensemble, 0, 10, Status.LEFT_GRID)
    with pytest.warns(nx.ConvergenceWarning, match="None lasted"):
        none = nx.steady_state(ensemble.isel(trajectory=[0])).compute()
    with pytest.warns(nx.ConvergenceWarning, match="One trajectory"):
        one = nx.steady_state(ensemble.isel(trajectory=[1])).compute()
    assert np.isnan([none.excitation, none.settling_time, one.excitation_error]).all()
    assert not none.stationary
    assert not one.stationary


REDUCTIONS = [nx.steady_state, nx.energies, nx.histogram, nx.autocorrelation]


@pytest.mark.parametrize("reduction", REDUCTIONS)
@pytest.mark.parametrize("damage", ["position", "status", "final_time"])
def test_an_unfinished_ensemble_is_an_error(reduction, damage):
    ensemble = oscillators(10, 100)
    ensemble[damage][{"trajectory": 3} | ({"t": 70} if damage == "position" else {})] = (
        -1 if damage == "status" else np.nan
    )
    for variable in reduction(ensemble).data_vars.values():
        if variable.name not in ("n_left_grid", "n_overflowed", "n_stopped"):
            with pytest.raises(nx.StoreError, match=r"1 trajectories.*unfinished"):
                variable.compute()


@pytest.mark.parametrize("reduction", REDUCTIONS)
def test_bits_depend_on_neither_chunks_nor_threads_nor_the_sweep(reduction):
    ensemble = oscillators(260, 4200, sweep={"phi": [0.0, 0.4]})
    whole = reduction(ensemble).compute(scheduler="synchronous").sel(phi=0.4)
    chunked = ensemble.sel(phi=0.4).chunk(trajectory=100, t=1500).transpose("t", ...)
    xr.testing.assert_identical(reduction(chunked).compute(num_workers=3), whole)


def test_a_cluster_gives_the_same_bits():
    ensemble = oscillators(260, 2100, 1e3)
    ensemble["stochastic_force"] = ensemble.momentum.assign_attrs(units="eV")
    results = [reduction(ensemble) for reduction in (*REDUCTIONS, nx.force_correlation)]
    local = dask.compute(*results, scheduler="synchronous")
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    in_memory = dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 GB"})
    with in_memory, Client(n_workers=2, threads_per_worker=1, processes=False, **options):
        for remote, expected in zip(dask.compute(*results), local, strict=True):
            xr.testing.assert_identical(remote, expected)


def test_statistics_from_zarr_are_those_from_memory(tmp_path):
    ensemble = oscillators(30, 300, 1e3, sweep={"phi": [0.0, 0.4]}, modes=2)
    nx.save(ensemble.chunk(phi=1, trajectory=16), tmp_path / "run.zarr")
    stored = nx.steady_state(nx.load(tmp_path / "run.zarr"))
    xr.testing.assert_equal(stored.compute(), nx.steady_state(ensemble).compute())


def lazy_ensemble(points, trajectories, samples, block):
    """An ensemble whose samples `block(block_id, shape)` makes on demand."""
    small = oscillators(2, 2, sweep={"phi": np.arange(float(points))})
    shape, chunks = (points, trajectories, samples), (1, 256, 2048)
    made = da.zeros(shape, chunks=chunks, dtype="float32")
    made = made.map_blocks(lambda b, block_id: block(block_id, b.shape), meta=made._meta)
    status = da.zeros(shape[:2], chunks=chunks[:2], dtype="int8")
    dims = ("phi", "trajectory", "t")
    return small.drop_dims(dims[1:]).assign(
        t=100.0 * np.arange(samples),
        position=(dims, made),
        momentum=(dims, made),
        status=(dims[:2], status),
        final_time=(dims[:2], status + 100.0 * samples),
    )


def test_nothing_is_computed_until_asked_and_a_selection_computes_its_own_blocks():
    made = []

    def block(index, shape):
        made.append(index)
        return np.ones(shape, dtype="float32")

    result = nx.steady_state(lazy_ensemble(3, 260, 2100, block))
    assert made == []
    assert result.sel(phi=1.0).compute().excitation == pytest.approx(1.0)
    assert sorted(made) == [(1, 0, 0), (1, 0, 1), (1, 1, 0), (1, 1, 1)]


@pytest.mark.parametrize("reduction", [nx.steady_state, nx.histogram])
def test_memory_grows_with_neither_trajectories_nor_duration(reduction):
    def peak(trajectories, samples):
        result = reduction(lazy_ensemble(1, trajectories, samples, lambda _, s: np.ones(s, "f4")))
        tracemalloc.start()
        result.compute(scheduler="synchronous")
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used

    peak(2, 16)  # compiles
    block = 256 * 2048 * 4
    assert max(peak(256 * 8, 4096), peak(256, 4096 * 8)) < peak(256, 4096) + 2 * block


def test_the_graph_of_a_large_sweep_has_few_tasks_beyond_the_blocks():
    result = nx.steady_state(lazy_ensemble(200, 10_000, 25_000, None))
    layers = result.excitation.data.dask.layers.values()
    assert sum(len(layer) for layer in layers if layer.is_materialized()) < 200 * 50


@settings(max_examples=8)
@given(st.floats(-0.9, 0.9), st.floats(-1, 1), st.integers(2, 3))
def test_a_coupled_potential_is_shared_as_x_times_kx(coupling, centre, modes):
    stiffness = OMEGA * np.eye(modes)
    stiffness[0, 1] = stiffness[1, 0] = coupling * OMEGA

    def shares(x):
        return (x - centre) * ((x - centre) @ stiffness) / 2

    ensemble = oscillators(
        3, 8, modes=modes, grid=np.linspace(-9, 9, 7), potential=lambda x: shares(x).sum(-1) + 1
    )
    ensemble["equilibrium_position"] += centre
    expected = shares(ensemble.position.values.astype(float))
    on_grid = nx.energies(ensemble).potential_energy
    np.testing.assert_allclose(on_grid, expected.mean(axis=0), atol=1e-12)
    if modes > 2:  # without a table, a third mode takes a share of the others' coupling
        return
    recorded = ensemble.drop_dims(list(ensemble.mode.values)).assign(
        sampled_potential=(("trajectory", "t"), expected.sum(axis=-1))
    )
    np.testing.assert_allclose(nx.energies(recorded).potential_energy, on_grid, atol=1e-12)


def test_uncoupled_anharmonic_modes_keep_their_own_potentials():
    def own(x):
        return x**2 * [1.0, 2.0] + x**3 * [0.01, -0.02]

    ensemble = oscillators(3, 8, modes=2, potential=lambda x: own(x).sum(axis=-1))
    expected = own(ensemble.position.values.astype(float)).mean(axis=0)
    np.testing.assert_allclose(nx.energies(ensemble).potential_energy, expected, atol=1e-9)


def test_energies_follow_the_trajectories_that_are_still_running():
    ensemble = oscillators(270, 2100, start=0.5)
    end(ensemble, 5, 40, Status.STOPPED_ABOVE)
    result = nx.energies(ensemble).compute()
    quanta = (ensemble.position.astype(float) ** 2 + ensemble.momentum.astype(float) ** 2) / 2
    running = quanta.count("trajectory")
    np.testing.assert_array_equal(result.n_running, running)
    np.testing.assert_allclose(result.excitation, quanta.mean("trajectory"), rtol=1e-10)
    error = quanta.std("trajectory", ddof=1) / np.sqrt(running)
    np.testing.assert_allclose(result.excitation_error, error, rtol=1e-10)
    assert result.n_stopped == 1
    end(ensemble, 6, 40, Status.LEFT_GRID)
    with pytest.warns(nx.ConvergenceWarning, match="1 left the grid"):
        nx.energies(ensemble).excitation.compute()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda e: e.position, "not a DataArray"),
        (lambda e: e.drop_vars("momentum"), "no variable 'momentum'"),
        (lambda e: e.isel(trajectory=0), "lost its dimension 'trajectory'"),
        (lambda e: e.isel(trajectory=[]), "no trajectory"),
        (lambda e: e.isel(t=slice(5)), "at least 8 samples"),
        (lambda e: e.isel(t=slice(None, None, -1)), "must increase"),
        (lambda e: e.sel(mode=["a"]), "Select modes from the result"),
        (lambda e: e.sel(a=slice(-2, 2)), "beyond the grid"),
        (lambda e: nx.to_units(e, time="ps"), "Convert units after"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(nx.InputError, match=message):
        nx.steady_state(change(oscillators(8, 20, modes=2))).compute()
