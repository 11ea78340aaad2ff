"""Which files of an array are whole chunks."""

import contextlib
from dataclasses import dataclass

import numpy as np

from nmefld_xr.io.store.backend import PARTIAL, Folder
from nmefld_xr.io.store.format._array import StoredArray
from nmefld_xr.schema import Array

#: In an array's folder: chunks that wait for the rest of a new dataset.
PARKED = "parked"

#: A survey reads every checksum of an array up to this many bytes, and only sizes above it.
_VERIFIED_BYTES = 2**29


@dataclass(frozen=True)
class Survey:
    """Which chunks of an array are whole, and the other files that writers have left."""

    whole: Array
    damaged: list[str]
    stray: list[str]
    parked: set[str]


def survey(folder: Folder, array: StoredArray, *, verify: bool | None = False) -> Survey:
    """Look at the files of `array`.

    With `verify` all checksums are read, however long it takes, and with None none of them.
    Otherwise they are read where that is quick.
    """
    text, grid = array.dtype == "string", array.grid
    if verify is False:
        verify = text or (folder.local and array.count * array.file_size <= _VERIFIED_BYTES)
    found = Survey(np.zeros(grid, bool), [], [], set())
    for file, size in folder.files():
        head, *digits = file.split("/")
        if file.endswith(PARTIAL):
            found.stray.append(file)
        elif head == PARKED:
            found.parked.add(file)
        elif head == "c" and all(map(str.isdecimal, digits)):
            index = tuple(map(int, digits))
            if len(index) != len(grid) or any(i >= n for i, n in zip(index, grid, strict=True)):
                found.stray.append(file)
                continue
            with contextlib.suppress(ValueError):
                if verify:
                    array.decode(folder.read(file) or b"")
                found.whole[index] = text or size == array.file_size
            if not found.whole[index]:
                found.damaged.append(file)
    return found
