"""A digest of what a function computes, so that a resumed run notices changed physics."""

import contextlib
import functools
import hashlib
import types
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _parts(thing: Any, home: object, seen: dict[int, Any]) -> Iterator[bytes]:
    """Code and data that `thing` can reach. File names and line numbers are left out."""
    children: Any = ()
    if isinstance(thing, str | bytes | int | float | complex | np.generic | None):
        yield repr(thing).encode()
    elif isinstance(thing, np.ndarray) and thing.dtype != object:
        yield repr(thing.shape).encode() + thing.tobytes()
    elif isinstance(thing, set | frozenset):
        children = sorted(map(repr, thing))
    elif id(thing) in seen:
        return
    elif isinstance(thing, types.ModuleType | type | np.ufunc | types.BuiltinFunctionType):
        yield thing.__name__.encode()
    elif isinstance(thing, types.CodeType):
        children = (thing.co_code, *thing.co_names, *thing.co_consts)
    elif isinstance(thing, types.FunctionType):
        children = [thing.__qualname__]
        if home in (None, thing.__module__):  # a library's functions count by name
            home = thing.__module__
            cells = [cell.cell_contents for cell in thing.__closure__ or ()]
            used = [thing.__globals__.get(name) for name in _names(thing.__code__)]
            children = [thing.__code__, thing.__defaults__, thing.__kwdefaults__, *cells, *used]
    elif isinstance(thing, types.MethodType):
        children = (thing.__func__, thing.__self__)
    elif isinstance(thing, functools.partial):
        children = (thing.func, thing.args, thing.keywords)
    elif isinstance(thing, Mapping):
        children = [each for pair in thing.items() for each in pair]
    elif isinstance(thing, list | tuple):
        children = thing
    elif hasattr(thing, "to_numpy"):
        yield from _parts(np.asarray(thing).tolist(), home, {})
    else:
        children = [type(thing), vars(type(thing)).get("__call__")]
        with contextlib.suppress(TypeError):  # files and locks have no state to give
            children.append(thing.__getstate__())
    if children:
        seen[id(thing)] = thing  # held, so that no later object takes its id
    for child in children:
        yield from _parts(child, home, seen)


def fingerprint(thing: Any) -> str:
    """Twelve hexadecimal digits, the same in every process of one Python version."""
    return hashlib.sha256(b"\0".join(_parts(thing, None, {}))).hexdigest()[:12]
