"""What a store knows about one dataset: its attributes, coordinates and arrays."""

import base64
import json
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from nmefld_xr.errors import InputError
from nmefld_xr.io.store.format._array import StoredArray
from nmefld_xr.schema import Array, Layout

#: The store's own attributes begin with this. `load` takes them off the dataset.
PREFIX = "nmefld_"

_ENSEMBLE_CHUNKS = {"trajectory": 256, "t": 2048, "segment": 1}


def plain_attributes(attrs: Mapping[Hashable, Any], owner: str) -> dict[str, Any]:
    """`attrs` as values that both JSON and netCDF hold unchanged."""
    plain = {}
    for key, value in attrs.items():
        if isinstance(value, np.ndarray | np.generic):
            value = value.tolist()
        items = list(value) if isinstance(value, list | tuple) else [value]
        items = [item.item() if isinstance(item, np.generic) else item for item in items]
        text = all(isinstance(item, str) for item in items)
        if not (text or all(isinstance(item, int | float) for item in items)):
            raise InputError(
                f"The attribute {key!r} of {owner} is {value!r}. A store holds text, numbers and "
                "lists of either."
            )
        plain[str(key)] = items if isinstance(value, list | tuple) else value
    return plain


def _dtype(name: str, variable: xr.Variable) -> str:
    if variable.dtype.kind in "biufc":
        return str(variable.dtype.name)
    if variable.dtype.kind in "UTO" and all(isinstance(v, str) for v in variable.values.flat):
        return "string"
    raise InputError(f"{name} has the type {variable.dtype}. A store holds numbers and text.")


def _chunks(variable: xr.Variable, sweep: Mapping[str, int]) -> tuple[int, ...]:
    """Follow dask's chunks, whatever a store that the data came from has left in `encoding`."""
    chunks = variable.chunks
    if chunks is None:
        wanted = _ENSEMBLE_CHUNKS | dict.fromkeys(sweep, 1) if "trajectory" in variable.dims else {}
        chunks = da.core.normalize_chunks(
            tuple(wanted.get(str(dim), "auto") for dim in variable.dims),
            tuple(max(size, 1) for size in variable.shape),
            limit=2**25,
            dtype=variable.dtype,
        )
    return tuple(max(1, *map(int, sizes)) for sizes in chunks)


@dataclass(frozen=True)
class Group:
    """A dataset without its bulk. `labels` has the values of the coordinates and of any text."""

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
            if dtype == "string" or name in dataset.coords:
                values = np.asarray(variable.values)
                labels[name] = np.array(values.tolist(), str) if dtype == "string" else values
                chunks = tuple(max(size, 1) for size in variable.shape)
            else:
                chunks = _chunks(variable, sweep)
            attrs = plain_attributes(variable.attrs, name)
            dims = tuple(map(str, variable.dims))
            arrays[name] = StoredArray(dims, variable.shape, chunks, dtype, attrs)
        attrs = without_bookkeeping(plain_attributes(dataset.attrs, "the dataset"))
        return cls(attrs, arrays, tuple(map(str, dataset.coords)), labels)

    @property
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
        empty = {name: np.broadcast_to(0, array.shape) for name, array in self.bulk.items()}
        return Layout.of(self.dataset(empty))

    def to_draft(self) -> bytes:
        """Everything in one file, which can be replaced atomically."""
        labels = {
            name: base64.b64encode(b"".join(self.arrays[name].encode(values))).decode()
            for name, values in self.labels.items()
            if values.size
        }
        draft = {
            "attributes": self.attrs,
            "arrays": {name: array.document() for name, array in self.arrays.items()},
            "coordinates": self.coordinates,
            "labels": {name: labels.get(name) for name in self.labels},
        }
        return json.dumps(draft).encode()

    @classmethod
    def from_draft(cls, content: bytes) -> "Group":
        draft = json.loads(content)
        arrays = {name: StoredArray.from_document(each) for name, each in draft["arrays"].items()}
        labels = {
            name: arrays[name].decode(base64.b64decode(text))
            if text
            else np.empty(arrays[name].shape, arrays[name].numpy_dtype)
            for name, text in draft["labels"].items()
        }
        return cls(draft["attributes"], arrays, tuple(draft["coordinates"]), labels)


def without_bookkeeping(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """The attributes that belong to the data."""
    return {k: v for k, v in attrs.items() if not k.startswith(PREFIX) and k != "coordinates"}
