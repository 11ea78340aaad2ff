"""``{start, stop, points}`` in a study file, wherever a list of values may stand."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from nmefld_xr.errors import InputError, check_count, suggestion
from nmefld_xr.units import factor, split_quantity

_KEYS = ("start", "stop", "points")
_MOST_POINTS = 10**6


def is_range(value: Any) -> bool:
    """Two of the three keys are enough, so that a slip in the third is named."""
    return isinstance(value, Mapping) and len({str(k).lower() for k in value} & {*_KEYS}) >= 2


def _end(value: Any, name: str) -> tuple[float, str]:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise InputError(f"{name} must be a number, or a string with a unit, not {value!r}.")
    number, unit = split_quantity(str(value), name)
    if not np.isfinite(number):
        raise InputError(f"{name} must be finite.")
    return number, unit


def spell_out(table: Mapping[str, Any], name: str) -> list[Any]:
    """Evenly spaced values, both ends included, as one would have typed them."""
    given = {str(key).lower(): value for key, value in table.items()}
    for key in given.keys() - {*_KEYS}:
        raise InputError(f"Unknown key {key!r} in the range {name}. {suggestion(key, _KEYS)}")
    for key in {*_KEYS} - given.keys():
        raise InputError(f"{name}.{key} is missing.")
    points = check_count(f"{name}.points", given["points"], 2)
    if points > _MOST_POINTS:
        raise InputError(f"{name}.points is {points}, and at most {_MOST_POINTS} are allowed.")
    (start, first), (stop, unit) = (_end(given[key], f"{name}.{key}") for key in _KEYS[:2])
    if (start and not first and unit) or (stop and first and not unit):
        raise InputError(f"{name}: give a unit at both ends of the range, or at neither.")
    if first and unit:
        if (scale := factor(first, unit)) is None:
            raise InputError(f"{name} cannot run from {first} to {unit}.")
        start *= scale
    # Rounded, so that the 0.3 of a range is the 0.3 of a list, and a refined range extends a store.
    digits = 12 - int(np.ceil(np.log10(max(abs(start), abs(stop)) or 1)))
    values = [round(value, digits) + 0.0 for value in np.linspace(start, stop, points).tolist()]
    return [f"{value!r} {unit or first}" for value in values] if unit or first else values


def with_ranges(value: Any, name: str) -> Any:
    """`value`, with a list in place of every range within it."""
    if is_range(value) and not name.lower().endswith("model.parameters"):
        return spell_out(value, name)
    if isinstance(value, Mapping):
        return {key: with_ranges(each, f"{name}.{key}") for key, each in value.items()}
    return value
