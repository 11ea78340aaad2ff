"""What plain xarray writes, copies or adds to."""

import json
import tarfile

import numpy as np
import pytest
import xarray as xr
from data import ROOT
from stores import fingerprint, walk

import nmefld_xr as nx

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


def sample(phi=(0.0, 0.4)):
    """With chunks of nothing but fill values, which xarray does not write."""
    dataset = walk(phi).compute()
    return dataset.assign(
        lost=dataset.position * np.nan, stationary=dataset.phi > 1, count=0 * dataset.status
    ).chunk(phi=1)


@pytest.mark.parametrize("group", [None, "a/b"])
@pytest.mark.parametrize("write", ["copy", "variable", "bare variable", "append", "edit"])
def test_a_store_that_xarray_has_changed(tmp_path, write, group):
    nx.save(expected := sample(), path := tmp_path / "a.zarr", group=group)
    if write == "copy":
        xr.open_zarr(path, group=group).to_zarr(path := tmp_path / "b.zarr", group=group)
    elif write == "append":
        sample((0.6,)).to_zarr(path, group=group, append_dim="phi")
        expected = sample((0.0, 0.4, 0.6))
    else:
        name = "position" if write == "edit" else "twice"
        expected[name] = 2 * expected.position
        bare = xr.Dataset({name: expected[name].variable})
        part = bare if write == "bare variable" else expected[[name]]
        part.to_zarr(path, group=group, mode="a")
    xr.testing.assert_identical(nx.load(path, group=group), expected)
    nx.save(nx.load(path, group=group), tmp_path / "c.zarr")
    xr.testing.assert_identical(nx.load(tmp_path / "c.zarr"), expected)
    if write != "copy":
        nx.save(nx.load(path, group=group).isel(phi=[0]), path, group=group, overwrite=True)
        xr.testing.assert_identical(nx.load(path, group=group), expected.isel(phi=[0]))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.zarr", {}),
        ("a.zarr", {"zarr_format": 2}),
        ("a.zarr", {"consolidated": False}),
        ("a.zarr", {"group": "a/b"}),
        ("a.nc", {}),
        ("a.nc", {"group": "a"}),
    ],
)
def test_a_stage_that_xarray_has_written_loads_and_is_never_replaced(tmp_path, name, options):
    (sample().to_netcdf if name == "a.nc" else sample().to_zarr)(path := tmp_path / name, **options)
    xr.testing.assert_identical(nx.load(path, group=options.get("group")), sample())
    before = fingerprint(tmp_path)
    with pytest.raises(nx.StoreError, match="not written by"):
        nx.save(walk(), path, overwrite=True)
    assert fingerprint(tmp_path) == before


def test_appending_beside_a_text_coordinate(tmp_path):
    def white(phi):
        return nx.markovian(nx.electronic_forces(nx.donor_acceptor(phi=phi), x=[-1.0, 0.0, 1.0]))

    nx.save(white([0.0]), tmp_path / "a.zarr")
    white([0.2]).drop_vars("lead").to_zarr(tmp_path / "a.zarr", append_dim="phi")
    xr.testing.assert_equal(nx.load(tmp_path / "a.zarr"), white([0.0, 0.2]))


def test_a_missing_chunk_is_still_an_error_beside_an_added_variable(tmp_path):
    nx.save(walk(), path := tmp_path / "a.zarr")
    xr.Dataset({"note": ("phi", [1.0, 2.0])}).to_zarr(path, mode="a")
    (path / "position/c/0/0/0").unlink()
    with pytest.raises(nx.StoreError, match="is missing"):
        nx.load(path).compute()


def test_a_variable_added_to_a_store_of_the_first_release(tmp_path):
    with tarfile.open(ROOT / "tests/io/store/format1/stores.tar.xz") as stores:
        wanted = [each for each in stores if each.name.startswith("forces.zarr")]
        stores.extractall(tmp_path, wanted, filter="data")
    expected = nx.load(path := tmp_path / "forces.zarr").compute()
    expected["twice"] = 2 * expected.potential
    expected[["twice"]].to_zarr(path, mode="a")
    xr.testing.assert_identical(nx.load(path), expected)


@pytest.mark.parametrize("group", [None, "a"])
def test_metadata_are_strict_json(tmp_path, group):
    attrs = {"band": [0.0, np.inf], "low": -np.inf, "gap": np.nan, "word": "Infinity"}
    dataset = xr.Dataset({"a": ("b", [np.inf], attrs)}, {"bandwidth": np.inf}, attrs)
    nx.save(dataset, tmp_path / "a.zarr", group=group)
    nx.save(dataset, tmp_path / "a.zarr", group=group)
    nx.save(xr.open_zarr(tmp_path / "a.zarr", group=group), tmp_path / "b.zarr", group=group)
    for file in tmp_path.rglob("*.json"):
        json.loads(file.read_text(), parse_constant=pytest.fail)
    for name in ("a.zarr", "b.zarr"):
        xr.testing.assert_identical(nx.load(tmp_path / name, group=group), dataset)
