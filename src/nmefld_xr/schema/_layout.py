"""How to read a dataset: which dimensions are swept, and whether it holds what a stage needs."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from nmefld_xr.errors import InputError
from nmefld_xr.schema._forces import SCALES, SURFACES
from nmefld_xr.schema._registry import RESERVED, VARIABLES
from nmefld_xr.schema._variable import MODE_DIMS

#: Values of a grid coordinate's ``boundary`` attribute. Leaving a closed grid is a failure, and
#: leaving an open one is an outcome. A periodic grid holds both ends of its period.
BOUNDARIES = ("closed", "open", "periodic", "mirror")


@dataclass(frozen=True)
class Layout:
    """What a dataset's dimensions mean: its modes, its swept dimensions and its length unit."""

    modes: tuple[str, ...]
    sweep: Mapping[str, int]
    parameters: tuple[str, ...]
    length_unit: str

    @classmethod
    def of(cls, dataset: xr.Dataset) -> "Layout":
        """Read the layout. Whatever the schema does not name is swept, or is a parameter."""
        modes: tuple[str, ...] = ("x",)
        if "mode" in dataset.coords:
            modes = tuple(str(mode) for mode in np.atleast_1d(dataset["mode"].values))

        def free(name: Hashable) -> bool:
            return name not in RESERVED and name not in modes

        sweep = {str(dim): size for dim, size in dataset.sizes.items() if free(dim)}
        parameters = tuple(
            str(name)
            for name, coordinate in dataset.coords.items()
            if free(name) and set(coordinate.dims) <= set(sweep)
        )
        return cls(modes, sweep, parameters, str(dataset.attrs.get("length_unit", "1")))

    def label(self, name: str, data: Any, *, swept: bool = True) -> xr.Variable:
        """Label `data`, whose axes are the sweep (if `swept`) and then the declared axes."""
        declared = VARIABLES[name]
        axes = (*(self.sweep if swept else ()), *declared.axes(self.modes))
        variable = xr.Variable(axes, data, declared.attrs(self.length_unit))
        hidden = [axis for axis in axes if axis in MODE_DIMS and len(self.modes) == 1]
        return variable.squeeze(hidden) if hidden else variable

    def coordinate(self, name: str, values: Any) -> xr.Variable:
        """Label the values of a dimension, which may be a mode's grid."""
        if name in self.modes:
            attrs = VARIABLES["x"].attrs(self.length_unit) | {"long_name": f"position {name}"}
        else:
            attrs = VARIABLES[name].attrs(self.length_unit)
        return xr.Variable(name, values, attrs)

    def boundaries(self, dataset: xr.Dataset) -> tuple[str, ...]:
        """Each mode's boundary."""
        return tuple(str(dataset[mode].attrs.get("boundary", "closed")) for mode in self.modes)


def require(dataset: object, names: Iterable[str], expected: str) -> xr.Dataset:
    """Check that `dataset` holds the variables `names`, whole and in the internal units."""
    if not isinstance(dataset, xr.Dataset):
        raise InputError(f"Expected {expected}, not a {type(dataset).__name__}.")
    layout = Layout.of(dataset)
    for name in names:
        if name not in dataset.variables:
            raise InputError(f"Expected {expected}, but the dataset has no variable {name!r}.")
        declared, variable = VARIABLES[name], dataset[name]
        for dim in declared.dimensions(layout.modes):
            if dim not in variable.dims:
                raise InputError(
                    f"{name} has lost its dimension {dim!r}. Select with a list or a slice."
                )
        for each in (name, *(str(dim) for dim in variable.dims if dim in dataset.coords)):
            if each not in layout.sweep:
                units = VARIABLES["x" if each in layout.modes else each].attrs(layout.length_unit)
                found = dataset[each].attrs.get("units", units["units"])
                if found != units["units"]:
                    raise InputError(
                        f"{each} is in {found}, and must be in {units['units']}. "
                        "Convert units after the last stage."
                    )
    return dataset


def carried(dataset: xr.Dataset, also: Iterable[str] = ()) -> xr.Dataset:
    """What every stage hands on: parameters, grids, scales, surfaces and attributes."""
    names = [name for name in (*SCALES, *SURFACES, *also) if name in dataset.data_vars]
    return dataset[names].copy()
