"""FHI-aims along a path: one subfolder for each geometry, with ``geometry.in`` and the tensor.

The tensor Λ is mass-weighted. With the unit tangent e of the path in mass-weighted coordinates, the
momentum along the path decays at the rate eᵀΛe. The position is the mass-weighted arc length,
scaled to the path's Cartesian length, so that one mass holds all along it.
"""

import importlib.util
import io
import os
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from nmefld_xr import units
from nmefld_xr.errors import InputError, caution
from nmefld_xr.io import read_text
from nmefld_xr.io.forces.layouts import _aims
from nmefld_xr.io.forces.parsing import Given, Source, is_path, is_unit, natural_order, trace
from nmefld_xr.schema import Array, FloatArray

NAME = "FHI-aims path"

_GEOMETRY = "geometry.in"
_COMMENT = re.compile("#.*")
_START = re.compile("init|start|reactant|^is$", re.I)
_ISOTOPES = {"D": 2.01410178, "T": 3.01604928}  # in u
#: A path that turns by more than about 105° from one step to the next is out of order.
_TURN = -0.25


def _subfolders(folder: Path) -> list[Path]:
    names = (entry.name for entry in os.scandir(folder) if entry.is_dir() and entry.name[0] != ".")
    return [folder / name for name in sorted(names, key=natural_order)]


def recognises(given: Given) -> bool:
    if given.folder:
        subfolders = _subfolders(given.folder)
        return any((each / name).is_file() for each in subfolders for name in _aims.FILES)
    files = given.value if isinstance(given.value, list | tuple) else []
    beside = [Path(file).expanduser().with_name(_GEOMETRY) for file in files if is_path(file)]
    if len(set(beside)) < max(len(files), 2) or not all(map(Path.is_file, beside)):
        return False
    # Without ASE a list can still be read as it stands, with a warning.
    readable = importlib.util.find_spec("ase") is not None or "x" not in given.hints.grids
    return readable and _aims.recognises(Given(files[0], given.role, given.hints))


def _files(folder: Path) -> list[Path]:
    """Each geometry's tensor: the spectrum if all have it."""
    wanted = (_GEOMETRY, *_aims.FILES)
    held = {each: {n for n in wanted if (each / n).is_file()} for each in _subfolders(folder)}
    pattern = {re.sub(r"\d+", "0", each.name) for each in held if held[each] - {_GEOMETRY}}
    held = {each: held[each] for each in held if re.sub(r"\d+", "0", each.name) in pattern}
    name = max(_aims.FILES, key=lambda name: sum(name in found for found in held.values()))
    for each, found in held.items():
        for lacking in (n for n in (name, _GEOMETRY) if n not in found):
            raise InputError(
                f"{each} has no {lacking}. Finish that run, move the folder away, or pass the "
                "tensors as a list of files."
            )
    counts = [int(runs[0]) for each in held if len(runs := re.findall(r"\d+", each.name)) == 1]
    steps = np.diff(counts)
    if len(counts) == len(held) > 2 and steps.min() == 1 < steps.max() and np.median(steps) == 1:
        at = int(steps.argmax())
        missing = re.sub(r"\d+", lambda n: f"{counts[at] + 1:0{len(n[0])}d}", list(held)[at].name)
        caution(f"{folder / missing} is missing, so the path has a gap there.")
    return [each / name for each in held]


def _geometry(path: Path) -> tuple[Any, list[int]]:
    """The atoms, and those that are marked with ``calculate_friction``."""
    try:
        from ase.data import atomic_numbers
        from ase.io.aims import read_aims
    except ImportError:
        raise InputError(f"Reading {path} needs ASE: pip install 'nmefld-xr[ase]'.") from None
    lines: dict[str, list[str]] = {"lattice_vector": [], "atom": [], "atom_frac": []}
    kinds, labels, marked = [], [], []
    for key, *words in filter(None, map(str.split, _COMMENT.sub("", read_text(path)).split("\n"))):
        if key.startswith("atom") and key in lines:
            # A species may have any name, which mostly begins with its element's, as in Cu_top.
            kinds.append(key)
            labels.append(re.sub(r"[^A-Za-z].*", "", "".join(words[3:4])).capitalize())
            words[3:] = ["H" if labels[-1] in _ISOTOPES else labels[-1]]
            if words[-1] not in atomic_numbers:
                raise InputError(f"{path}: atom {len(kinds)} is of no known element.")
        if key in lines:
            numbers = (word.lower().replace("d", "e") for word in words[:3])
            lines[key].append(" ".join([key, *numbers, *words[3:]]))
        elif key == "calculate_friction" and "t" in "".join(words[:1]).lower():
            marked.append(len(kinds) - 1)
    if not kinds or (lines["atom_frac"] and len(lines["lattice_vector"]) != 3):
        raise InputError(f"{path} holds no atoms, or fractions without three lattice vectors.")
    try:
        with warnings.catch_warnings(action="ignore"):  # ASE announces a move of this reader
            # FHI-aims takes both kinds of position in one file, and ASE one at a time.
            texts = ("\n".join(lines["lattice_vector"] + lines[kind]) for kind in sorted({*kinds}))
            atoms, *others = (read_aims(io.StringIO(text)) for text in texts)
    except Exception as error:  # ASE's parser lets errors of many types through
        raise InputError(f"{path} cannot be read as a geometry: {error!r}.") from error
    if others:
        atoms = (atoms + others[0])[np.argsort(np.argsort(kinds, kind="stable"))]
    atoms.set_masses([_ISOTOPES.get(label) for label in labels])
    return atoms, marked


def _steps(start: FloatArray, end: FloatArray, atoms: Any) -> FloatArray:
    """Displacements, the short way round a periodic cell."""
    cell = atoms.cell.complete().array
    return end - start - ((end - start) @ np.linalg.inv(cell)).round() * atoms.pbc @ cell


def _turns_back(steps: FloatArray) -> Array:
    flat = steps.reshape(len(steps), -1)
    flat = flat / np.linalg.norm(flat, axis=1, keepdims=True)
    return np.flatnonzero((flat[1:] * flat[:-1]).sum(axis=1) < _TURN)


def _chain(positions: FloatArray, atoms: Any) -> list[int]:
    """The order that goes from one end of the path to the nearest geometry each time."""

    def distances(start: int, others: Any) -> FloatArray:
        return (_steps(positions[start], positions[others], atoms) ** 2).sum(axis=(1, 2))

    left = list(range(len(positions)))
    order = [left.pop(int(distances(int(distances(0, left).argmax()), left).argmax()))]
    while left:
        order.append(left.pop(int(distances(order[-1], left).argmin())))
    return order


def _path(files: list[Path], positions: FloatArray, atoms: Any, free: bool) -> tuple[Any, Array]:
    """The order of the geometries, and their displacements from the first."""
    order: Any = np.arange(len(files))
    steps = _steps(positions[:-1], positions[1:], atoms)
    for at in np.flatnonzero(abs(steps).max(axis=(1, 2)) < 1e-7)[:1]:
        raise InputError(f"{files[at].parent} and {files[at + 1].parent} hold the same geometry.")
    if len(back := _turns_back(steps)) and free:
        order = _chain(positions, atoms)
        ends = [files[order[end]].parent.name for end in (0, -1)]
        first = min(ends, key=lambda name: (not _START.search(name), natural_order(name)))
        order = order if first == ends[0] else order[::-1]
        steps = _steps(positions[order[:-1]], positions[order[1:]], atoms)
    if len(back) and (not abs(steps).max(axis=(1, 2)).all() or len(_turns_back(steps))):
        raise InputError(
            f"The path turns back at {files[back[0] + 1].parent}, so it has no tangent there. Pass "
            "the tensors of one path as a list of files, in their order."
        )
    return order, np.concatenate([0 * steps[:1], steps.cumsum(axis=0)])


def _rows(file: Path, tensor: _aims.Tensor, marked: list[int], moves: Array) -> list[int]:
    """Where each of the tensor's components stands among the 3N coordinates."""
    atoms, count = sorted({atom for atom, _ in tensor.components}), len(moves)
    if not marked and tensor.omega is not None and moves.sum() == len(atoms):
        marked = np.flatnonzero(moves).tolist()  # a spectrum does not name its atoms
    if len(marked) == len(atoms):
        index = dict(zip(atoms, marked, strict=True))
    elif (tensor.omega is None and not marked and atoms[-1] <= count) or len(atoms) == count:
        index = {atom: atom - 1 for atom in atoms}
    else:
        raise InputError(
            f"{file} holds {len(atoms)} atoms, but {_GEOMETRY} beside it marks {len(marked)} of "
            f"its {count} with 'calculate_friction .true.'."
        )
    return [3 * index[atom] + axis for atom, axis in tensor.components]


def read(given: Given) -> Source:
    x = None if given.folder else given.hints.grids.get("x")
    files = _files(given.folder) if given.folder else [Path(f).expanduser() for f in given.value]
    name = given.name if given.folder else f"{files[0]} and the files after it"
    if len(files) < 2:
        raise InputError(f"{name} holds one geometry, which gives no direction. Name {files[0]}.")
    if x is not None and x.size != len(files):
        raise InputError(f"For a list of {len(files)} files, x= must give the position of each.")
    if x is not None:
        files, x = [files[i] for i in np.argsort(x.values)], x[np.argsort(x.values)]
    geometries = [_geometry(file.with_name(_GEOMETRY)) for file in files]
    atoms = geometries[0][0]
    for file, (other, _) in zip(files, geometries, strict=True):
        if not np.array_equal(other.numbers, atoms.numbers):
            raise InputError(f"{file.parent} holds other atoms than {files[0].parent}.")
    order, moved = _path(
        files, np.array([each.positions for each, _ in geometries]), atoms, x is None
    )
    flat = moved.reshape(len(files), -1)
    weighted, tangents = trace(flat * np.sqrt(atoms.get_masses()).repeat(3))

    first = _aims.parse(str(files[0]), read_text(files[0]))
    rates, directions, moves = [], [], abs(moved).max(axis=(0, 2)) > 1e-6
    for index, tangent in zip(order, tangents, strict=True):
        tensor = _aims.parse(str(files[index]), read_text(files[index]))
        if not tensor.matches(first) or not is_unit(tensor.unit, "1/ps"):
            raise InputError(f"{files[index]}: the grid or the units differ from {files[0]}'s.")
        e = tangent[_rows(files[index], tensor, geometries[index][1], moves)]
        rates.append(np.einsum("i,ij...,j->...", e, tensor.values, e))
        directions.append(e)
    if (outside := 1 - min(e @ e for e in directions)) > 0.2:
        caution(
            f"{name}: up to {outside:.0%} of the kinetic energy along the path is in atoms that "
            "the tensor leaves out. They are taken to feel no friction."
        )

    length = trace(flat)[0][-1]
    data = xr.Dataset(coords={"x": ("x", weighted * length / weighted[-1], {"units": "angstrom"})})
    if x is not None:
        data["x"], unit = x, x.attrs.get("units", "1")
        length = np.ptp(x.values) * (units.factor(unit, "angstrom") or 0)
    if length:
        data["mode_mass"] = (), (weighted[-1] / length) ** 2, {"units": "u"}
    if first.omega is not None:
        data["omega"] = "omega", first.omega, {"units": first.omega_unit}
    rate = np.array(rates)
    # A direction without friction can come out a little below zero from printed numbers.
    rate[(rate < 0) & (rate > -1e-3 * abs(first.values).max())] = 0
    data["friction"] = tuple(data.dims), rate, {"units": first.unit}
    ends = " to ".join(files[index].parent.name for index in (order[0], order[-1]))
    assumed = [f"The tensor is projected on the tangent of the path from {ends}."]
    assumed += [_aims.BROADENED] * (first.omega is None)
    chords = np.r_[0, np.linalg.norm(np.diff(flat, axis=0), axis=1).cumsum()]
    along_x = len(first.components) == 3 and min(e[0] for e in directions) > 1 - 1e-6
    return Source(name, data, assumed=assumed, chords=chords, measured=x is None, along_x=along_x)
