"""Open a store lazily."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import dask.array as da
import xarray as xr
from dask.base import tokenize
from dask.task_spec import Task

from nmefld_xr.core import Key, block_array
from nmefld_xr.errors import StoreError
from nmefld_xr.io.store.backend import Folder, Location
from nmefld_xr.io.store.export import (
    adopted,
    read_netcdf,
    read_zarr,
    read_zarr_group,
    remember,
    with_parameters,
)
from nmefld_xr.io.store.format import (
    METADATA,
    NotOurs,
    Store,
    StoredArray,
    group_path,
    no_such_group,
)
from nmefld_xr.io.store.resume import Edition
from nmefld_xr.schema import SCALES

NETCDF = (".nc", ".nc4", ".netcdf")


def load(
    path: Location, *, group: str | None = None, storage_options: Mapping[str, Any] | None = None
) -> xr.Dataset:
    """Open what `save` or ``nmefld run`` has written, as a lazy dataset.

    It also opens a stage's dataset that xarray's ``to_zarr`` or ``to_netcdf`` has written or added
    to. The dataset keeps its own values when its store is extended later.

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
        missing, truncated or damaged raises it, with the chunk's name, when it is read. So does
        one that has been overwritten since the dataset was opened.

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
    """A zarr store, or the datasets of a netCDF file or of plain xarray's zarr."""
    folder = Folder.at(path, options)
    suffix = folder.root.lower()
    if suffix.endswith((*NETCDF, ".zip")) and folder.is_file():
        if suffix.endswith(NETCDF):
            return read_netcdf(folder)
        folder = folder.unzipped()
    try:
        store = Store(folder)
    except NotOurs:
        return read_zarr(folder)
    if not store.exists:
        raise StoreError(f"There is no store at {folder.name}.")
    return store


def _reading(edition: Edition, name: str, array: StoredArray, key: Key) -> Task:
    return Task(key, partial(edition.read, name, array, key[1:]))


def read_group(store: Store, path: str) -> xr.Dataset:
    edition, group = Edition.open(store, path)
    # Results that replace these must not share their dask keys.
    with edition.folder.attempting("read"):
        written = edition.folder.fs.ukey(edition.folder.path(METADATA))
    token = tokenize(edition.folder.fs.protocol, edition.folder.root, edition.name, written)
    data: dict[str, Any] = {}
    for name, array in group.bulk.items():
        if name in SCALES or array.dtype == "string" or not array.dims or not array.count:
            data[name] = array.assemble(partial(edition.read, name, array))
        else:
            task = partial(_reading, edition, name, array)
            chunks = da.core.normalize_chunks(array.chunks, array.shape)
            data[name] = block_array(f"load-{name}-{token}", task, chunks, array.numpy_dtype, [])
    dataset = group.dataset(data)
    if recoded := store.recoded(path):
        plain = adopted(read_zarr_group(store.folder, path), store.attrs(path))
        ours = {name: dataset.variables[name] for name in data if name not in plain.coords}
        dataset = plain.assign(ours)
    if recoded or "nmefld_format" not in store.attrs(path):
        dataset = with_parameters(dataset)
    remember(dataset, store.attrs() | store.attrs(path))
    return dataset
