"""``neb.dat`` of the VTST scripts for VASP: image, distance, energy, force, and the image again."""

import os
import re
from dataclasses import replace

import numpy as np

from nmefld_xr.errors import InputError
from nmefld_xr.io.forces.parsing import Given, Source, number, parse_table, to_grid

NAME = "VASP neb.dat"


def _rows(given: Given) -> list[list[float | None]]:
    lines = (line.partition("#")[0].strip() for line in given.text[:20_000].split("\n")[:20])
    return [[number(cell) for cell in re.split(r"\s+", line)] for line in lines if line]


def recognises(given: Given) -> bool:
    """By its shape, which a file of this name may hold without the last column."""
    if (
        given.role != "potential"
        or given.role in given.hints.headers
        or len(rows := _rows(given)) < 2
    ):
        return False
    named = os.path.basename(given.name).lower() == "neb.dat"
    counted = [row[0] for row in rows[:3]] == [0, 1, 2][: len(rows)] and None not in rows[0]
    return counted and (len(rows[0]) in (4, 5) if named else all(r[4:] == r[:1] for r in rows[:3]))


def read(given: Given) -> Source:
    header = ["image", "x [angstrom]", "potential [eV]", "force", "again"][: len(_rows(given)[0])]
    table = parse_table(given.name, given.text, header=header)
    for row in np.flatnonzero(table.values[:, 0] != np.arange(len(table.lines)))[:1]:
        raise InputError(f"{given.name}, line {table.lines[row]}: a gap: image {row} is missing.")
    source = to_grid(replace(table, headings=header[1:3], values=table.values[:, 1:3]), given.role)
    source.assumed.append("neb.dat holds distances in Å and energies in eV. Its forces are unused.")
    return source
