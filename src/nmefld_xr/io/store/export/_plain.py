"""A stage's dataset in files that plain xarray has written, or added to."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import xarray as xr

from nmefld_xr.errors import StoreError
from nmefld_xr.io.store.backend import Folder
from nmefld_xr.io.store.format import (
    FORMAT,
    PREFIX,
    as_text,
    check_format,
    plain_attributes,
    without_bookkeeping,
)
from nmefld_xr.schema import SCALES, VARIABLES

#: Units such as "s" are labels here, and must not turn numbers into times.
UNDECODED: dict[str, Any] = {"chunks": {}, "decode_times": False, "decode_timedelta": False}


def remember(dataset: xr.Dataset, attrs: Mapping[str, Any]) -> None:
    """Leave a store's provenance with its dataset, so that saving it again hands it on."""
    own = ("nmefld_complete", "nmefld_checksum")
    kept = {k: v for k, v in attrs.items() if k.startswith(PREFIX) and k not in own}
    kept = {"nmefld_format": FORMAT} | kept
    dataset.encoding = {"nmefld": kept | {"stage": dataset.attrs.get("stage")}}
    dataset.encoding["edition"] = attrs.get("nmefld_checksum", "")


def adopted(dataset: xr.Dataset, attrs: Mapping[str, Any]) -> xr.Dataset:
    """A dataset that xarray has opened, as `load` returns it, with the attributes `attrs`."""
    named = set(attrs.get("coordinates", "").split()) & dataset.variables.keys()
    dataset = dataset.set_coords(named)
    dataset.attrs = without_bookkeeping(attrs)
    for name, variable in dataset.variables.items():
        variable.attrs, variable.encoding = plain_attributes(variable.attrs, str(name)), {}
        if name in SCALES or name in dataset.coords or variable.dtype.kind in "OUT":
            variable.load()
    text = (name for name, each in dataset.variables.items() if each.dtype.kind in "OT")
    for name in list(text):
        variable = dataset.variables[name]
        dataset[name] = xr.Variable(
            variable.dims, as_text(variable.values, str(name)), variable.attrs
        )
    return dataset


def with_parameters(dataset: xr.Dataset) -> xr.Dataset:
    """Adding to a group, xarray forgets which scalars are coordinates. The schema still tells."""
    scalars = [name for name, each in dataset.data_vars.items() if not each.dims]
    lost = "model" in dataset.attrs and all(each.dims for each in dataset.coords.values())
    return dataset.set_coords([n for n in scalars if n not in VARIABLES]) if lost else dataset


def stages_among(groups: Mapping[str, xr.Dataset], name: str) -> dict[str, xr.Dataset]:
    """The datasets of this package among the groups of a file, by their paths."""
    found = {
        path.strip("/"): dataset
        for path, dataset in groups.items()
        if dataset.attrs.get("nmefld_complete", "stage" in dataset.attrs)
    }
    root = {k: v for k, v in groups["/"].attrs.items() if k.startswith(PREFIX)}
    root = plain_attributes(root, name)
    if root or not found:
        check_format(root, name)
    for path, dataset in found.items():
        attrs = plain_attributes(dataset.attrs, name)
        found[path] = with_parameters(adopted(dataset, attrs))
        remember(found[path], root | attrs)
    return found


@contextmanager
def _opening(folder: Folder) -> Iterator[Any]:
    with warnings.catch_warnings(), folder.attempting("open"):
        # zarr remarks on files that it does not know, and on a store without a listing.
        warnings.filterwarnings("ignore", "Object at|Failed to open Zarr store with consolidated")
        yield folder.root if folder.local else folder.fs.get_mapper(folder.root)


def read_zarr_group(folder: Folder, path: str) -> xr.Dataset:
    with _opening(folder) as store:
        return xr.open_dataset(store, engine="zarr", group=path or None, **UNDECODED)


def read_zarr(folder: Folder) -> dict[str, xr.Dataset]:
    """The datasets of a zarr store that this package has not written, lazily."""
    try:
        with _opening(folder) as store:
            groups = xr.open_groups(store, engine="zarr", **UNDECODED)
    except StoreError:
        groups = {"/": xr.Dataset()}
    return stages_among(groups, folder.name)
