"""How to read a dataset: which dimensions are swept, and whether it holds what a stage needs."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from nmefld_xr.errors import InputError, warn
from nmefld_xr.schema._reserved import RESERVED
from nmefld_xr.schema.variables import MODE_DIMS, SCALES, SURFACES, VARIABLES

#: Values of a grid coordinate's ``boundary`` attribute. Leaving a closed grid is a failure, and
#: leaving an open one is an outcome. A periodic grid holds both ends of its period.
BOUNDARIES = ("closed", "open", "periodic", "mirror")
_REPEATING = ("periodic", "mirror")
#: The variables that are declared along each dimension.
_ALONG: dict[Hashable, list[str]] = {}
for _name, _variable in VARIABLES.items():
    for _dim in _variable.dims.split():
        _ALONG.setdefault(_dim, []).append(_name)


def _declared(dataset: xr.Dataset, name: Hashable) -> bool:
    """Whether a dimension or coordinate is the schema's.

    A word that is not reserved may also name a parameter. It is the schema's only under the
    schema's label, or beside a variable that is declared with it.
    """
    if name in RESERVED:
        return True
    variables = dataset.variables
    if name in VARIABLES and name in variables:
        label = variables[name].attrs.get("long_name")
        if label == VARIABLES[str(name)].long_name != name:
            return True
    return any(each in dataset.data_vars for each in _ALONG.get(name, ()))


def _length_unit(dataset: xr.Dataset) -> str:
    """The attribute, or where xarray has dropped it, the unit of the positions."""
    if "length_unit" in dataset.attrs:
        return str(dataset.attrs["length_unit"])
    for name, variable in dataset.variables.items():
        is_length = name in RESERVED and name in VARIABLES and VARIABLES[str(name)].units == "L"
        if is_length and variable.attrs.get("units") == "angstrom":
            return "angstrom"
    return "1"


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
            modes = tuple(str(mode) for mode in np.atleast_1d(dataset.variables["mode"].values))
        elif all(dim in dataset.coords and _declared(dataset, dim) for dim in ("atom", "axis")):
            modes = ()
        coordinates = dataset.coords
        labels = [name for name in dataset.variables if name in coordinates]  # its own loop is slow
        names = {*dataset.sizes, *labels}
        free = {name for name in names if name not in modes and not _declared(dataset, name)}
        sweep = {str(dim): size for dim, size in dataset.sizes.items() if dim in free}
        parameters = tuple(
            str(name)
            for name in labels
            if name in free and set(dataset.variables[name].dims) <= set(sweep)
        )
        return cls(modes, sweep, parameters, _length_unit(dataset))

    def available(self, outputs: Iterable[str]) -> list[str]:
        """The `outputs` whose names and dimensions no parameter or mode has taken."""
        taken, kept = {*self.modes, *self.sweep, *self.parameters} - RESERVED, []
        for name in outputs:
            if clash := taken & {name, *VARIABLES[name].dims.split()}:
                warn(f"{name} is left out. To get it, rename the parameter {clash.pop()!r}.")
            else:
                kept.append(name)
        return kept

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

    def grid(self, mode: str, values: Any, boundary: str) -> xr.Variable:
        """Label a mode's grid. One that repeats records its length, so that a cut shows."""
        grid = self.coordinate(mode, values)
        grid.attrs["boundary"] = boundary
        if boundary in _REPEATING:
            grid.attrs["period"] = float(np.ptp(values)) * (1 + (boundary == "mirror"))
        return grid

    def boundaries(self, dataset: xr.Dataset) -> tuple[str, ...]:
        """Each mode's boundary. What has been cut from a repeating grid is closed."""
        found = []
        for grid in (dataset[mode].variable for mode in self.modes):
            boundary = str(grid.attrs.get("boundary", "closed"))
            if boundary in _REPEATING and "period" in grid.attrs and grid.size:
                period = np.ptp(grid.values) * (1 + (boundary == "mirror"))
                boundary = boundary if np.isclose(period, grid.attrs["period"]) else "closed"
            found.append(boundary)
        return tuple(found)


def require(dataset: object, names: Iterable[str], expected: str) -> xr.Dataset:
    """Check that `dataset` holds the variables `names`, whole and in the internal units."""
    if not isinstance(dataset, xr.Dataset):
        raise InputError(f"Expected {expected}, not a {type(dataset).__name__}.")
    layout = Layout.of(dataset)
    for name in names:
        if name not in dataset.variables:
            raise InputError(f"Expected {expected}, but the dataset has no variable {name!r}.")
        declared, variable = VARIABLES[name], dataset.variables[name]
        for dim in declared.dimensions(layout.modes):
            if dim not in variable.dims:
                raise InputError(
                    f"{name} has lost its dimension {dim!r}. Select with a list or a slice."
                )
        for each in (name, *(str(dim) for dim in variable.dims if dim in dataset.coords)):
            if each not in layout.sweep and (each in VARIABLES or each in layout.modes):
                units = VARIABLES["x" if each in layout.modes else each].attrs(layout.length_unit)
                found = dataset.variables[each].attrs.get("units", units["units"])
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
