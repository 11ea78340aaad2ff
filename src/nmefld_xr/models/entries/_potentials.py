"""Potentials and tables that a model can be built from."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from nmefld_xr import units
from nmefld_xr.errors import InputError
from nmefld_xr.models.entries._field import STEP
from nmefld_xr.models.entries._fingerprint import fingerprint
from nmefld_xr.models.entries._formula import parse
from nmefld_xr.models.entries._terms import Scope, Template, Term, Values, names_of, term, unitless
from nmefld_xr.schema import Array

#: Each shape's formula, and the kind of each of its arguments. All but the centre are positive.
_SHAPES = {
    "harmonic": ("mass * frequency**2 * (x - centre)**2 / 2", {"frequency": "energy"}),
    "morse": ("depth * expm1(-steepness * (x - centre))**2", {"depth": "energy"}),
    "double_well": (
        "barrier * ((2 * (x - centre) / separation)**2 - 1)**2",
        {"barrier": "energy", "separation": "length"},
    ),
}


def mass_key(mode: str) -> str:
    """Where a term finds the mass of a mode among its values. No parameter can have this name."""
    return f"mass of {mode}"


class Shape(Term):
    """A standard potential of one mode."""

    def __init__(self, kind: str, mode: str, arguments: dict[str, Term]) -> None:
        self.kind, self.mode, self.arguments = kind, mode, arguments
        self.names = tuple(sorted({mode, *names_of(arguments.values())}))

    def argument(self, name: str, values: Values) -> Array:
        value = self.arguments[name](values)
        if value.ndim > 1:
            raise InputError(f"{self.kind}: {name} is a list. To sweep it, name it in parameters=.")
        if np.iscomplexobj(value) or (name != "centre" and not (value > 0).all()):
            raise InputError(f"{self.kind}: {name} must be positive, not {value.min():g}.")
        return value

    def __call__(self, values: Values) -> Array:
        own = {name: self.argument(name, values) for name in self.arguments}
        own |= {"x": values[self.mode], "mass": values[mass_key(self.mode)]}
        return parse(_SHAPES[self.kind][0])[0](own)

    def describe(self) -> Any:
        arguments = {name: each.describe() for name, each in self.arguments.items()}
        return {"kind": self.kind, "mode": self.mode, **arguments}


@dataclass(frozen=True)
class _Potential(Template):
    kind: str
    mode: str | None
    arguments: dict[str, Any]

    @property
    def frequency(self) -> Any:
        """Ω as it was given, if the potential is harmonic."""
        return self.arguments.get("frequency")

    def bind(self, scope: Scope, label: str) -> Term:
        kinds = {"centre": "length"} | _SHAPES[self.kind][1]
        arguments = {
            name: term(entry, kinds.get(name), scope, f"{self.kind}: {name}")
            for name, entry in self.arguments.items()
        }
        return Shape(self.kind, scope.mode(self.mode, self.kind), arguments)


class Table(Term):
    """A cubic spline through values on a grid, which is never extrapolated."""

    def __init__(self, grid: dict[str, Array], values: Array, label: str) -> None:
        from nmefld_xr.core import Spline

        self.grid, self.label, self.names = grid, label, tuple(grid)
        self.digest = fingerprint((grid, values))
        self.knots, self.coefficients, _ = Spline(values, list(grid.values()), calm=True).tck

    def __call__(self, values: Values) -> Array:
        from scipy.interpolate import NdBSpline

        for mode, points in self.grid.items():
            # Finite differences, up to the second derivative, reach just beyond the ends.
            outside = abs(values[mode] - values[mode].clip(points[0], points[-1])) > 5 * STEP
            if outside.any():
                raise InputError(
                    f"{self.label} is tabulated for {mode} from {points[0]:g} to {points[-1]:g}, "
                    f"but is needed at {mode} = {values[mode][outside][0]:.4g}."
                )
        spline = NdBSpline(self.knots, self.coefficients, 3)
        return spline(np.stack([values[mode] for mode in self.grid], axis=-1))

    def describe(self) -> Any:
        return f"table({', '.join(self.names)}) #{self.digest}"


@dataclass(frozen=True)
class _Tabulated(Template):
    x: Any
    values: Array
    mode: str | None

    def bind(self, scope: Scope, label: str) -> Term:
        given = self.x if isinstance(self.x, Mapping) else {self.mode: self.x}
        grid = {}
        for key, entry in given.items():
            mode = scope.mode(key, f"The table in {label}")
            name = f"The grid of {mode} for the table in {label}"
            points = units.to_internal(entry, "length", name=name, length_unit=scope.length_unit)
            points = np.asarray(points)
            if points.ndim != 1 or len(points) < 4 or not np.isfinite(points).all():
                raise InputError(f"{name} must be a list of at least 4 finite numbers.")
            if (np.diff(points) <= 0).any():
                raise InputError(f"{name} must be sorted, without duplicates.")
            grid[mode] = points
        shape = tuple(map(len, grid.values()))
        if self.values.shape[: len(shape)] != shape:
            raise InputError(
                f"The table in {label} has the shape {self.values.shape}, but its grid has {shape}."
            )
        for index in np.argwhere(~np.isfinite(self.values))[:1]:
            where = ", ".join(f"{m} = {grid[m][i]:g}" for m, i in zip(grid, index, strict=False))
            raise InputError(f"The table in {label} has a gap, NaN or infinity at {where}.")
        return Table(grid, self.values, label)


def harmonic(frequency: Any, *, centre: Any = 0.0, mode: str | None = None) -> Template:
    """The potential ½ m Ω² (x − centre)², for a `Model`.

    Where length is dimensionless and the model states no mass, the mass is 1/Ω.

    Parameters
    ----------
    frequency, centre
        Ω and the minimum: numbers, strings with units, or formulas of the model's parameters.
    mode
        The mode that x stands for, if there are several.

    Examples
    --------
    >>> import nmefld_xr as nx
    >>> potential = nx.harmonic("30 meV")
    """
    return _Potential("harmonic", mode, {"frequency": frequency, "centre": centre})


def morse(depth: Any, steepness: Any, *, centre: Any = 0.0, mode: str | None = None) -> Template:
    """The potential depth · (1 − exp(−steepness · (x − centre)))², for a `Model`.

    Parameters
    ----------
    depth, steepness, centre
        Numbers, or formulas of the model's parameters. `steepness` is per unit of the model's
        length. The others may be strings with units.
    mode
        The mode that x stands for, if there are several.

    Examples
    --------
    >>> import nmefld_xr as nx
    >>> potential = nx.morse(3.52, 1.7361, centre=1.78)
    """
    return _Potential("morse", mode, {"depth": depth, "steepness": steepness, "centre": centre})


def double_well(
    barrier: Any, separation: Any, *, centre: Any = 0.0, mode: str | None = None
) -> Template:
    """The potential barrier · ((2 (x − centre) / separation)² − 1)², for a `Model`.

    Parameters
    ----------
    barrier, separation, centre
        The barrier's height, the distance between the two minima, and the barrier's position:
        numbers, strings with units, or formulas of the model's parameters.
    mode
        The mode that x stands for, if there are several.

    Examples
    --------
    >>> import nmefld_xr as nx
    >>> potential = nx.double_well("150 meV", 8.0)
    """
    arguments = {"barrier": barrier, "separation": separation, "centre": centre}
    return _Potential("double_well", mode, arguments)


def tabulated(x: Any, values: Any, *, mode: str | None = None) -> Template:
    """A cubic spline through a table, for the potential or any other entry of a `Model`.

    It is never extrapolated: the table's ends are the model's default limits. Rows high on a wall
    do not ring into the well.

    Parameters
    ----------
    x
        At least 4 increasing positions, or a mapping from several modes to such grids.
    values
        In eV (√eV for a coupling), with one axis for each grid. Further axes make it a matrix.
        A DataArray or a pint quantity is converted from the unit that it states.
    mode
        The mode that a single grid belongs to, if there are several.

    Examples
    --------
    >>> import nmefld_xr as nx
    >>> potential = nx.tabulated([-2, -1, 0, 1, 2], [0.4, 0.1, 0.0, 0.1, 0.4])
    """
    if isinstance(values, xr.DataArray) and isinstance(x, Mapping) and set(x) <= set(values.dims):
        values = values.transpose(*x, ...)
    values = unitless(values, "tabulated: values")
    try:
        masked: Any = np.ma.array(
            values, dtype=complex if np.iscomplexobj(values) else float, copy=True
        )
    except (TypeError, ValueError):
        raise InputError("tabulated: values must be a rectangular array of numbers.") from None
    return _Tabulated(x, masked.filled(np.nan), mode)
