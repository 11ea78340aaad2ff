"""Digests of what a function computes, so that a store notices changed physics."""

import contextlib
import dataclasses
import dis
import functools
import hashlib
import os
import sys
import sysconfig
import types
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

ATOMS = (str, bytes, int, float, complex, np.generic, types.NoneType)

#: Code that uses one of these names, or an object from one of these modules, may read a file.
_READING = {"open", "load", "loadtxt", "genfromtxt", "fromfile", "memmap", "environ", "getenv"}
_READING_STEMS = ("read_", "open_", "load_")
_READERS = ("zarr", "h5py", "netCDF4", "fsspec", "xarray.backends", "pathlib", "distributed")


class Unknowable(Exception):
    """What an object does may depend on more than it holds."""


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _codes(constant)


def names_in(code: types.CodeType) -> list[str]:
    """The global names and the attributes that `code` uses."""
    return [name for each in _codes(code) for name in each.co_names]


@functools.lru_cache(maxsize=1024)
def logs_of(code: types.CodeType) -> frozenset[str]:
    """The captured names that `code` only appends to. They cannot change its result."""
    appended: set[str] = set()
    read: set[str] = set()
    for each in _codes(code):
        steps = list(dis.get_instructions(each))
        for step, following in zip(steps, steps[1:], strict=False):  # noqa: RUF007
            if step.opname in ("LOAD_GLOBAL", "LOAD_DEREF"):
                log = following.opname in ("LOAD_METHOD", "LOAD_ATTR")
                (appended if log and following.argval == "append" else read).add(step.argval)
    return frozenset(appended - read)


@functools.cache
def _libraries() -> tuple[str, ...]:
    paths = sysconfig.get_paths()
    return tuple(paths[each] + os.sep for each in ("stdlib", "platstdlib", "purelib", "platlib"))


def is_library(module: str | None) -> bool:
    """Whether a module was installed, and so changes only with its version."""
    top = (module or "__main__").partition(".")[0]
    if top == "nmefld_xr" or top in sys.builtin_module_names:
        return True
    file = getattr(sys.modules.get(module or "__main__"), "__file__", None) or ""
    installed = file.startswith(_libraries()) or "-packages" + os.sep in file
    return installed and top != "__main__"


def home_of(function: types.FunctionType) -> str | None:
    """The module whose code `function` runs. A decorator copies another's ``__module__``."""
    return function.__globals__.get("__name__")


def captured(function: types.FunctionType) -> dict[str, Any]:
    """The values in the closure of `function`."""
    values = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # it has no value yet
            values[name] = cell.cell_contents
    return values


def _read_from_modules(values: Iterable[Any], names: list[str]) -> Iterator[Any]:
    """The attributes called `names` of the user's own modules among `values`."""
    modules = [each for each in values if isinstance(each, types.ModuleType)]
    modules += [sys.modules[name] for name in names if name in sys.modules]  # imported inside
    for module in modules:
        if not is_library(module.__name__):
            for value in (vars(module)[name] for name in names if name in vars(module)):
                if not isinstance(value, types.ModuleType):
                    yield value
                elif value not in modules:
                    modules.append(value)


def _reach(function: types.FunctionType, left_out: Iterable[str] = ()) -> list[Any]:
    code, names = function.__code__, names_in(function.__code__)
    values = [value for name, value in captured(function).items() if name not in left_out]
    values += [function.__globals__.get(name) for name in names if name not in left_out]
    own = [code, function.__defaults__, function.__kwdefaults__]
    return [*own, *values, *_read_from_modules(values, names)]


def _members(kind: type) -> list[Any]:
    """The methods and constants of a user's class."""
    return [
        getattr(value, "__func__", None) or getattr(value, "fget", value)
        for base in kind.__mro__
        if not is_library(base.__module__)
        for name, value in vars(base).items()
        if not name.startswith(("__", "_abc_")) or name in ("__call__", "__init__", "__getitem__")
        if not isinstance(value, types.MemberDescriptorType)
    ]


def _parts(thing: Any) -> tuple[bytes | None, Iterable[Any]]:
    """The bytes of `thing`, or else what it holds. File names and line numbers are left out."""
    if isinstance(thing, ATOMS):
        return repr(thing).encode(), ()
    if isinstance(thing, np.ndarray):
        if thing.dtype == object:
            return None, [thing.shape, *thing.flat]
        return repr(thing.shape).encode() + thing.tobytes(), ()
    if isinstance(thing, set | frozenset):
        return None, sorted(map(repr, thing))
    if isinstance(thing, type):
        return thing.__name__.encode(), _members(thing)
    if isinstance(thing, types.ModuleType | np.ufunc | types.BuiltinFunctionType):
        return thing.__name__.encode(), ()
    if isinstance(thing, types.CodeType):
        return None, (thing.co_code, *thing.co_names, *thing.co_consts)
    if isinstance(thing, types.FunctionType):
        if is_library(home_of(thing)):
            return None, [thing.__qualname__, *captured(thing).values()]
        return None, _reach(thing)
    if isinstance(thing, types.MethodType):
        return None, (thing.__func__, thing.__self__)
    if isinstance(thing, functools.partial):
        return None, (thing.func, thing.args, thing.keywords)
    if isinstance(thing, Mapping):
        return None, [each for pair in thing.items() for each in pair]
    if isinstance(thing, list | tuple):
        return None, thing
    if hasattr(thing, "to_numpy"):
        return None, [np.asarray(thing).tolist()]
    children = [type(thing), vars(type(thing)).get("__call__")]
    with contextlib.suppress(TypeError):  # files and locks have no state to give
        children.append(thing.__getstate__())
    return None, children


def _flat(thing: Any, seen: dict[int, Any]) -> Iterator[bytes]:
    if id(thing) not in seen:
        own, children = _parts(thing)
        if own is not None:
            yield own
        if children:
            seen[id(thing)] = thing  # held, so that no later object takes its id
        for child in children:
            yield from _flat(child, seen)


def fingerprint(thing: Any) -> str:
    """Twelve hexadecimal digits that name `thing` in a model's description.

    They are the same in every process of one Python version. Stores hold them, so they must not
    change with this package.
    """
    return hashlib.sha256(b"\0".join(_flat(thing, {}))).hexdigest()[:12]


def _reads(name: str) -> bool:
    return name in _READING or name.startswith(_READING_STEMS)


def _release(module: str | None) -> str:
    top = sys.modules.get((module or "").partition(".")[0])
    return f"{module} {getattr(top, '__version__', '')}"


class Digests:
    """Digests that prove two objects alike: unlike `fingerprint`, they leave nothing out.

    Calling one raises `Unknowable` for what may read a file, or hides its state. An object may
    name all that matters of it in ``_essence()``.
    """

    def __init__(self) -> None:
        self._known: dict[int, tuple[Any, bytes]] = {}

    def __call__(self, thing: Any) -> bytes:
        if isinstance(thing, ATOMS):
            return hashlib.sha256(repr(thing).encode()).digest()
        if id(thing) not in self._known:
            self._known[id(thing)] = thing, b"cycle"
            try:
                own, children = self.parts(thing)
                parts = [type(thing).__qualname__.encode(), own or b"", *map(self, children)]
            except BaseException:
                del self._known[id(thing)]
                raise
            self._known[id(thing)] = thing, hashlib.sha256(b"\0".join(parts)).digest()
        return self._known[id(thing)][1]

    def parts(self, thing: Any) -> tuple[bytes | None, Iterable[Any]]:
        """The bytes of `thing`, and what it holds."""
        kind = type(thing)
        if kind in (tuple, list, dict, functools.partial, types.MethodType, types.CodeType):
            return _parts(thing)
        if kind.__module__.startswith(_READERS) or isinstance(thing, np.memmap):
            raise Unknowable
        if isinstance(thing, np.ma.MaskedArray):
            return None, (thing.data, thing.mask)
        if isinstance(thing, np.ndarray):
            own, children = _parts(thing)
            return own, (str(thing.dtype), *children)
        if isinstance(thing, types.FunctionType):
            return self._function(thing)
        if isinstance(thing, types.ModuleType):
            return _release(thing.__name__).encode(), ()
        if isinstance(thing, type):
            return f"{_release(thing.__module__)} {thing.__qualname__}".encode(), _members(thing)
        if isinstance(thing, set | frozenset):
            return b"".join(sorted(map(self, thing))), ()
        if hasattr(kind, "_essence"):
            return None, (kind, thing._essence())
        if dataclasses.is_dataclass(thing) and is_library(kind.__module__):  # without its caches
            return None, (kind, *(getattr(thing, f.name) for f in dataclasses.fields(thing)))
        try:
            state = thing.__reduce_ex__(4) if kind is not np.ufunc else thing.__name__
        except Exception:  # each type has its own way of refusing
            raise Unknowable from None
        if isinstance(state, str):  # it is known by name, as a compiled or cached function is
            if _reads(state) or "vectorized" in state:
                raise Unknowable
            return state.encode(), [getattr(thing, "__wrapped__", None)]
        return None, (kind, *state[:3], *(list(each or ()) for each in state[3:5]))

    def _function(self, function: types.FunctionType) -> tuple[bytes | None, Iterable[Any]]:
        if is_library(home := home_of(function)):
            if (home or "").startswith(_READERS) or _reads(function.__name__):
                raise Unknowable
            name = f"{_release(home)} {function.__qualname__}".encode()
            return name, [function.__defaults__, *captured(function).values()]
        code = function.__code__
        if any(map(_reads, names_in(code))):
            raise Unknowable
        arguments = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
        return None, [arguments, *_reach(function, logs_of(code))]
