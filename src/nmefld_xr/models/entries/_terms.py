"""The entries of a model: numbers, formulas, callables and nested lists of them."""

import contextlib
import inspect
import numbers
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from nmefld_xr import units
from nmefld_xr.errors import InputError, suggestion
from nmefld_xr.models.entries._fingerprint import Digests, Unknowable, fingerprint
from nmefld_xr.models.entries._formula import parse
from nmefld_xr.models.entries._snapshot import snapshot
from nmefld_xr.schema import Array

Values = Mapping[str, Any]


class Term(ABC):
    """A function of the modes, which arrive as arrays of one length, and of the parameters."""

    #: The modes and parameters on which it depends.
    names: tuple[str, ...] = ()

    @abstractmethod
    def __call__(self, values: Values) -> Array:
        """Values with a leading axis over the positions, of length 1 if it depends on none."""

    @abstractmethod
    def describe(self) -> Any:
        """Plain data for JSON that changes whenever the function does."""


@dataclass(frozen=True)
class Scope:
    """The names that a model's entries may use, and its unit of length."""

    modes: tuple[str, ...]
    parameters: tuple[str, ...]
    length_unit: str

    def mode(self, mode: str | None, label: str) -> str:
        """Check the name of a mode, which one mode alone need not state."""
        if mode is None and len(self.modes) > 1:
            raise InputError(f"{label} needs mode=, because the model has the modes {self.modes}.")
        if mode is not None and mode not in self.modes:
            raise InputError(f"{label} names the mode {mode!r}. {suggestion(mode, self.modes)}")
        return mode or self.modes[0]

    def check(self, names: Iterable[str], label: str) -> tuple[str, ...]:
        """Refuse names that mean nothing here."""
        known = (*self.modes, *self.parameters)
        for name in sorted(set(names) - set(known)):
            raise InputError(
                f"{label} uses {name!r}, which is neither a mode nor one of the parameters. "
                f"{suggestion(name, known)}"
            )
        return tuple(sorted(names))


class Template(ABC):
    """An entry that becomes a `Term` once it knows its model."""

    @abstractmethod
    def bind(self, scope: Scope, label: str) -> Term:
        """The term within `scope`; errors speak of it as `label`."""


def names_of(terms: Iterable[Term]) -> tuple[str, ...]:
    """All that any of the terms depends on."""
    return tuple(sorted({name for term in terms for name in term.names}))


class Constant(Term):
    def __init__(self, value: complex) -> None:
        self.value = value

    def __call__(self, values: Values) -> Array:
        return np.array([self.value])

    def describe(self) -> Any:
        return self.value if np.isreal(self.value) and np.isfinite(self.value) else str(self.value)


class Formula(Term):
    def __init__(self, text: str, names: tuple[str, ...]) -> None:
        self.text, self.names = text, names

    def __call__(self, values: Values) -> Array:
        return np.atleast_1d(parse(self.text)[0](values))

    def describe(self) -> Any:
        return self.text


class Nested(Term):
    def __init__(self, entries: list[Term], label: str) -> None:
        self.entries, self.label, self.names = entries, label, names_of(entries)

    def __call__(self, values: Values) -> Array:
        parts = [entry(values) for entry in self.entries]
        if len({part.shape[1:] for part in parts}) != 1:
            raise InputError(f"{self.label} is empty, or has rows of different lengths.")
        shape = (max(map(len, parts)), len(parts), *parts[0].shape[1:])
        result = np.empty(shape, np.result_type(*parts))
        for index, part in enumerate(parts):
            result[:, index] = part
        return result

    def describe(self) -> Any:
        return [entry.describe() for entry in self.entries]


def unitless(value: Any, label: str) -> Any:
    """The numbers of a pint quantity or a DataArray, in the internal unit of what it measures."""
    if not (hasattr(value, "magnitude") or isinstance(value, xr.DataArray)):
        return value
    values, unit = np.asarray(getattr(value, "magnitude", value)), units.unit_of(value) or "1"
    for target in (
        units.internal_unit(units.kind_of(unit) or "energy", "angstrom"),
        "eV**0.5",
        "1",
    ):
        if (scale := units.factor(unit, target)) is not None:
            return values * scale
    raise InputError(f"{label} is in {unit}, which is no energy, and no √energy of a coupling.")


def _spread(value: Any, shape: tuple[int, ...], count: int) -> Array:
    """An array (count, *shape) from nested lists whose entries are numbers or arrays (count,)."""
    if not shape:
        return np.broadcast_to(value, (count,))
    return np.stack([_spread(row, shape[1:], count) for row in value], axis=1)


class Call(Term):
    """A user's function, whose argument names choose among the modes and parameters.

    It keeps the values that the function captures now.
    """

    def __init__(self, function: Callable[..., Any], scope: Scope, label: str) -> None:
        self.function, self.label = snapshot(function), label
        self._name = getattr(function, "__name__", type(function).__name__)
        self._fingerprint, self._digest = fingerprint(function), None
        with contextlib.suppress(Unknowable):
            self._digest = Digests()(function)
        #: For each set of parameters, a position and what the function first gave there.
        self._witnesses: dict[tuple[float, ...], tuple[Values, Array]] = {}
        try:
            arguments = list(inspect.signature(function).parameters.values())
        except (TypeError, ValueError):
            arguments = []
        known = (*scope.modes, *scope.parameters)
        named = [
            each for each in arguments if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
        ]
        #: A function that takes no keywords, such as np.cos, gets the modes in their order.
        self.positional = (arguments and not named) or any(
            each.kind == each.POSITIONAL_ONLY for each in named
        )
        if self.positional or isinstance(function, np.ufunc):
            self.positional, self.names = True, scope.modes
        else:
            wanted = [a.name for a in named if a.name in known or a.default is a.empty]
            self.names = scope.check(wanted, label)
        self.modes = [name for name in self.names if name in scope.modes]

    def _call(self, values: Values) -> Any:
        if self.positional:
            result = self.function(*(values[name] for name in self.names))
        else:
            result = self.function(**{name: values[name] for name in self.names})
        # A DataArray that went through arithmetic may still bear the unit that it had before.
        return unitless(result, "It") if hasattr(result, "magnitude") else result

    def _one(self, values: Values, index: int) -> Array:
        here = {**values, **{mode: values[mode][index] for mode in self.modes}}
        try:
            result = np.asarray(self._call(here))
            return result.astype(complex if np.iscomplexobj(result) else float)
        except Exception as error:
            where = ", ".join(f"{name} = {here[name]:.6g}" for name in self.names)
            raise InputError(f"{self.label} failed at {where}: {error}") from error

    def _check_unchanged(self, values: Values, count: int) -> None:
        """A snapshot cannot hold a file, or the attributes of a class."""
        point = tuple(float(values[name]) for name in self.names if name not in self.modes)
        if point in self._witnesses:
            where, before = self._witnesses[point]
            now = self._one(where, 0)
            if now.shape != before.shape or not np.allclose(now, before, 1e-6, 1e-12, True):
                raise InputError(
                    f"{self.label} no longer gives the values that it gave when the model was "
                    "made. Something that it reads has changed. Make the model again, or pass that "
                    "value in parameters=."
                )
        elif count > 1 or not self.modes:
            where = {**values, **{mode: np.array(values[mode][-1:]) for mode in self.modes}}
            self._witnesses[point] = {name: where[name] for name in self.names}, self._one(where, 0)

    def __call__(self, values: Values) -> Array:
        first = self._one(values, 0)
        count = len(values[self.modes[0]]) if self.modes else 1
        self._check_unchanged(values, count)
        if count == 1:
            return first[None]
        # One call on whole arrays is fast, but only believed if it agrees with single calls.
        checked = [0, count // 3, count - 1]
        singles = [first, *(self._one(values, index) for index in checked[1:])]
        try:
            whole = _spread(self._call(values), first.shape, count)
            if np.allclose(whole[checked], singles, rtol=1e-12, atol=0):
                return whole * 1.0
        except Exception:  # the function takes numbers only
            pass
        results = [self._one(values, index) for index in range(count)]
        if len({result.shape for result in results}) > 1:
            raise InputError(f"{self.label} changes its shape from one position to another.")
        return np.array(results)

    def describe(self) -> Any:
        return f"{self._name}({', '.join(self.names)}) #{self._fingerprint}"

    def _essence(self) -> Any:
        if self._digest is None:
            raise Unknowable
        return self._digest, self.names, bool(self.positional)


def _from_text(text: str, kind: str | None, scope: Scope, label: str) -> Term:
    try:
        names = parse(text)[1]
    except (SyntaxError, ValueError) as error:
        if kind and re.match(r"\s*[-+−]?[\d.]+([ed][-+]?\d+)?\s*([^\W\d]|1/|$|,)", text, re.I):
            return Constant(
                units.to_internal(text, kind, name=label, length_unit=scope.length_unit)
            )
        cause = error if isinstance(error, InputError) else "It is not a valid expression."
        raise InputError(f"Cannot read the formula {text[:200]!r} in {label}. {cause}") from None
    return Formula(text, scope.check(names, label))


def term(entry: Any, kind: str | None, scope: Scope, label: str) -> Term:
    """Read any entry. A string with a unit must be of the `kind` that `units` knows by name."""
    if isinstance(entry, Template):
        return entry.bind(scope, label)
    if isinstance(entry, str):
        return _from_text(entry, kind, scope, label)
    if isinstance(entry, np.ndarray):
        return term(entry.tolist(), kind, scope, label)
    if isinstance(entry, list | tuple):
        return Nested([term(each, kind, scope, label) for each in entry], label)
    if isinstance(entry, numbers.Complex) and not isinstance(entry, numbers.Real):
        return Constant(complex(entry) if entry.imag else float(entry.real))
    if callable(entry):
        return Call(entry, scope, label)
    value = units.to_internal(entry, kind or "energy", name=label, length_unit=scope.length_unit)
    return Constant(value) if np.ndim(value) == 0 else term(np.asarray(value), kind, scope, label)
