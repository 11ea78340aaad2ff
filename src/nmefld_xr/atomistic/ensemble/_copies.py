"""The user's calculator and functions as they were at the call, for any thread or process."""

import dis
import io
import pickle
import threading
import types
import uuid
import weakref
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import cloudpickle
from ase.calculators.calculator import BaseCalculator, FileIOCalculator
from ase.calculators.genericfileio import GenericFileIOCalculator

from nmefld_xr.errors import InputError
from nmefld_xr.models import Digests, Unknowable, fingerprint

#: This process's snapshots, which a scheduler within it finds again after it has pickled them.
_LOCAL: "weakref.WeakValueDictionary[str, Snapshot]" = weakref.WeakValueDictionary()
#: Two ensembles may hold the same calculator, so all that cannot be copied share one lock.
_IN_USE = threading.RLock()


def _is_calculator(thing: Any) -> bool:
    return hasattr(type(thing), "get_forces") and not hasattr(type(thing), "get_positions")


def _holds_calculators(thing: Any) -> bool:
    mixer = type(thing).__module__ == "ase.calculators.mixing"
    return hasattr(thing, "__dict__") and (mixer or _is_calculator(thing))


def _runs_a_program(calculator: Any) -> bool:
    if isinstance(calculator, FileIOCalculator | GenericFileIOCalculator):
        return True
    return {"command", "_directory"} <= set(dir(calculator))


def _caches(kind: type) -> set[str]:
    """The attributes that a calculation assigns: results, neighbour lists, counters."""
    assigned = {"atoms", "results"}
    pending, seen = ["calculate", "get_forces", "get_potential_energy"], {"__init__", "set"}
    while pending:
        name = pending.pop()
        seen.add(name)
        for base in kind.__mro__:
            if code := getattr(vars(base).get(name), "__code__", None):
                steps = dis.get_instructions(code)
                assigned |= {step.argval for step in steps if step.opname == "STORE_ATTR"}
                pending += set(code.co_names) - seen
    return assigned - {"parameters"}


def _settings(thing: Any, path: tuple[int, ...] = ()) -> Any:
    """`thing` without its calculators' caches, so that having used one changes nothing."""
    if id(thing) in path:
        return None
    path = (*path, id(thing))
    if hasattr(type(thing), "_essence"):
        return type(thing), _settings(thing._essence(), path)
    if _holds_calculators(thing):
        caches = _caches(type(thing))
        return type(thing), _settings(
            {k: v for k, v in vars(thing).items() if k not in caches}, path
        )
    if isinstance(thing, types.MethodType):
        return thing.__func__, _settings(thing.__self__, path)
    if isinstance(thing, Mapping):
        return {key: _settings(thing[key], path) for key in sorted(thing, key=repr)}
    if isinstance(thing, list | tuple):
        return [_settings(each, path) for each in thing]
    return str(thing) if isinstance(thing, Path) else thing


def calculators_in(thing: Any, found: dict[int, Any] | None = None) -> list[Any]:
    """A calculator and those that it wraps."""
    found = {} if found is None else found
    if _holds_calculators(thing) and id(thing) not in found:
        found[id(thing)] = thing
        for value in vars(thing).values():
            for each in value if isinstance(value, list | tuple) else [value]:
                calculators_in(each, found)
    return [each for each in found.values() if isinstance(each, BaseCalculator)]


def _copier(things: Any) -> Callable[[], Any]:
    """What makes copies of `things` as they are now, with the values that their functions capture.

    Classes stay the user's own, since loading a pickled class would overwrite its attributes.
    """
    file, classes = io.BytesIO(), []

    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, thing: Any) -> int | None:
            if not isinstance(thing, type):
                return None
            classes.append(thing)
            return len(classes) - 1

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, index: int) -> type:
            return classes[index]

    Pickler(file).dump(things)
    content = file.getvalue()
    return lambda: Unpickler(io.BytesIO(content)).load()


class Snapshot:
    """Each task gets its own copy of `things`. If they cannot be copied, tasks take turns."""

    def __init__(self, **things: Any) -> None:
        settings = {name: _settings(thing) for name, thing in things.items()}
        self.fingerprints = {name: fingerprint(each) for name, each in settings.items()}
        try:
            self._proof: bytes | None = Digests()(settings)
        except Unknowable:
            self._proof = None
        self._key, self._obstacle, self._pickled = uuid.uuid4().hex, "", b""
        self._things: dict[str, Any] | None = None
        self._copy: Callable[[], Any] | None = None
        try:
            copy = _copier(things)
            self._copy, self._pickled = copy, cloudpickle.dumps(copy())
        except Exception as error:  # each type has its own way of refusing
            self._things, self._obstacle = things, f"{type(error).__name__}: {error}"
        _LOCAL[self._key] = self

    def _essence(self) -> bytes:
        if self._proof is None:
            raise Unknowable
        return self._proof

    def __dask_tokenize__(self) -> Any:
        # What cannot be copied may yet be edited, so no two of those are taken for one.
        return self._proof if self._proof and self._pickled else self._key

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_things": None, "_copy": None}

    @contextmanager
    def opened(self) -> Iterator[dict[str, Any]]:
        """The things, for the caller alone."""
        original = _LOCAL.get(self._key, self)
        if original._things is not None:
            with _IN_USE:
                yield original._things
            return
        if not self._pickled:
            raise InputError(
                "The calculator or the friction cannot be sent to another process "
                f"({self._obstacle}). Use threads, or give calculator= a function that makes one."
            )
        things = original._copy() if original._copy else pickle.loads(self._pickled)
        folder = f"task-{uuid.uuid4().hex[:12]}"
        for each in calculators_in(things["calculator"]):
            if _runs_a_program(each):  # whose files other tasks must not overwrite
                each.directory = Path(each.directory, folder)
        yield things
