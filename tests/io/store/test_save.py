import json
import os
import pickle
import shutil

import dask.array as da
import fsspec
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from stores import fingerprint, walk

import nmefld_xr as nx
from nmefld_xr.io.store.format import Group
from nmefld_xr.schema import VARIABLES

pytestmark = pytest.mark.filterwarnings("error", "ignore:numpy.ndarray size changed")


def poles():
    values = np.random.default_rng(1).normal(size=(2, 5, 3))
    return xr.Dataset(
        {
            "friction_rate": (("phi", "x", "pole"), da.from_array(values + 1j / values, (1, 2, 3))),
            "current": (("x", "lead"), values[0, :, :2], {"units": "e*eV/hbar", "long_name": "Φ"}),
            "stationary": ("phi", [True, False]),
            "count": ((), da.from_array(np.array(3))),
            "note": ("phi", ["=1+1", "größer"]),
            "nothing": ("empty", np.zeros(0)),
        },
        {
            "phi": [0.0, 0.4],
            "x": ("x", np.linspace(-1, 1, 5), {"boundary": "open"}),
            "lead": ["left", "right"],
            "bandwidth": np.inf,
            "method": "path",
            "mu": ("phi", [0.0, 0.2]),
        },
        {"model": '{"kind": "Δ"}', "seed": 2**63 + 1, "dt": 0.1, "band": [0.0, np.inf], "none": ""},
    )


@pytest.mark.parametrize("name", ["a.zarr", "a.nc", "a.zip", "a"])
@pytest.mark.parametrize("group", [None, "path/embedding"])
def test_round_trip(tmp_path, name, group):
    nx.save(poles(), tmp_path / name, group=group)
    loaded = nx.load(tmp_path / name, group=group)
    xr.testing.assert_identical(loaded, poles())
    assert loaded.friction_rate.chunks == poles().friction_rate.chunks
    assert loaded.stationary.dtype == bool
    assert os.listdir(tmp_path) == [name]


@pytest.mark.parametrize("consolidated", [None, False])
@pytest.mark.parametrize("group", [None, "path/embedding"])
def test_plain_xarray_reads_the_same(tmp_path, group, consolidated):
    nx.save(poles(), tmp_path / "a.zarr", group=group)
    plain = xr.open_zarr(tmp_path / "a.zarr", group=group, consolidated=consolidated)
    xr.testing.assert_equal(plain, poles())
    assert plain.attrs.items() >= {"nmefld_format": 1, "nmefld_complete": 1, "dt": 0.1}.items()
    assert json.loads(plain.attrs["nmefld_versions"])[0]["nmefld-xr"] == nx.__version__


def test_zarr_to_netcdf_to_zarr(tmp_path):
    nx.save(poles(), tmp_path / "a.zarr")
    nx.save(nx.load(tmp_path / "a.zarr"), tmp_path / "b.nc")
    nx.save(nx.load(tmp_path / "b.nc"), tmp_path / "c.zarr")
    first, last = (xr.open_zarr(tmp_path / name) for name in ("a.zarr", "c.zarr"))
    for each in (first, last):
        each.encoding = {}
    xr.testing.assert_identical(first, last)
    with xr.open_dataset(tmp_path / "b.nc", auto_complex=True) as plain:
        xr.testing.assert_equal(plain, poles())


@given(st.integers(0, 5), st.integers(1, 3), st.integers(1, 9), st.integers(1, 11), st.booleans())
def test_sliced_rechunked_and_reloaded(tmp_path_factory, start, step, rows, samples, plain):
    folder = tmp_path_factory.mktemp("sliced")
    nx.save(walk(), folder / "a.zarr")
    source = xr.open_zarr(folder / "a.zarr") if plain else nx.load(folder / "a.zarr")
    cut = {"t": slice(start, None, step), "trajectory": [6, 1, 2, 7], "phi": 1}
    changed = source.chunk(trajectory=rows, t=samples).isel(cut).transpose("t", ...)
    nx.save(changed, folder / "b.zarr")
    expected = walk().compute().isel(cut).transpose("t", ...)
    xr.testing.assert_identical(nx.load(folder / "b.zarr"), expected)
    xr.testing.assert_equal(xr.open_zarr(folder / "b.zarr"), expected)


@pytest.mark.parametrize("name", ["a.zarr", "a.nc", "a.zip"])
def test_groups_are_added_and_replaced_only_when_asked(tmp_path, name):
    path = tmp_path / name
    nx.save(poles(), path, group="one")
    nx.save(walk(), path, group="two/ensemble")
    for group in ("one", None):
        with pytest.raises(nx.StoreError, match="overwrite"):
            nx.save(walk(), path, group=group)
    with pytest.raises(nx.StoreError, match="one, two/ensemble"):
        nx.load(path)
    with pytest.raises(nx.StoreError, match="Did you mean 'two/ensemble'"):
        nx.load(path, group="two/ensembel")
    nx.save(walk(seed=2), path, group="one", overwrite=True)
    xr.testing.assert_identical(nx.load(path, group="one"), walk(seed=2))
    xr.testing.assert_identical(nx.load(path, group="two/ensemble"), walk())
    nx.save(poles(), path, overwrite=True)
    xr.testing.assert_identical(nx.load(path), poles())
    assert not (path / "two").exists()


@pytest.mark.parametrize("route", ["load", "link", "open_zarr"])
@pytest.mark.parametrize("group", [None, "a/b"])
def test_an_edit_replaces_the_store_that_it_reads(tmp_path, route, group):
    nx.save(walk(), path := tmp_path / "a.zarr", group=group)
    (tmp_path / "link").symlink_to(path)
    opening = xr.open_zarr if route == "open_zarr" else nx.load
    source = opening(tmp_path / "link" if route == "link" else path, group=group)

    def edit(dataset):
        return dataset.assign(position=2 * dataset.position).isel(phi=[1, 0], t=slice(1, None))

    nx.save(edit(source), path, group=group, overwrite=True)
    xr.testing.assert_equal(nx.load(path, group=group), edit(walk()))


@pytest.mark.parametrize("name", ["a.nc", "a.zip"])
def test_an_open_file_never_shows_the_values_that_replace_it(tmp_path, name):
    nx.save(walk(), path := tmp_path / name, group="one")
    opened = nx.load(path, group="one")
    nx.save(poles(), path, group="two")
    xr.testing.assert_identical(opened, walk())
    nx.save(walk((0.4, 0.0)), path, group="one", overwrite=True)
    with pytest.raises(nx.StoreError, match="since it was opened"):
        pickle.loads(pickle.dumps(opened)).position.compute()  # as on a worker


@pytest.mark.parametrize("name", ["a.nc", "a.zip"])
def test_a_file_at_a_url(tmp_path, name):
    nx.save(poles(), tmp_path / name)
    url = f"memory://{tmp_path.name}/{name}"
    fsspec.filesystem("memory").put_file(str(tmp_path / name), url)
    xr.testing.assert_identical(nx.load(url), poles())


def test_zip_of_the_folder_and_read_only_folder(tmp_path):
    nx.save(walk(), tmp_path / "a.zarr")
    archive = shutil.make_archive(tmp_path / "sent", "zip", tmp_path, "a.zarr")
    paths = [tmp_path / "a.zarr", *(tmp_path / "a.zarr").rglob("*")]
    for path in paths:
        path.chmod(0o555)
    before = [path.stat().st_mtime_ns for path in paths]
    for source in (archive, f"zip://a.zarr::{archive}", tmp_path / "a.zarr", paths[0].as_uri()):
        xr.testing.assert_identical(nx.load(source), walk())
    assert [path.stat().st_mtime_ns for path in paths] == before


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("kind", ["folder", "file", "zarr", "newer", "netcdf"])
def test_what_is_not_ours_is_left_alone(tmp_path, kind, overwrite):
    path, message = tmp_path / ("a.nc" if kind == "netcdf" else "a.zarr"), "not written by"
    other = xr.Dataset({"a": ("b", [1.0])})
    if kind == "folder":
        path.mkdir()
        (path / "thesis.tex").write_text("years of work")
    elif kind == "file":
        path.write_text("years of work")
    elif kind == "zarr":
        other.to_zarr(path, consolidated=False)
    elif kind == "netcdf":
        other.to_netcdf(path)
    else:
        nx.save(walk(), path)
        text = (path / "zarr.json").read_text()
        (path / "zarr.json").write_text(text.replace('"nmefld_format": 1', '"nmefld_format": 2'))
        message = "format 2.*newer version"
    before = fingerprint(tmp_path)
    with pytest.raises(nx.StoreError, match=message):
        nx.save(walk(), path, overwrite=overwrite)
    with pytest.raises(nx.StoreError, match=message):
        nx.load(path)
    assert fingerprint(tmp_path) == before


def test_a_run_too_large_for_the_disk_is_refused(tmp_path):
    huge = xr.Dataset({"position": (("trajectory", "t"), da.zeros((10**8, 10**8), chunks=10**6))})
    with pytest.raises(nx.StoreError, match=r"needs 8e\+07 GB"):
        nx.save(huge, tmp_path / "a.zarr")
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize(
    ("dataset", "options", "message"),
    [
        (walk().position, {}, "to_dataset"),
        (walk().assign_attrs(model=object()), {}, "attribute 'model'"),
        (xr.Dataset({"a": ("b", [None, 1])}), {}, "a has the type object"),
        (walk(), {"group": "../up"}, "group must be"),
    ],
)
def test_bad_arguments(tmp_path, dataset, options, message):
    with pytest.raises(nx.InputError, match=message):
        nx.save(dataset, tmp_path / "a.zarr", **options)
    assert not os.listdir(tmp_path)


def test_a_store_tells_the_schemas_newer_dimensions_from_a_sweep():
    declared = VARIABLES["control_variate"].dimensions(("x",))
    dataset = walk().assign(control_variate=(("phi", *declared), np.zeros((2, 8, 10, 3))))
    assert Group.of(dataset).layout.sweep == {"phi": 2}
