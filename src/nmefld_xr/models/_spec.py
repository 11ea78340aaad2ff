"""The [model] table of a study file. Nothing in it is ever executed as code."""

import inspect
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from nmefld_xr import units
from nmefld_xr.errors import InputError, suggestion
from nmefld_xr.models import _ready_made
from nmefld_xr.models._model import Lead, Model
from nmefld_xr.models.entries import double_well, harmonic, morse, tabulated
from nmefld_xr.schema import FloatArray

#: Reads a table whose header names the given modes, as (name, unit or None, values) a column.
Reader = Callable[[Path, Sequence[str]], list[tuple[str, str | None, FloatArray]]]

_MODELS: dict[str, Callable[..., Model]] = {
    "donor-acceptor": _ready_made.donor_acceptor,
    "anderson-holstein": _ready_made.anderson_holstein,
    "erpenbeck-thoss": _ready_made.erpenbeck_thoss,
    "no-au111": _ready_made.no_au111,
    "two-mode-junction": _ready_made.two_mode_junction,
    "general": Model,
}
_POTENTIALS: dict[str, Callable[..., Any]] = {
    "harmonic": harmonic,
    "morse": morse,
    "double-well": double_well,
    "tabulated": tabulated,
}
_SYMBOLS = {
    "φ": "phi",
    "δ": "delta",
    "∆": "delta",
    "γ": "gamma",
    "λ": "coupling",
    "ω": "frequency",
    "ε": "epsilon",
    "μ": "mu",
    "center": "centre",
}


def _plain(word: object) -> str:
    word = re.sub(r"[\s_-]", "", unicodedata.normalize("NFKC", str(word)).casefold())
    return _SYMBOLS.get(word, word)


def _choose(word: object, known: Sequence[str], what: str) -> str:
    """The one of the `known` words that `word` spells, in any letter case or as a symbol."""
    for each in known:
        if _plain(each) == _plain(word):
            return each
    raise InputError(f"Unknown {what} {word!r}. {suggestion(word, known)}")


def _mapping(table: Any, where: str) -> Mapping[str, Any]:
    if not isinstance(table, Mapping):
        raise InputError(f"{where} must be a table, not {table!r}.")
    return table


def _arguments(table: Any, function: Callable[..., Any], where: str) -> dict[str, Any]:
    """The table's keys as the arguments of `function`."""
    known = inspect.signature(function).parameters
    arguments: dict[str, Any] = {}
    for key, value in _mapping(table, where).items():
        name = _choose(key, list(known), f"key in {where}:")
        if name in arguments:
            raise InputError(f"{where} gives {name} twice.")
        arguments[name] = value
    for name, parameter in known.items():
        if parameter.default is parameter.empty and name not in arguments:
            raise InputError(f"{where} needs the key {name!r}.")
    return arguments


def _kind(table: Any, known: Sequence[str], where: str) -> tuple[str, dict[str, Any]]:
    """The table's kind, and its other keys."""
    rest = {key: value for key, value in _mapping(table, where).items() if _plain(key) != "kind"}
    kinds = [value for key, value in table.items() if key not in rest]
    if len(kinds) != 1:
        raise InputError(f"{where} needs one key 'kind'. {suggestion('', known)}")
    return _choose(kinds[0], known, f"kind in {where}:"), rest


def potential_from_table(table: Mapping[str, Any], where: str) -> Any:
    """The potential that a table such as ``{kind = "harmonic", frequency = 0.03}`` states."""
    kind, rest = _kind(table, list(_POTENTIALS), where)
    return _POTENTIALS[kind](**_arguments(rest, _POTENTIALS[kind], where))


@dataclass(frozen=True)
class _Entries:
    """Turns the tables among a general model's entries into potentials and splines."""

    folder: Path
    read: Reader
    modes: tuple[str, ...]
    length_unit: str

    def __call__(self, entry: Any, where: str) -> Any:
        if isinstance(entry, list):
            return [self(each, where) for each in entry]
        if not isinstance(entry, Mapping):
            return entry
        if "file" in map(_plain, entry):
            entry = {key: value for key, value in entry.items() if _plain(key) != "kind"}
            arguments = _arguments(entry, self.from_file, where)
            unit = "eV**0.5" if where.endswith(".coupling") else "eV"
            grid, (name, found, values) = self.from_file(**arguments)
            return tabulated(grid, values * self.scale(name, found, unit))
        return potential_from_table(entry, where)

    def scale(self, name: str, unit: str | None, target: str) -> float:
        if unit is None and target != "1":
            raise InputError(f"{name} has no unit. Write one in its heading, as in [{target}].")
        scale = 1.0 if unit in (None, target) else units.factor(str(unit), target)
        if scale is None:
            raise InputError(f"{name} is in {unit}, which cannot become {target}.")
        return scale

    def from_file(
        self, file: Any, column: Any = None
    ) -> tuple[dict[str, FloatArray], tuple[str, str | None, FloatArray]]:
        """The grid of a file with one row a position, in any order, and one column on that grid."""
        if not isinstance(file, str):
            raise InputError(f"file must be a path, not {file!r}.")
        path = self.folder / Path(file).expanduser()
        columns = {name: (unit, values) for name, unit, values in self.read(path, self.modes)}
        axes = {
            mode: name for mode in self.modes for name in columns if _plain(name) == _plain(mode)
        }
        others = [name for name in columns if name not in axes.values()]
        if not axes or not others or (column is None and len(others) > 1):
            raise InputError(
                f"{path} has the columns {list(columns)}. It needs one named after a mode of "
                f"{list(self.modes)} and one of values, which column= chooses among several."
            )
        chosen = others[0] if column is None else _choose(column, others, f"column of {path}:")
        grid, indices = {}, []
        for mode, name in axes.items():
            unit, values = columns[name]
            points, index = np.unique(values, return_inverse=True)
            grid[mode] = points * self.scale(f"{path}: {name}", unit, self.length_unit)
            indices.append(index)
        shape, (unit, values) = tuple(map(len, grid.values())), columns[chosen]
        if np.prod(shape, dtype=float) > len(values):
            raise InputError(f"{path} has a gap: {len(values)} rows do not fill a grid of {shape}.")
        flat = np.ravel_multi_index(indices, shape)
        for twice in np.flatnonzero(np.bincount(flat)[flat] > 1)[:1]:
            place = ", ".join(
                f"{mode} = {columns[name][1][twice]:g}" for mode, name in axes.items()
            )
            raise InputError(f"{path} has a duplicate: it gives {place} twice.")
        return grid, (f"{path}: {chosen}", unit, values[np.argsort(flat)].reshape(shape))


def _general(arguments: dict[str, Any], folder: Path, read: Reader) -> Model:
    modes = arguments.get("modes", ["x"])
    if not isinstance(modes, list) or not all(isinstance(mode, str) for mode in modes):
        raise InputError(f"modes in [model] must be a list of names, not {modes!r}.")
    unit = str(arguments.get("length_unit", 1))
    spelled = _plain(unit) in ("å", "ang", "angstrom", "ångström")
    arguments["length_unit"] = unit = "angstrom" if spelled else unit
    entries = _Entries(folder, read, tuple(modes), unit)
    for name in ("hamiltonian", "potential", "interaction"):
        arguments[name] = entries(arguments.get(name), f"model.{name}")
    leads = {}
    for name, table in _mapping(arguments["leads"], "[model.leads]").items():
        given = _arguments(table, Lead, f"[model.leads.{name}]")
        leads[name] = Lead(**{k: entries(v, f"model.leads.{name}.{k}") for k, v in given.items()})
    arguments["leads"] = leads
    return Model(**arguments)


def model_from_table(table: Mapping[str, Any], folder: str | Path, read: Reader) -> Model:
    """The model that a [model] table states. Its files are relative to `folder`."""
    kind, rest = _kind(table, list(_MODELS), "[model]")
    arguments = _arguments(rest, _MODELS[kind], "[model]")
    if kind == "general":
        return _general(arguments, Path(folder), read)
    return _MODELS[kind](**arguments)
