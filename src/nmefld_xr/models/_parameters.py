"""The names and values of a model's own parameters."""

import keyword
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from nmefld_xr import units
from nmefld_xr.errors import InputError
from nmefld_xr.models.entries import CONSTANTS
from nmefld_xr.schema import RESERVED


def check_name(name: object, role: str, taken: Sequence[str]) -> None:
    """Refuse a name that a formula could not use, or that a result already has."""
    if not isinstance(name, str) or not name.isidentifier() or keyword.iskeyword(name):
        raise InputError(f"{name!r} cannot name a {role}: use letters, digits and underscores.")
    if name in CONSTANTS or name in taken or (name in RESERVED and (name, role) != ("x", "mode")):
        raise InputError(f"{name!r} cannot name a {role}, because it already means something else.")


def coordinate(name: str, value: Any, length_unit: str) -> xr.Variable:
    """A parameter's coordinate. The unit in a string tells which kind of quantity it is."""
    attrs = {"long_name": name}
    kind = "energy"
    for each in np.ravel(np.array(value, dtype=object)):
        if isinstance(each, str) and (unit := units.split_quantity(each, name)[1]):
            try:
                kind = units.kind_of(unit) or kind
            except InputError as error:
                raise InputError(f"{name}: {error}") from None
            attrs["units"] = units.internal_unit(kind, length_unit)
    values = np.asarray(units.to_internal(value, kind, name=name, length_unit=length_unit))
    if values.ndim > 1 or values.size == 0:
        raise InputError(f"{name} must be a number or a flat list with at least one value.")
    if len(np.unique(values)) < values.size:
        raise InputError(f"{name} lists a value twice.")
    return xr.Variable((name,) * values.ndim, values + 0.0, attrs)
