"""NumPy's ``.npy`` and ``.npz``."""

import zipfile

import numpy as np

from nmefld_xr.errors import InputError
from nmefld_xr.io.forces.parsing import Given, Source, check_size, from_arrays

NAME = "NumPy file"


def recognises(given: Given) -> bool:
    return given.magic.startswith((b"\x93NUMPY", b"PK\x03\x04"))


def read(given: Given) -> Source:
    name = given.name
    if given.magic.startswith(b"\x93NUMPY"):
        arrays = {given.role: (np.load(given.file, allow_pickle=False), None)}
    else:
        with zipfile.ZipFile(given.file) as archive:
            members = archive.infolist()
        if not all(member.filename.endswith(".npy") for member in members):
            raise InputError(f"{name} is an archive, but not a .npz. Save a spreadsheet as CSV.")
        check_size(name, sum(member.file_size for member in members) // 8)
        with np.load(given.file, allow_pickle=False) as file:
            arrays = {key: (file[key], None) for key in file}
    return Source(name, from_arrays(name, arrays, given.hints))
