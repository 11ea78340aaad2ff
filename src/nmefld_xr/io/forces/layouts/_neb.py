"""``neb.dat`` of the VTST scripts for VASP: image, distance, energy, force, and the image again."""

import os
import re

import numpy as np

from nmefld_xr.errors import InputError
from nmefld_xr.io.forces.parsing import Given, Source, Table, parse_numbers, to_grid

NAME = "VASP neb.dat"


def recognises(given: Given) -> bool:
    """By its shape, or by its name without the last column. Stated units override it."""
    head = given.text[:20_000].rpartition("\n")[0] if given.role == "potential" else ""
    if given.role in given.hints.headers or re.search(r"[\[(]", head):
        return False
    try:
        rows = parse_numbers(given.name, head + "\n")[0][:2]
    except InputError:
        return False
    named = os.path.basename(given.name).lower() == "neb.dat" and rows.shape[1] in (4, 5)
    return rows[:, 0].tolist() == [0, 1] and (named or rows[:, 4:].tolist() == [[0], [1]])


def read(given: Given) -> Source:
    rows, lines = parse_numbers(given.name, given.text)
    for row in np.flatnonzero(rows[:, 0] != np.arange(len(rows)))[:1]:
        raise InputError(f"{given.name}, line {lines[row]}: a gap: image {row} is missing.")
    table = Table(given.name, ["x [angstrom]", "potential [eV]"], rows[:, 1:3], lines)
    source = to_grid(table, given.role)
    source.assumed.append("neb.dat holds distances in Å and energies in eV. Its forces are unused.")
    return source
