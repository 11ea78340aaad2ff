"""Attributes as strict JSON holds them."""

import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from nmefld_xr.errors import InputError

#: The store's own attributes begin with this. `load` takes them off the dataset.
PREFIX = "nmefld_"

#: JSON has no infinity and no NaN. They are spelled as in zarr's fill values, and this attribute
#: lists the others that are to be read so.
_SPELLED = "nmefld_nonfinite"
_WORDS = {"inf": "Infinity", "-inf": "-Infinity", "nan": "NaN"}


def _spelled(value: Any) -> Any:
    if isinstance(value, list):
        return [_spelled(each) for each in value]
    return _WORDS[str(value)] if isinstance(value, float) and not math.isfinite(value) else value


def _number(value: Any) -> Any:
    if isinstance(value, list):
        return [_number(each) for each in value]
    return float(value) if value in _WORDS.values() else value


def to_json(attrs: Mapping[str, Any]) -> dict[str, Any]:
    spelled = {key: _spelled(value) for key, value in attrs.items()}
    changed = [key for key, value in attrs.items() if spelled[key] != value]
    return spelled | ({_SPELLED: changed} if changed else {})


def from_json(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    keys = attrs.get(_SPELLED, ())
    return {k: _number(v) if k in keys else v for k, v in attrs.items() if k != _SPELLED}


def plain_attributes(attrs: Mapping[Hashable, Any], owner: str) -> dict[str, Any]:
    """`attrs` as values that both JSON and netCDF hold unchanged."""
    plain = {}
    for key, value in from_json(attrs).items():
        if isinstance(value, np.ndarray | np.generic):
            value = value.tolist()
        items = list(value) if isinstance(value, list | tuple) else [value]
        items = [item.item() if isinstance(item, np.generic) else item for item in items]
        text = all(isinstance(item, str) for item in items)
        if not (text or all(isinstance(item, int | float) for item in items)):
            raise InputError(
                f"The attribute {key!r} of {owner} is {value!r}. A store holds text, numbers and "
                "lists of either."
            )
        plain[str(key)] = items if isinstance(value, list | tuple) else value
    return plain


def without_bookkeeping(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """The attributes that belong to the data."""
    return {k: v for k, v in attrs.items() if not k.startswith(PREFIX) and k != "coordinates"}
