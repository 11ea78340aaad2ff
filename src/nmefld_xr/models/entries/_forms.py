"""A model's entries at one sweep point: checked numbers, and fields that check what they return."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from nmefld_xr.errors import InputError
from nmefld_xr.models.entries._field import Field
from nmefld_xr.models.entries._potentials import Shape
from nmefld_xr.models.entries._terms import Nested, Term, Values, names_of
from nmefld_xr.schema import Array, FloatArray

#: Takes an entry's values (position, ...), and a function that raises where a mask is set.
Form = Callable[[Array, Callable[[Array | bool, str], None]], Array]


class Sum(Term):
    """A potential of several parts."""

    def __init__(self, parts: list[Term]) -> None:
        self.parts, self.names = parts, names_of(parts)

    def __call__(self, values: Values) -> Array:
        parts = [part(values) for part in self.parts]
        if not parts or any(part.ndim > 1 for part in parts):
            raise InputError("potential must give one number at each position.")
        return sum(parts[1:], parts[0])

    def describe(self) -> object:
        return [part.describe() for part in self.parts]


def leaves(terms: Iterable[Term]) -> Iterator[Term]:
    """The terms, with lists and sums opened."""
    for each in terms:
        if isinstance(each, Nested | Sum):
            yield from leaves(each.entries if isinstance(each, Nested) else each.parts)
        else:
            yield each


def oscillator(potential: Term, mode: str) -> Shape | None:
    """The harmonic part of the potential along `mode`, if it has exactly one."""
    shapes = [each for each in leaves([potential]) if isinstance(each, Shape)]
    found = [each for each in shapes if (each.kind, each.mode) == ("harmonic", mode)]
    return found[0] if len(found) == 1 else None


def _place(term: Term, values: Values, index: int = 0) -> str:
    shown = [(name, np.ravel(values[name])) for name in term.names]
    where = ", ".join(f"{name} = {value[min(index, len(value) - 1)]:.6g}" for name, value in shown)
    return f" at {where}" if where else ""


def number(term: Term, values: Values, label: str, *, positive: bool, finite: bool = True) -> float:
    """The one real number that an entry such as a temperature stands for."""
    with np.errstate(all="ignore"):
        value = term(values)
    if value.ndim > 1:
        raise InputError(f"{label} is a list. To sweep it, name it in parameters=.")
    result = value.item()
    real = isinstance(result, float) and not np.isnan(result)
    if not real or (finite and np.isinf(result)) or (positive and result <= 0):
        wanted = "positive" if positive else "real"
        raise InputError(
            f"{label} must be a {wanted} number, not {result:g}{_place(term, values)}."
        )
    return result


def _everywhere(value: Array, x: FloatArray) -> Array:
    return np.full(x.shape[:-1] + value.shape, value)


@dataclass(frozen=True)
class Entry:
    """A term that may depend on position, with its name and the form that it must have."""

    term: Term
    label: str
    form: Form

    def field(self, modes: tuple[str, ...], values: Values) -> Field:
        """The entry at the sweep point that has these `values`."""
        if set(modes).isdisjoint(self.term.names):
            value = self._evaluate(modes, values, np.zeros(len(modes)))
            return Field(partial(_everywhere, value), constant=True)
        return Field(partial(self._evaluate, modes, values))

    def _evaluate(self, modes: tuple[str, ...], values: Values, x: FloatArray) -> Array:
        columns = np.ascontiguousarray(x.reshape(-1, len(modes)).T)
        columns.flags.writeable = False
        values = {**values, **dict(zip(modes, columns, strict=True))}

        def refuse(mask: Array | bool, cause: str) -> None:
            if np.count_nonzero(mask):
                where = _place(self.term, values, np.argwhere(mask)[0, 0]) if np.ndim(mask) else ""
                raise InputError(f"{self.label} {cause}{where}.")

        with np.errstate(all="ignore"):
            result = self.term(values)
        refuse(~np.isfinite(result), "is NaN or infinite")
        result = self.form(result, refuse)
        if len(result) != columns.shape[1]:
            result = result.repeat(columns.shape[1], axis=0)
        return result.reshape(x.shape[:-1] + result.shape[1:])


def real(value: Array, refuse: Callable[[Array | bool, str], None]) -> Array:
    """The form of a potential."""
    if np.iscomplexobj(value):
        refuse(value.imag != 0, "must be real, but is complex")
    return value.real


def hermitian(value: Array, refuse: Callable[[Array | bool, str], None]) -> Array:
    """The form of a Hamiltonian. One number is one site."""
    value = value[:, None, None] if value.ndim == 1 else value
    shape = value.shape[1:]
    refuse(
        len(shape) != 2 or shape[0] != shape[1], f"must be a square matrix, not of shape {shape}"
    )
    adjoint = value.conj().swapaxes(1, 2)
    scale = abs(value).max(axis=(1, 2), keepdims=True)
    refuse(abs(value - adjoint) > 1e-10 * scale + 1e-14, "is not Hermitian")
    return (value + adjoint) / 2


def pairwise(sites: int, value: Array, refuse: Callable[[Array | bool, str], None]) -> Array:
    """The form of an interaction. One number acts between every pair of sites."""
    value = real(value, refuse)
    if value.ndim == 1:
        refuse(sites == 1 and bool(value.any()), "needs two sites: give each spin its own")
        return value[:, None, None] * (1 - np.eye(sites))
    shape = value.shape[1:]
    refuse(shape != (sites, sites), f"has the shape {shape}, but the model has {sites} sites")
    refuse(abs(value - value.swapaxes(1, 2)) > 1e-12, "must be symmetric, but is not")
    refuse(
        np.diagonal(value, axis1=1, axis2=2) != 0, "must have zeros on its diagonal, but has not"
    )
    return value


def amplitudes(sites: int, value: Array, refuse: Callable[[Array | bool, str], None]) -> Array:
    """The form (channel, site) of a lead's coupling."""
    shape = value.shape[1:]
    fits = len(shape) <= 2 and (shape or (1,))[-1] == sites
    refuse(not fits, f"has the shape {shape}, but needs one entry for each of {sites} sites")
    return value.reshape(len(value), -1, sites)


def widths(
    sites: int, coupled: list[int], value: Array, refuse: Callable[[Array | bool, str], None]
) -> Array:
    """Couplings from level widths: each of the `coupled` sites gets a channel of its own."""
    refuse(value.ndim > 2, "must be a list with one width a site. For a matrix, use coupling=")
    value = amplitudes(sites, real(value, refuse), refuse)
    refuse(value < 0, "must not be negative, but is")
    return np.sqrt(value) * np.eye(sites)[coupled]
