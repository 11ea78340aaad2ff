"""Stores from the first release, which every later one must read, resume and extend."""

import runpy
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from studies import run
from typer.testing import CliRunner

import nmefld_xr as nx
from nmefld_xr.cli import app
from nmefld_xr.io.store.backend import Folder
from nmefld_xr.io.store.format import Store
from nmefld_xr.io.store.resume import Plan

HERE = Path(__file__).parent / "format1"
STORE = HERE / "store.zip"
PROGRAMS = runpy.run_path(str(HERE / "programs.py"))
METHODS = ["markovian", "non-markovian", "path"]
GROUPS = ["forces", "non-markovian/embedding", "non-markovian/ensemble", "steady_state"]


@pytest.mark.parametrize("group", GROUPS)
def test_it_reads_as_in_plain_xarray(tmp_path, group):
    shutil.unpack_archive(STORE, tmp_path)
    plain = xr.open_zarr(tmp_path, group=group)
    xr.testing.assert_equal(nx.load(STORE, group=group), plain)
    assert plain.attrs["nmefld_format"] == 1
    assert all({"units", "long_name"} <= plain[name].attrs.keys() for name in plain.variables)


def test_its_statistics_follow_from_its_samples():
    ensemble = nx.load(STORE, group="non-markovian/ensemble")
    stored = nx.load(STORE, group="steady_state").isel(method=0).compute()
    quanta = (ensemble.position**2 + ensemble.momentum**2) / 2
    late = quanta.where(quanta.t >= stored.settling_time).mean(["trajectory", "t"])
    np.testing.assert_allclose(late, stored.excitation, rtol=1e-5)
    again = nx.steady_state(ensemble).excitation
    assert np.all(abs(again - stored.excitation) < 2 * stored.excitation_error)


def test_its_embedding_can_be_propagated():
    embedding = nx.load(STORE, group="non-markovian/embedding")
    assert np.isfinite(nx.propagate(embedding, 16, duration=1e3).position).all()


def test_info_verifies_it():
    result = CliRunner().invoke(app, ["info", str(STORE), "--verify"], catch_exceptions=False)
    assert result.exit_code == 0
    assert result.output.count("complete") == len(GROUPS) + 1


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    folder = tmp_path_factory.mktemp("format1")
    for file in HERE.glob("*.tar.xz"):
        with tarfile.open(file) as stores:
            stores.extractall(folder, filter="data")
    return folder


@pytest.fixture
def copy(archive, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda name: shutil.copytree(archive / f"{name}.zarr", tmp_path / "a.zarr")


def chunks_of(folder, name):
    return {path: path.read_bytes() for path in folder.glob(f"**/{name}/c/*/*/?")}


def assert_goes_on(found, earlier):
    """Later samples continue the same noise. Another processor rounds them differently."""
    found = found.position.sel(
        {dim: earlier[dim] for dim in earlier.position.dims}, method="nearest"
    )
    np.testing.assert_allclose(found, earlier.position, atol=0.02 * float(earlier.position.std()))


@pytest.mark.parametrize("name", ["study-in-run", "study-in-fit"])
def test_a_killed_study_resumes(archive, copy, name):
    kept = chunks_of(store := copy(name), "position")
    run((HERE / "three_methods.toml").read_text(), store)
    assert chunks_of(store, "position").items() >= kept.items()
    for method in METHODS[: 2 if kept else 0]:
        group = f"{method}/ensemble"
        assert_goes_on(nx.load(store, group=group), nx.load(archive / "study.zarr", group=group))
    found, whole = (nx.load(each, group="steady_state") for each in (store, archive / "study.zarr"))
    error = np.hypot(found.excitation_error, whole.excitation_error)
    assert (abs(found.excitation - whole.excitation) < 4 * error).all()


def test_a_study_grows_in_time_trajectories_and_sweep(archive, copy):
    text = (HERE / "three_methods.toml").read_text().replace("[0.0, 0.2]", "[0.0, 0.1, 0.2]")
    text = text.replace("trajectories = 16", "trajectories = 32").replace("1.24e5", "1.6e5")
    run(text, store := copy("study"))
    for method in METHODS:
        before, after = (
            nx.load(each, group=f"{method}/ensemble") for each in (archive / "study.zarr", store)
        )
        assert after.position.shape == (3, 32, 41)
        assert np.isfinite(after.position).mean() > 0.8
        np.testing.assert_array_equal(after.position[[0, 2], :16, :32], before.position)


@pytest.mark.parametrize("method", METHODS)
def test_each_group_of_a_study_goes_into_the_next_stage(archive, method):
    forces, embedding, ensemble = (
        nx.load(archive / "study.zarr", group=group).sel(phi=[0.0])
        for group in ("forces", f"{method}/embedding", f"{method}/ensemble")
    )
    assert np.isfinite(nx.markovian(forces).markovian_noise).all()
    assert np.isfinite(nx.propagate(embedding, 16, duration=1e3).position).all()
    late = ensemble.isel(t=slice(8, None))
    found = nx.steady_state(ensemble).compute()
    quanta = float((late.position**2 + late.momentum**2).mean()) / 2
    assert abs(found.excitation - quanta) < 2 * found.excitation_error


@pytest.mark.parametrize("name", ["chosen", "defaults"])
def test_a_killed_save_resumes_and_grows(archive, copy, name):
    kept = chunks_of(store := copy(f"{name}-killed"), "position")
    whole = nx.load(archive / f"{name}.zarr")
    nx.save(PROGRAMS[name](), store)
    assert_goes_on(nx.load(store), whole)
    nx.save(PROGRAMS[name](trajectories=32, samples=144), store)
    assert nx.load(store).position.shape == (2, 32, 144)
    assert chunks_of(store, "position").items() >= kept.items()


def test_a_saved_ensemble_gains_a_sweep_point(archive, copy):
    nx.save(PROGRAMS["chosen"](phi=(0.0, 0.1, 0.1 + 0.2)), store := copy("chosen"))
    before = nx.load(archive / "chosen.zarr").position
    np.testing.assert_array_equal(nx.load(store).position[[0, 2]], before)


@pytest.mark.parametrize("name", ["forces", "forces-killed"])
def test_saved_forces_of_a_function_resume_and_grow(copy, name):
    store, larger = copy(name), PROGRAMS["forces"](gate=(0.0, 0.05, 0.1))
    with pytest.raises(nx.StoreError, match=r"other results.*Release 1\.0\.0"):
        nx.save(PROGRAMS["forces"](slope=0.021), store)
    nx.save(larger, store)
    xr.testing.assert_allclose(nx.load(store), larger)


def test_a_saved_run_keeps_its_default_step(archive, copy):
    store, hot = copy("hot"), PROGRAMS["hot"]
    assert hot().ensemble_dt < 4
    edited = hot(32)
    edited["position"] = 2 * edited.position
    for other in (hot(32, seed=2), edited):
        with pytest.raises(nx.StoreError, match="other results"):
            nx.save(other, store)
    for size in (32, 48):
        with pytest.warns(nx.ConvergenceWarning, match="keeps the grids, steps"):
            nx.save(hot(size, size), store)
    assert (nx.load(store).ensemble_dt, nx.load(store).position.shape) == (4, (48, 48))
    assert_goes_on(nx.load(store), nx.load(archive / "hot.zarr"))


def test_a_store_of_today_never_gets_other_choices_than_those_given(tmp_path):
    white = nx.markovian(PROGRAMS["forces"]())
    nx.save(nx.propagate(white, 16, duration=200, interval=100, dt=1), tmp_path / "a.zarr")
    with pytest.raises(nx.StoreError, match=r"ensemble_dt was 1.*overwrite it\.$"):
        nx.save(nx.propagate(white, 32, duration=200, interval=100), tmp_path / "a.zarr")


def test_a_saved_embedding_keeps_its_points_and_gains_another(archive, copy):
    store, larger = copy("memory"), PROGRAMS["memory"]((0.2, 0.4))
    with pytest.raises(nx.StoreError, match="other results"):
        nx.save(larger.assign(memory_input=2 * larger.memory_input), store)
    with pytest.warns(nx.ConvergenceWarning, match="keeps the grids, steps"):
        nx.save(larger, store)
    found = nx.load(store).memory_input
    np.testing.assert_array_equal(found[1:], nx.load(archive / "memory.zarr").memory_input)
    np.testing.assert_array_equal(found[0], larger.memory_input[0])


def test_a_run_with_path_memory_goes_on_as_one_run_would(copy):
    nx.save(longer := PROGRAMS["remembering"](48), store := copy("remembering"))
    np.testing.assert_array_equal(nx.load(store).position[..., 16:], longer.position[..., 16:])


def test_a_long_run_with_path_memory_keeps_its_samples_and_goes_on(archive, copy):
    with pytest.warns(nx.ConvergenceWarning, match="keeps the grids, steps"):
        nx.save(PROGRAMS["drifted"]((0.3, 0.4), 64), store := copy("drifted"))
    found = nx.load(store).position.compute()
    np.testing.assert_array_equal(found[1:, :, :48], nx.load(archive / "drifted.zarr").position)
    assert np.isfinite(found[..., 48:]).mean() > 0.5


def test_a_fit_that_was_half_written_is_not_mixed_with_todays(copy):
    store = copy("study")
    (store / "path/embedding/memory_input/c/1/0/0").unlink()
    forces = nx.load(store, group="forces")
    today = nx.path_memory(nx.donor_acceptor(delta=0.1, phi=[0.0, 0.2]), forces=forces)
    with Store.for_writing(Folder.at(store)) as opened:
        Plan(opened, "path/embedding", today, recorded=True).run()
    found = nx.load(store, group="path/embedding")
    np.testing.assert_array_equal(found.memory_drift[1], today.memory_drift[1])
