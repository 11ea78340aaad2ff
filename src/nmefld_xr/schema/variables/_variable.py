"""How a variable is declared."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
FloatArray = NDArray[np.float64]
ComplexArray = NDArray[np.complex128]

#: Dimensions that run over the modes. A dataset with one mode leaves them out.
MODE_DIMS = ("mode", "mode_other")


@dataclass(frozen=True)
class Variable:
    """A variable's dimensions (besides the swept ones), unit, label and type.

    In `dims`, separated by spaces, ``x`` stands for one grid dimension per mode. In `units`, which
    pint can parse, ``L`` stands for the dataset's length unit.
    """

    dims: str
    units: str
    long_name: str
    dtype: str = "float64"

    def axes(self, modes: tuple[str, ...]) -> tuple[str, ...]:
        """The axes that numerical code sees: those over the modes are always there."""
        stands_for = {"x": modes}
        if not modes and "trajectory" in self.dims:  # whole atoms, whose coordinates have two axes
            stands_for["mode"] = ("atom", "axis")
        return tuple(axis for dim in self.dims.split() for axis in stands_for.get(dim, [dim]))

    def dimensions(self, modes: tuple[str, ...]) -> tuple[str, ...]:
        """The dimensions that a dataset shows."""
        return tuple(dim for dim in self.axes(modes) if len(modes) > 1 or dim not in MODE_DIMS)

    def attrs(self, length_unit: str) -> dict[str, Any]:
        """The attributes from which xarray labels its plots."""
        if length_unit != "1":
            units = re.sub(r"\bL\b", length_unit, self.units)
        else:
            units = re.sub(r"[*/]L\b(\*\*\d)?", "", self.units)
            units = re.sub(r"^L\b(\*\*\d)?", "1", units)
        return {"units": units, "long_name": self.long_name}


def errors_of(estimates: Mapping[str, Variable]) -> dict[str, Variable]:
    """The standard error of each estimate, under its name and ``_error``."""
    return {
        f"{name}_error": replace(each, long_name=f"standard error of the {each.long_name}")
        for name, each in estimates.items()
    }
