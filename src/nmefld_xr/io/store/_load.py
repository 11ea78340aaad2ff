"""Open a store lazily."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from nmefld_xr.errors import StoreError
from nmefld_xr.io.store.backend import Folder, Location
from nmefld_xr.io.store.export import read_netcdf, remember
from nmefld_xr.io.store.format import METADATA, Index, Store, StoredArray, group_path, no_such_group
from nmefld_xr.schema import SCALES, Array

NETCDF = (".nc", ".nc4", ".netcdf")


def load(
    path: Location, *, group: str | None = None, storage_options: Mapping[str, Any] | None = None
) -> xr.Dataset:
    """Open what `save` or ``nmefld run`` has written, as a lazy dataset.

    Parameters
    ----------
    path
        A zarr folder, a zip file of one, or a netCDF4 file (``.nc``), as a path or an fsspec URL.
        Nothing is written to it, so it may be read-only.
    group
        One dataset of a store that holds several, such as ``"markovian/ensemble"``.
    storage_options
        Passed to fsspec: credentials, or an endpoint.

    Raises
    ------
    StoreError
        If the dataset is unfinished, of a newer format or not from this package. A chunk that is
        missing, truncated or damaged raises it, with the chunk's name, when it is read.

    Examples
    --------
    >>> import nmefld_xr as nx, xarray as xr
    >>> nx.save(xr.Dataset({"excitation": ("phi", [0.97, 40.6])}), "memory://example.zarr")
    >>> nx.load("memory://example.zarr").excitation.values
    array([ 0.97, 40.6 ])
    """
    name = group_path(group)
    source = open_source(path, storage_options)
    if isinstance(source, Store):
        return read_group(source, name)
    if name not in source:
        raise no_such_group(str(path), name, list(source))
    return source[name]


def open_source(
    path: Location, options: Mapping[str, Any] | None = None
) -> Store | dict[str, xr.Dataset]:
    """A zarr store, or the datasets of a netCDF file."""
    folder = Folder.at(path, options)
    suffix = folder.root.lower()
    if suffix.endswith((*NETCDF, ".zip")) and folder.fs.isfile(folder.root):
        if suffix.endswith(NETCDF):
            return read_netcdf(folder)
        folder = folder.unzipped()
    store = Store(folder)
    if not store.exists:
        raise StoreError(f"There is no store at {folder.name}.")
    return store


def reads_from(dataset: xr.Dataset, folder: Folder) -> bool:
    """Whether computing `dataset` reads the group in `folder`."""
    layers = getattr(dataset.__dask_graph__(), "layers", ())
    return any(str(name).startswith(_prefix(folder)) for name in layers)


def _prefix(folder: Folder) -> str:
    return f"load-{tokenize(folder.fs.protocol, folder.root)}"


def _read(array: StoredArray, folder: Folder, block_id: Index) -> Array:
    return array.read(folder, block_id)


def read_group(store: Store, path: str) -> xr.Dataset:
    group, folder = store.group(path), store.folder / path
    if not store.finished(path):
        raise StoreError(
            f"{folder.name} is unfinished. Repeat the run that began it, and it goes on from "
            "where it stopped. `nmefld info` says how far it has come."
        )
    # Results that replace these must not share their dask keys.
    written = tokenize(store.folder.name, folder.fs.ukey(folder.path(METADATA)))
    data: dict[str, Any] = {}
    for name, array in group.bulk.items():
        if name in SCALES or not array.dims or not array.count:
            data[name] = array.read_all(folder / name)
        else:
            data[name] = da.map_blocks(
                partial(_read, array, folder / name),
                chunks=da.core.normalize_chunks(array.chunks, array.shape),
                meta=np.empty((0,) * len(array.dims), array.numpy_dtype),
                name=f"{_prefix(folder)}-{name}-{written}",
            )
    dataset = group.dataset(data)
    remember(dataset, store.attrs() | store.attrs(path))
    return dataset
