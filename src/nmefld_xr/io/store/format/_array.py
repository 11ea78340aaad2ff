"""A zarr 3 array whose chunks are raw little-endian values, each followed by its CRC-32C.

Chunks are coded here and not by zarr-python, for two reasons. A missing chunk must be an error,
where zarr returns fill values. And a chunk is written straight from the kernel's buffer, in the
task that computed it, where zarr copies it twice and passes through one event loop.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import google_crc32c
import numpy as np

from nmefld_xr.errors import InputError, StoreError
from nmefld_xr.io.store.backend import Folder
from nmefld_xr.io.store.format._attributes import from_json, to_json
from nmefld_xr.schema import Array

Index = tuple[int, ...]

_NUMBERS = {"name": "bytes", "configuration": {"endian": "little"}}
_STRINGS = {"name": "vlen-utf8", "configuration": {}}
_CHECKSUM = {"name": "crc32c"}
#: xarray leaves these attributes on what it has encoded.
_DECODED = {"_FillValue", "coordinates"}
_MEND = "Copy the store again, or delete that file and repeat the run that wrote it."


def _checksum(data: Any) -> bytes:
    return int(google_crc32c.value(np.frombuffer(data, np.uint8))).to_bytes(4, "little")


def as_text(values: Any, name: str) -> Array:
    """`values` as NumPy text. The NaN that xarray puts into a gap becomes empty text."""
    items = ["" if each != each else each for each in np.ravel(values).tolist()]
    if not all(isinstance(each, str) for each in items):
        raise InputError(f"{name} has the type {values.dtype}. A store holds numbers and text.")
    return np.array(items, str).reshape(np.shape(values))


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
        return cls(
            tuple(document.get("dimension_names") or ()),
            tuple(document["shape"]),
            tuple(document["chunk_grid"]["configuration"]["chunk_shape"]),
            document["data_type"],
            from_json(document["attributes"]),
        )

    @classmethod
    def is_ours(cls, document: Mapping[str, Any]) -> bool:
        """Whether an array is coded as here, and not as xarray would."""
        if not isinstance(document["data_type"], str) or _DECODED & document["attributes"].keys():
            return False
        ours = cls.from_document(document).document()
        codecs = [[codec["name"] for codec in each["codecs"]] for each in (document, ours)]
        return codecs[0] == codecs[1] and all(
            document[key] == ours[key] for key in ("chunk_key_encoding", "fill_value")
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
            "attributes": to_json(self.attrs),
        }

    @cached_property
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

    @cached_property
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

    def cut(self, index: Index) -> Any:
        """The NumPy index of a chunk, which gives an array even without dimensions."""
        return (*self.region(index), ...)

    @staticmethod
    def file(index: Index) -> str:
        return "/".join(["c", *map(str, index)])

    def extent(self, index: Index) -> tuple[int, ...]:
        return tuple(part.stop - part.start for part in self.region(index))

    def encode(self, block: Array) -> tuple[memoryview, bytes]:
        """The two parts of a chunk's file."""
        text = self.dtype == "string"
        if block.shape != self.chunks:
            padded = np.full(self.chunks, self.fill, object if text else self.numpy_dtype)
            padded[tuple(map(slice, block.shape))] = block
            block = padded
        if text:
            from numcodecs import VLenUTF8

            data = memoryview(VLenUTF8().encode(block.astype(object).ravel()))
            return data, _checksum(data)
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

    def write(self, folder: Folder, index: Index, block: Any, file: str = "") -> None:
        """Write a chunk into its place, or else into `file`."""
        block = np.asarray(block)
        if block.shape != self.extent(index):
            raise StoreError(
                f"The block for {folder.name}/{self.file(index)} has the shape {block.shape}, "
                f"but its dask array promised {self.extent(index)}."
            )
        if self.dtype == "string":
            block = as_text(block, folder.name.rpartition("/")[2])
        folder.write(file or self.file(index), *self.encode(block))

    def read(self, folder: Folder, index: Index, file: str = "", advice: str = _MEND) -> Array:
        """Read a chunk from `file` if that is there, and else from its place."""
        content = folder.read(file) if file else None
        content = folder.read(self.file(index)) if content is None else content
        try:
            if content is not None:
                values = self.decode(content)
            elif b"storage_transformers" in (folder.read("zarr.json") or b""):
                # zarr-python has written to the array, and leaves out chunks of fill values.
                values = np.full(self.chunks, self.fill)
            else:
                raise ValueError("is missing")
        except ValueError as error:
            name = f"{folder.name}/{self.file(index)}"
            raise StoreError(f"The chunk {name} {error}. {advice}") from None
        inside: Any = (*map(slice, self.extent(index)), ...)
        # The copy is writable, and in this machine's byte order.
        return values[inside].astype(self.numpy_dtype)

    def assemble(self, read: Callable[[Index], Array]) -> Array:
        """All values, from a function that reads one chunk."""
        if self.count == 1:
            return read((0,) * len(self.shape))
        values = np.empty(self.shape, object if self.dtype == "string" else self.numpy_dtype)
        for index in self.indices():
            values[self.cut(index)] = read(index)
        return values.astype(self.numpy_dtype, copy=False)

    def take(self, read: Callable[[Index], Array], wanted: Sequence[Array]) -> Array:
        """The values at the positions `wanted` along each axis."""
        shape = [len(at) for at in wanted]
        values = np.empty(shape, object if self.dtype == "string" else self.numpy_dtype)
        homes = [at // size for at, size in zip(wanted, self.chunks, strict=True)]
        for home in itertools.product(*(np.unique(each).tolist() for each in homes)):
            inside = [each == i for each, i in zip(homes, home, strict=True)]
            parts = zip(wanted, inside, self.chunks, strict=True)
            values[np.ix_(*inside)] = read(home)[np.ix_(*(at[m] % size for at, m, size in parts))]
        return values.astype(self.numpy_dtype, copy=False)

    def checksum(self, folder: Folder, file: str) -> str | None:
        """The checksum at the end of a chunk's file, or None if the file is not whole."""
        text = self.dtype == "string"
        end = folder.read(file, 0 if text else self.file_size - 4)
        return end[-4:].hex() if end and (text or len(end) == 4) else None

    @property
    def count(self) -> int:
        return math.prod(self.grid)
