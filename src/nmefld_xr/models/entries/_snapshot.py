"""A copy of a user's function that keeps the values which it captures at this moment.

Results are lazy, so a function runs long after its model was made. By then a loop may have moved
on, or a module been reloaded.
"""

import contextlib
import copy
import functools
import importlib
import types
from typing import Any

import numpy as np

from nmefld_xr.models.entries._fingerprint import (
    ATOMS,
    captured,
    home_of,
    is_library,
    logs_of,
    names_in,
)

_CONTEXT = ("__name__", "__package__", "__builtins__")


class _Module:
    """A user's module, with the attributes that were copied in place of its own."""

    def __init__(self, name: str) -> None:
        self.__name__ = name

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(importlib.import_module(self.__name__), name)


class _Copier:
    def __init__(self) -> None:
        self._copies: dict[int, tuple[Any, Any]] = {}
        self._globals: dict[int, dict[str, Any]] = {}
        self._cells: dict[int, types.CellType] = {}

    def _keep(self, thing: Any, twin: Any) -> Any:
        self._copies[id(thing)] = thing, twin
        return twin

    def __call__(self, thing: Any) -> Any:
        if isinstance(thing, (*ATOMS, type, types.ModuleType, np.memmap, np.ufunc)):
            return thing
        if id(thing) in self._copies:
            return self._copies[id(thing)][1]
        if isinstance(thing, types.FunctionType):
            return self._function(thing)
        if isinstance(thing, types.MethodType):
            return types.MethodType(self(thing.__func__), self(thing.__self__))
        if type(thing) is functools.partial:
            return functools.partial(self(thing.func), *self(thing.args), **self(thing.keywords))
        if type(thing) is tuple:
            return tuple(map(self, thing))
        if type(thing) is list:
            (items := self._keep(thing, [])).extend(map(self, thing))
            return items
        if type(thing) is dict:
            (entries := self._keep(thing, {})).update((k, self(v)) for k, v in thing.items())
            return entries
        return self._object(thing)

    def _object(self, thing: Any) -> Any:
        """What cannot be copied, such as a lock or an open file, is shared."""
        self._keep(thing, thing)
        kind = type(thing)
        plain = not is_library(kind.__module__) or kind in (types.SimpleNamespace, np.vectorize)
        with contextlib.suppress(Exception):
            if plain and hasattr(thing, "__dict__") and (twin := copy.copy(thing)) is not thing:
                self._keep(thing, twin)
                vars(twin).update({name: self(value) for name, value in vars(thing).items()})
            elif not kind.__module__.startswith(
                ("pint", "logging")
            ):  # copies of these are strangers
                self._keep(thing, copy.deepcopy(thing))
        return self._copies[id(thing)][1]

    def _read(self, value: Any, names: list[str]) -> Any:
        """A copy of `value`. Of a user's module, it has the attributes called `names`."""
        if not isinstance(value, types.ModuleType) or is_library(value.__name__):
            return self(value)
        if id(value) not in self._copies:
            self._keep(value, _Module(value.__name__))
        view = self._copies[id(value)][1]
        for name in names:
            if name in vars(value) and name not in vars(view):
                setattr(view, name, None)  # a package's modules may import each other
                setattr(view, name, self._read(vars(value)[name], names))
        return view

    def _function(self, function: types.FunctionType) -> types.FunctionType:
        code, library = function.__code__, is_library(home_of(function))
        if library and not hasattr(function, "__wrapped__"):
            return function
        source = scope = function.__globals__
        if not library:
            context = {name: source[name] for name in _CONTEXT if name in source}
            scope = self._globals.setdefault(id(source), context)
        cells = [
            self._cells.setdefault(id(c), types.CellType()) for c in function.__closure__ or ()
        ]
        twin = self._keep(function, types.FunctionType(code, scope, None, None, tuple(cells)))
        names, logs = names_in(code), logs_of(code)
        for name, value in captured(function).items():
            cell = cells[code.co_freevars.index(name)]
            cell.cell_contents = value if name in logs else self._read(value, names)
        for name in () if library else (each for each in names if each in source):
            scope[name] = source[name] if name in logs else self._read(source[name], names)
        twin.__defaults__ = self(function.__defaults__)
        twin.__kwdefaults__ = self(function.__kwdefaults__)
        twin.__dict__.update(self(vars(function)))
        return twin


def snapshot(function: Any) -> Any:
    """`function` with copies of its closure, its globals and what it reads of modules."""
    copier = _Copier()
    call = getattr(type(function), "__call__", None)  # noqa: B004
    if isinstance(call, types.FunctionType) and not is_library(home_of(call)):
        return functools.partial(copier(call), copier(function))
    return copier(function)
