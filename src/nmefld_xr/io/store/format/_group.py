"""What a store knows about one dataset: its attributes, coordinates and arrays."""

import base64
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from nmefld_xr.errors import InputError
from nmefld_xr.io.store.format._array import StoredArray, as_text
from nmefld_xr.io.store.format._attributes import (
    from_json,
    plain_attributes,
    to_json,
    without_bookkeeping,
)
from nmefld_xr.schema import Array, Layout

_ENSEMBLE_CHUNKS = {"trajectory": 256, "t": 2048, "segment": 1}
_LARGEST_CHUNK = 2**25


def _dtype(name: str, variable: xr.Variable) -> str:
    if variable.dtype.kind in "biufc":
        return str(variable.dtype.name)
    if variable.dtype.kind not in "UTO":
        raise InputError(f"{name} has the type {variable.dtype}. A store holds numbers and text.")
    if variable.chunks is None:
        as_text(variable.values, name)
    return "string"


def _chunks(variable: xr.Variable, sweep: Mapping[str, int]) -> tuple[int, ...]:
    """Follow dask's chunks, whatever a store that the data came from has left in `encoding`."""
    chunks = variable.chunks
    if chunks is None:
        wanted = _ENSEMBLE_CHUNKS | dict.fromkeys(sweep, 1) if "trajectory" in variable.dims else {}
        if not wanted and variable.nbytes <= _LARGEST_CHUNK:
            return tuple(max(size, 1) for size in variable.shape)
        chunks = da.core.normalize_chunks(
            tuple(wanted.get(str(dim), "auto") for dim in variable.dims),
            tuple(max(size, 1) for size in variable.shape),
            limit=_LARGEST_CHUNK,
            dtype=variable.dtype,
        )
    return tuple(max(1, *map(int, sizes)) for sizes in chunks)


@dataclass(frozen=True)
class Group:
    """A dataset without its bulk. `labels` has the values of the coordinates."""

    attrs: dict[str, Any]
    arrays: dict[str, StoredArray]
    coordinates: tuple[str, ...]
    labels: dict[str, Array]

    @classmethod
    def of(cls, dataset: xr.Dataset) -> "Group":
        """How `dataset` is to be stored."""
        sweep = Layout.of(dataset).sweep
        arrays, labels = {}, {}
        for name, variable in dataset.variables.items():
            if not isinstance(name, str) or not name or name[0] == "." or set(name) & set("/\\ "):
                raise InputError(f"{name!r} cannot be the name of a stored variable.")
            dtype = _dtype(name, variable)
            if name in dataset.coords:
                values = np.asarray(variable.values)
                labels[name] = as_text(values, name) if dtype == "string" else values
                chunks = tuple(max(size, 1) for size in variable.shape)
            elif dtype == "string" and variable.chunks is None:
                chunks = tuple(max(size, 1) for size in variable.shape)
            else:
                chunks = _chunks(variable, sweep)
            attrs = plain_attributes(variable.attrs, name)
            dims = tuple(map(str, variable.dims))
            arrays[name] = StoredArray(dims, variable.shape, chunks, dtype, attrs)
        attrs = without_bookkeeping(plain_attributes(dataset.attrs, "the dataset"))
        return cls(attrs, arrays, tuple(map(str, dataset.coords)), labels)

    @cached_property
    def bulk(self) -> dict[str, StoredArray]:
        """The arrays that are written chunk by chunk."""
        return {name: array for name, array in self.arrays.items() if name not in self.labels}

    @cached_property
    def sizes(self) -> dict[str, int]:
        return {
            dim: size
            for array in self.arrays.values()
            for dim, size in zip(array.dims, array.shape, strict=True)
        }

    def dataset(self, data: Mapping[str, Any]) -> xr.Dataset:
        """The dataset, with `data` as the values of its bulk."""
        values = {**self.labels, **data}
        variables = {
            name: xr.Variable(array.dims, values[name], dict(array.attrs))
            for name, array in self.arrays.items()
        }
        coordinates = {name: variables.pop(name) for name in self.coordinates}
        return xr.Dataset(variables, coordinates, dict(self.attrs))

    @cached_property
    def layout(self) -> Layout:
        """Found without the bulk, whose names tell which dimensions are the schema's."""
        values = {name: np.broadcast_to(0, a.shape) for name, a in self.bulk.items()} | self.labels
        variables = {name: (a.dims, values[name], a.attrs) for name, a in self.arrays.items()}
        coordinates = xr.Coordinates({n: variables.pop(n) for n in self.labels}, indexes={})
        return Layout.of(xr.Dataset(variables, coordinates, self.attrs))

    def to_draft(self) -> dict[str, Any]:
        """Everything for one file, which can be replaced atomically."""
        labels = {
            name: base64.b64encode(b"".join(self.arrays[name].encode(values))).decode()
            for name, values in self.labels.items()
            if values.size
        }
        return {
            "attributes": to_json(self.attrs),
            "arrays": {name: array.document() for name, array in self.arrays.items()},
            "coordinates": self.coordinates,
            "labels": {name: labels.get(name) for name in self.labels},
        }

    @classmethod
    def from_draft(cls, draft: Mapping[str, Any]) -> "Group":
        arrays = {name: StoredArray.from_document(each) for name, each in draft["arrays"].items()}
        labels = {
            name: arrays[name].decode(base64.b64decode(text))
            if text
            else np.empty(arrays[name].shape, arrays[name].numpy_dtype)
            for name, text in draft["labels"].items()
            if name in draft["coordinates"]
        }
        return cls(from_json(draft["attributes"]), arrays, tuple(draft["coordinates"]), labels)
