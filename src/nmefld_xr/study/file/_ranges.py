"""``{start, stop, points}`` in a study file, as a grid or as the values of a sweep."""

from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from nmefld_xr.errors import InputError
from nmefld_xr.study.file._table import Count, Table
from nmefld_xr.units import factor, split_quantity, to_internal


class Range(Table):
    """Evenly spaced values, both ends included."""

    title = "a range"
    start: Any
    stop: Any
    points: Annotated[Count, Field(ge=2, le=10**6)]


def grid(value: Any, kind: str, name: str, length_unit: str) -> Any:
    """A list as it is, and a range as `numpy.linspace` gives it, also for each of some modes."""
    if not isinstance(value, Mapping):
        return value
    if all(isinstance(each, Mapping | list) for each in value.values()):
        return {mode: grid(each, kind, name, length_unit) for mode, each in value.items()}
    even = Range.read(value, name)
    ends = to_internal([even.start, even.stop], kind, name=name, length_unit=length_unit)
    return np.linspace(ends[0], ends[1], even.points)


def _end(value: Any, name: str) -> tuple[float, str]:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise InputError(f"{name} must be a number, or a string with a unit, not {value!r}.")
    number, unit = split_quantity(str(value), name)
    if not np.isfinite(number):
        raise InputError(f"{name} must be finite.")
    return number, unit


def sweep(table: Mapping[str, Any], name: str) -> list[Any]:
    """The values of a range, as one would have typed them.

    A parameter's value enters its random seed, so the 0.3 of a range must be the 0.3 of a list.
    """
    even = Range.read(table, name)
    start, first = _end(even.start, f"{name}.start")
    stop, unit = _end(even.stop, f"{name}.stop")
    if (start and not first and unit) or (stop and first and not unit):
        raise InputError(f"{name}: give a unit at both ends of the range, or at neither.")
    if first and unit:
        if (scale := factor(first, unit)) is None:
            raise InputError(f"{name} cannot run from {first} to {unit}.")
        start *= scale
    digits = 12 - int(np.ceil(np.log10(max(abs(start), abs(stop)) or 1)))
    values = [round(each, digits) + 0.0 for each in np.linspace(start, stop, even.points).tolist()]
    return [f"{value!r} {unit or first}" for value in values] if unit or first else values


def with_sweeps(value: Any, name: str) -> Any:
    """`value`, with a list in place of every range within it."""
    if not isinstance(value, Mapping):
        return value
    # Two of the three keys are enough, so that a slip in the third is named.
    is_range = len({str(key).lower() for key in value} & Range.model_fields.keys()) >= 2
    if is_range and not name.lower().endswith("model.parameters"):
        return sweep(value, name)
    return {key: with_sweeps(each, f"{name}.{key}") for key, each in value.items()}
