"""A zarr 3 array whose chunks are raw little-endian values, each followed by its CRC-32C.

Chunks are coded here and not by zarr-python, for two reasons. A missing chunk must be an error,
where zarr returns fill values. And a chunk is written straight from the kernel's buffer, in the
task that computed it, where zarr copies it twice and passes through one event loop.
"""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import google_crc32c
import numpy as np

from nmefld_xr.errors import StoreError
from nmefld_xr.io.store.backend import Folder
from nmefld_xr.schema import Array

Index = tuple[int, ...]

_NUMBERS = {"name": "bytes", "configuration": {"endian": "little"}}
_STRINGS = {"name": "vlen-utf8", "configuration": {}}
_CHECKSUM = {"name": "crc32c"}
_MEND = "Copy the store again, or delete that file and repeat the run that wrote it."


def _checksum(data: Any) -> bytes:
    return int(google_crc32c.value(np.frombuffer(data, np.uint8))).to_bytes(4, "little")


@dataclass(frozen=True)
class StoredArray:
    """The shape and coding of one variable. `dtype` is a NumPy name, or ``"string"``."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: str
    attrs: Mapping[str, Any] = field(default_factory=dict, compare=False)

    @classmethod
    def from_document(cls, document: Mapping[str, Any]) -> "StoredArray":
        codecs = [codec["name"] for codec in document["codecs"]]
        if codecs not in (["bytes", "crc32c"], ["vlen-utf8", "crc32c"]):
            raise ValueError(f"another program has recoded an array with {codecs}")
        return cls(
            tuple(document.get("dimension_names") or ()),
            tuple(document["shape"]),
            tuple(document["chunk_grid"]["configuration"]["chunk_shape"]),
            document["data_type"],
            document["attributes"],
        )

    def document(self) -> dict[str, Any]:
        """The content of the array's ``zarr.json``."""
        floats = {"f": "NaN", "c": ["NaN", "NaN"]}
        return {
            "zarr_format": 3,
            "node_type": "array",
            "shape": list(self.shape),
            "data_type": self.dtype,
            "dimension_names": list(self.dims),
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(self.chunks)}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
            "fill_value": floats.get(self.numpy_dtype.kind, self.fill),
            "codecs": [_STRINGS if self.dtype == "string" else _NUMBERS, _CHECKSUM],
            "attributes": dict(self.attrs),
        }

    @property
    def numpy_dtype(self) -> np.dtype[Any]:
        return np.dtype(str if self.dtype == "string" else self.dtype)

    @property
    def fill(self) -> Any:
        """A value that no result takes: a status of zero would read as completed."""
        kind = self.numpy_dtype.kind
        if kind in "iu":
            limits = np.iinfo(self.numpy_dtype)
            return limits.min if kind == "i" else limits.max
        return {"f": np.nan, "c": complex(np.nan, np.nan), "b": False, "U": ""}[kind]

    @property
    def grid(self) -> tuple[int, ...]:
        """The number of chunks along each axis."""
        return tuple(-(-size // chunk) for size, chunk in zip(self.shape, self.chunks, strict=True))

    @property
    def file_size(self) -> int:
        """The bytes in each chunk of numbers. Those at the edges are padded to it."""
        return math.prod(self.chunks) * self.numpy_dtype.itemsize + 4

    def indices(self) -> Iterator[Index]:
        return itertools.product(*map(range, self.grid))

    def region(self, index: Index) -> tuple[slice, ...]:
        return tuple(
            slice(i * chunk, min((i + 1) * chunk, size))
            for i, chunk, size in zip(index, self.chunks, self.shape, strict=True)
        )

    @staticmethod
    def file(index: Index) -> str:
        return "/".join(["c", *map(str, index)])

    def _extent(self, index: Index) -> tuple[int, ...]:
        return tuple(part.stop - part.start for part in self.region(index))

    def encode(self, block: Array) -> tuple[memoryview, bytes]:
        """The two parts of a chunk's file."""
        if self.dtype == "string":
            from numcodecs import VLenUTF8

            data = memoryview(VLenUTF8().encode(block.astype(object).ravel()))
            return data, _checksum(data)
        if block.shape != self.chunks:
            padded = np.full(self.chunks, self.fill, self.numpy_dtype)
            padded[tuple(map(slice, block.shape))] = block
            block = padded
        flat = np.ascontiguousarray(block, self.numpy_dtype.newbyteorder("<")).reshape(-1)
        data = flat.view(np.uint8).data
        return data, _checksum(data)

    def decode(self, content: bytes) -> Array:
        """The values in a chunk's file, padding included."""
        if self.dtype != "string" and len(content) != self.file_size:
            state = "is truncated" if len(content) < self.file_size else "is too long"
            raise ValueError(f"{state}: it has {len(content)} bytes and not {self.file_size}")
        data = memoryview(content)[:-4]
        if _checksum(data) != content[-4:]:
            raise ValueError("is damaged: its checksum is wrong")
        if self.dtype == "string":
            from numcodecs import VLenUTF8

            return VLenUTF8().decode(data).astype(str).reshape(self.chunks)
        return np.frombuffer(data, self.numpy_dtype.newbyteorder("<")).reshape(self.chunks)

    def write(self, folder: Folder, index: Index, block: Any) -> None:
        block = np.asarray(block)
        if block.shape != self._extent(index):
            raise StoreError(
                f"The block for {folder.name}/{self.file(index)} has the shape {block.shape}, "
                f"but its dask array promised {self._extent(index)}."
            )
        folder.write(self.file(index), *self.encode(block))

    def read(self, folder: Folder, index: Index, advice: str = _MEND) -> Array:
        content = folder.read(self.file(index))
        try:
            if content is None:
                raise ValueError("is missing")
            values = self.decode(content)
        except ValueError as error:
            name = f"{folder.name}/{self.file(index)}"
            raise StoreError(f"The chunk {name} {error}. {advice}") from None
        inside: Any = (*map(slice, self._extent(index)), ...)
        # The copy is writable, and in this machine's byte order.
        return values[inside].astype(self.numpy_dtype)

    def read_all(self, folder: Folder, advice: str = _MEND) -> Array:
        if self.count == 1:
            return self.read(folder, (0,) * len(self.shape), advice)
        values = np.empty(self.shape, self.numpy_dtype)
        for index in self.indices():
            values[self.region(index)] = self.read(folder, index, advice)
        return values

    @property
    def count(self) -> int:
        return math.prod(self.grid)
