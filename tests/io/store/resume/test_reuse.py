"""After a save the store holds the dataset that was given, and what was open keeps its values."""

import importlib
import os
import sys

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from stores import COMPUTED, fingerprint, killed_after, walk

import nmefld_xr as nx
from nmefld_xr.io.store.backend import Folder
from nmefld_xr.io.store.format import Store
from nmefld_xr.io.store.resume import Plan, _reuse, run_plans

GRIDS = {"x": np.linspace(-30, 30, 13), "omega": np.linspace(0, 1, 40), "t": [0, 1]}


@pytest.fixture(autouse=True)
def _one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.zarr"


def white(phi):
    return nx.markovian(nx.electronic_forces(nx.donor_acceptor(delta=0.1, phi=phi), **GRIDS))


def run(embedding, count=16, samples=32):
    times = {"duration": 100 * (samples - 1), "dt": 2, "interval": 100}
    return nx.propagate(embedding, count, seed=1, chunks={"trajectory": 16, "t": 16}, **times)


def assert_refused(dataset, path, message="differ"):
    before = fingerprint(path)
    with pytest.raises(nx.StoreError, match=message):
        nx.save(dataset, path)
    assert fingerprint(path) == before


@pytest.mark.parametrize("source", ["lazy", "load", "open_zarr"])
def test_an_extension_computes_no_stored_block_again(tmp_path, path, monkeypatch, source):
    def embedding(phi):
        if source == "lazy":
            return white(phi)
        nx.save(white(phi), tmp_path / "white.zarr")
        return (nx.load if source == "load" else xr.open_zarr)(tmp_path / "white.zarr")

    nx.save(run(embedding([0.0, 0.2])), path)
    larger = run(embedding([0.0, 0.1, 0.2]), 32, 48)
    with monkeypatch.context() as patch:
        patch.setattr(_reuse, "compute_chunks", lambda targets, *_: compared.extend(targets))
        compared = []
        nx.save(larger, path)
    assert compared
    assert not any(target.wanted.any() for target in compared)
    xr.testing.assert_equal(nx.load(path), larger)


def test_an_edit_to_a_later_point_of_the_embedding(path):
    nx.save(run(white([0.0, 0.2])), path)
    edit = white([0.0, 0.2])
    edit["markovian_noise"] = edit.markovian_noise * xr.DataArray([1, 1.01], dims="phi")
    assert_refused(run(edit), path)
    assert_refused(run(edit, 32, 48), path)


@pytest.mark.parametrize("larger", [{"samples": 20}, {"trajectories": 12}])
def test_an_edit_in_a_chunk_that_the_extension_replaces(path, larger):
    nx.save(walk(trajectories=6), path)
    edit = walk(**{"trajectories": 6} | larger)
    edit["position"] += ((edit.t == 900) & (edit.trajectory == 5) & (edit.phi > 0)).astype("f4")
    assert_refused(edit, path)


def test_an_edit_as_small_as_rounding_is_stored(path):
    values = xr.Dataset({"a": ("b", [1.0, 1e-12]), "c": ("b", [1.0, 2.0])}).chunk()
    nx.save(values, path)
    edit = values.assign(a=values.a * [1, 2], c=values.c * (1 + 1e-15))
    for each in (edit, values.compute()):
        nx.save(each, path)
        xr.testing.assert_identical(nx.load(path), each)


@pytest.mark.parametrize("reads", ["module", "file", "store"])
def test_a_function_whose_dask_name_stays_the_same(tmp_path, path, monkeypatch, reads):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.delitem(sys.modules, "notebook_helpers", raising=False)

    def dataset(gain):
        values = np.array([1.0, gain])
        (tmp_path / "notebook_helpers.py").write_text(f"def f(a):\n    return a ** {gain}\n")
        np.save(file := str(tmp_path / "a.npy"), values)
        if reads == "module":
            helpers = importlib.reload(importlib.import_module("notebook_helpers"))
            data = da.from_array(np.array([1.0, 2.0]), 1).map_blocks(helpers.f)
        elif reads == "file":
            data = da.from_delayed(dask.delayed(np.load, pure=True)(file), (2,), float)
        else:
            nx.save(xr.Dataset({"a": ("b", values)}).chunk(b=1), tmp_path / "b", overwrite=True)
            data = xr.open_zarr(tmp_path / "b").a.data
        return xr.Dataset({"a": ("b", data)})

    nx.save(dataset(1), path)
    nx.save(dataset(1), path)
    assert_refused(dataset(2), path)


def test_values_that_xarray_has_written_over(path):
    nx.save(walk(), path)
    part = xr.Dataset({"position": walk().position.variable[1:, 4:, 4:8] + 1})
    part.to_zarr(path, region={"phi": slice(1, 2), "trajectory": slice(4, 8), "t": slice(4, 8)})
    assert_refused(walk(), path)


def test_labels_that_differ_by_rounding(path):
    nx.save(run(white([0.0, 0.3])), path)
    inode = (path / "position/c/1/0/0").stat().st_ino
    nx.save(larger := run(white([0.0, 0.1, 0.1 + 0.2]), 32), path)
    assert (path / "position/c/2/0/0").stat().st_ino == inode
    np.testing.assert_array_equal(nx.load(path).phi, larger.phi)
    xr.testing.assert_allclose(nx.load(path).position, larger.position, atol=1e-4)


def test_values_that_close_are_still_two_points(path):
    nx.save(walk((0.3,)), path)
    nx.save(pair := walk((0.3 + 1e-12, 0.3)), path)
    xr.testing.assert_identical(nx.load(path), pair)


def test_a_mass_from_another_table_of_constants(path):
    def forces(u):
        model = nx.Model(
            hamiltonian="0.1 * x",
            leads=nx.Lead(gamma=0.2, kT=0.025),
            potential="x**2",
            mass=f"{1.008 * u!r} u",
            length_unit="angstrom",
        )
        return nx.electronic_forces(model, **GRIDS | {"x": np.linspace(-1, 1, 5)})

    nx.save(forces(1.66053906660 / 1.66053906892), path)
    nx.save(forces(1.0), path)
    xr.testing.assert_identical(nx.load(path), forces(1.0))
    assert_refused(forces(1.00001), path, "mass")


@pytest.mark.parametrize("overwrite", [False, True])
def test_a_computation_that_fails_leaves_what_was_there(path, overwrite):
    def fail_late(block, block_id):
        assert block_id != (2, 1, 2), "out of memory"
        return block

    nx.save(walk(), path)
    failing = walk((0.0, 0.4, 0.6))
    failing["position"].data = failing.position.data.map_blocks(
        fail_late, meta=failing.position.data
    )
    with pytest.raises(AssertionError, match="out of memory"):
        nx.save(failing, path, overwrite=overwrite)
    xr.testing.assert_identical(nx.load(path), walk())
    xr.testing.assert_equal(xr.open_zarr(path), walk())


@pytest.mark.parametrize("overwrite", [False, True])
def test_a_killed_change_goes_on(path, overwrite):
    nx.save(walk(), path)
    with killed_after(40):
        nx.save(walk(samples=40), path, overwrite=overwrite)
    parked = len(list(path.glob("checkpoint/parked/*")))
    COMPUTED.clear()
    nx.save(walk(samples=40), path, overwrite=overwrite)
    assert 0 < parked == (40 if overwrite else 32) - sum("table" not in each for each in COMPUTED)
    xr.testing.assert_identical(nx.load(path), walk(samples=40))


@pytest.mark.parametrize("before", [0.4, (0.0, 0.4)])
def test_an_open_dataset_follows_extensions_and_refuses_an_overwrite(path, before):
    nx.save(walk(before, 3, 10), path)
    opened = nx.load(path)
    nx.save(walk((0.4, 0.2, 0.0), 9, 10), path)
    xr.testing.assert_identical(opened, walk(before, 3, 10))
    nx.save(walk((0.0, 0.1, 0.2, 0.4), 9, 21), path)
    xr.testing.assert_identical(opened.position, walk(before, 3, 10).position)
    with pytest.raises(nx.StoreError, match="run further"):
        opened.status.compute()
    nx.save(walk(before, 3, 10, gain=2), path, overwrite=True)
    with pytest.raises(nx.StoreError, match="replaced since it was opened"):
        opened.position.compute()


@pytest.mark.parametrize("cut", [{"t": slice(4, None)}, {"trajectory": slice(None, None, 2)}])
def test_an_open_cut_refuses_once_the_whole_has_taken_its_place(path, cut):
    nx.save(walk().isel(cut), path)
    opened = nx.load(path)
    nx.save(walk(), path)
    xr.testing.assert_identical(nx.load(path), walk())
    with pytest.raises(nx.StoreError, match="since it was opened"):
        opened.position.compute()


def test_an_open_dataset_while_its_store_returns_to_the_same_order(path):
    first, second = (walk(phi, 2, 2) for phi in ((0.0, 0.4), (0.4, 0.0)))
    nx.save(first, path)
    opened, expected = nx.load(path).position, first.position.values
    for changes in range(10, 80, 3):
        nx.save(second, path)
        with killed_after(changes):
            nx.save(first, path)
        np.testing.assert_array_equal(opened.values, expected)


def test_new_variables_and_lazy_text(path):
    def texts(phi):
        def word(block):
            COMPUTED.append(block.item())
            return np.array([f"Φ = {block.item()}" * (block.item() > 0)], "U1000")

        data = da.from_array(np.array(phi), 1).map_blocks(word, meta=np.empty(0, "U1000"))
        return walk(phi).assign(doubt=("phi", data))

    nx.save(walk(), path)
    COMPUTED.clear()
    nx.save(texts((0.0, 0.4)), path)
    assert sorted(COMPUTED) == [0.0, 0.4]
    nx.save(texts((0.0, 0.25, 0.4)), path)
    nx.save(nx.load(path), path.with_suffix(".nc"))
    for each in (nx.load(path), xr.open_zarr(path), nx.load(path.with_suffix(".nc"))):
        assert each.doubt.values.tolist() == ["", "Φ = 0.25", "Φ = 0.4"]


def test_a_recorded_stage_keeps_its_scales_and_gains_nothing(path):
    nx.save(walk().rename(mode_mass="fastest_rate"), path, group="a")
    expected = walk((0.0, 0.2, 0.4)).rename(mode_mass="fastest_rate")
    later = expected.assign_attrs(ensemble_method="new")
    later = later.assign(fastest_rate=2 * later.fastest_rate.variable, extra=later.status)
    with Store.for_writing(Folder.at(path)) as store:
        with pytest.raises(nx.StoreError, match="ensemble_method"):
            Plan(store, "a", later, trusted=True)
        Plan(store, "a", later, recorded=True).run()
    expected.fastest_rate[1] *= 2
    xr.testing.assert_identical(nx.load(path, group="a"), expected)


def test_a_recorded_stage_notices_another_mass(path):
    nx.save(first := walk(), path)
    heavier = first.assign(mode_mass=2 * first.mode_mass.variable)
    with Store.for_writing(Folder.at(path)) as store, pytest.raises(nx.StoreError, match="mass"):
        Plan(store, "", heavier, recorded=True)


def test_many_groups_in_one_computation(path, monkeypatch):
    commits, replace = [], os.replace
    monkeypatch.setattr(os, "replace", lambda a, b: (commits.append(b), replace(a, b)))
    for samples in (6, 12):
        parts = {f"points/{phi}": walk(phi, 4, samples) for phi in (0.0, 0.1, 0.2, 0.3, 0.4)}
        commits.clear()
        with Store.for_writing(Folder.at(path)) as store:
            run_plans([Plan(store, name, each, trusted=True) for name, each in parts.items()])
        assert commits.count(str(path / "zarr.json")) <= 3
        for name, each in parts.items():
            xr.testing.assert_identical(nx.load(path, group=name), each)


def test_a_lazy_scalar_is_compared_like_any_block(path):
    def total(*parts):
        return xr.Dataset({"total": ((), da.from_array(np.array(parts)).sum())})

    nx.save(total(1.0, 2.0), path)
    nx.save(total(0.5, 2.5), path)
    assert_refused(total(1.0, 3.0), path)
