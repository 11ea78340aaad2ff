"""Datasets as the groups of one netCDF4 file."""

import atexit
import os
import shutil
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray as xr

from nmefld_xr.errors import StoreError
from nmefld_xr.io.store.backend import Folder, replacing
from nmefld_xr.io.store.export._plain import UNDECODED, stages_among
from nmefld_xr.io.store.format import Group, provenance
from nmefld_xr.io.store.resume import inherited


def _for_netcdf(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """netCDF has no truth values, and no integers beyond 64 bits."""

    def number(value: Any) -> Any:
        if isinstance(value, list):
            return [number(each) for each in value]
        if isinstance(value, int):
            return int(value) if -(2**63) <= value < 2**64 else str(value)
        return value

    return {key: number(value) for key, value in attrs.items()}


def write_netcdf(datasets: Mapping[str, xr.Dataset], path: Path) -> None:
    """Write finished datasets, by their group paths, a chunk at a time and all or nothing."""
    origins = {group: inherited(dataset) for group, dataset in datasets.items()}
    root = {k: v for origin in origins.values() for k, v in origin.items()}
    root |= provenance(*origins.values())
    # HDF5 takes one writer, so the workers of a cluster cannot help.
    with replacing(path) as partial, dask.config.set(scheduler="synchronous"):
        try:
            xr.Dataset(attrs=root).to_netcdf(partial, engine="netcdf4")
            for group, dataset in datasets.items():
                layout = Group.of(dataset)
                plain = layout.dataset({name: dataset[name].data for name in layout.bulk})
                if dask.config.get("array.query-planning", None):  # it cannot store by chunks
                    plain.load()
                bookkeeping = provenance(origins[group]) | {"nmefld_complete": 1}
                if edition := dataset.encoding.get("edition"):
                    bookkeeping["nmefld_checksum"] = edition
                plain.attrs = _for_netcdf(layout.attrs | bookkeeping)
                for name, array in layout.arrays.items():
                    variable = plain.variables[name]
                    variable.attrs = _for_netcdf(array.attrs)
                    variable.encoding = {"_FillValue": None}
                    if (
                        name in layout.bulk
                        and array.dims
                        and array.count
                        and array.dtype != "string"
                    ):
                        variable.encoding |= {"chunksizes": array.chunks, "fletcher32": True}
                plain.to_netcdf(
                    partial, "a", group=group or None, engine="netcdf4", auto_complex=True
                )
        except RuntimeError as error:  # how netCDF reports a full disk
            raise StoreError(f"Cannot write {path}: {error}. Is the disk full?") from error


def _stamp(path: str) -> tuple[int, int]:
    status = os.stat(path)
    return status.st_size, status.st_mtime_ns


@dataclass(frozen=True)
class _Unreplaced:
    """Passes on a block, unless its group has been overwritten.

    A worker opens the file by its name, and would read another dataset's values.
    """

    path: str
    stamp: tuple[int, int]
    group: str
    edition: str

    def __call__(self, block: Any) -> Any:
        if os.path.exists(self.path) and _stamp(self.path) != self.stamp:
            import h5py

            with h5py.File(self.path) as file:
                attrs = file[name].attrs if (name := f"/{self.group}") in file else None
                if attrs is None or attrs.get("nmefld_checksum", b"").decode() != self.edition:
                    raise StoreError(
                        f"{self.path} has been replaced since it was opened. Load it again."
                    )
        return block

    def _essence(self) -> None:
        """It changes no value."""


def read_netcdf(file: Folder) -> dict[str, xr.Dataset]:
    """Every dataset of a file, lazily, by its group path."""
    source = file.root
    if not file.local:  # the netCDF library reads only local files
        scratch = tempfile.mkdtemp(prefix="nmefld-")
        atexit.register(shutil.rmtree, scratch, ignore_errors=True)
        with file.attempting("read"):
            file.fs.get_file(file.root, source := f"{scratch}/copy.nc")
    try:
        groups = xr.open_groups(source, engine="netcdf4", auto_complex=True, **UNDECODED)
    except (OSError, RuntimeError) as error:
        raise StoreError(f"{file.name} is not a whole netCDF4 file: {error}") from error
    datasets = stages_among(groups, file.name)
    for group, dataset in datasets.items():
        check = _Unreplaced(source, _stamp(source), group, dataset.encoding["edition"])
        for variable in (each for each in dataset.variables.values() if each.chunks is not None):
            meta = np.empty((0,) * variable.ndim, variable.dtype)
            variable.data = variable.data.map_blocks(check, meta=meta)
    return datasets
