"""What the figures share: splitting data into labelled curves, and finishing the axes."""

import itertools
import math
from collections.abc import Container, Hashable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nmefld_xr.errors import InputError
from nmefld_xr.schema import Array, Layout

_MOST_CURVES = 24
#: The number of colours that matplotlib tells apart.
COLOURS = 10

_SYMBOLS = {"delta": "Δ", "phi": "Φ", "omega": "ω", "mode_other": "with"}
_PRINTED = {"hbar": "ħ", "angstrom": "Å", "G0": "G₀", "**2": "²", "**3": "³", "*": " "}


def axes(ax: Axes | None) -> Axes:
    """`ax`, or the axes of a new pyplot figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot  # chooses a backend, which given axes do not need

    return pyplot.subplots(layout="constrained")[1]


def panels(rows: int = 1, columns: int = 1, **options: Any) -> tuple[Figure, list[Axes]]:
    """A figure for a file. pyplot does not know of it, so it needs no display."""
    figure = Figure((1.4 + 4.2 * columns, 1.2 + 2.6 * rows), dpi=110, layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False, **options).flat)


def chosen(
    data: object, names: Iterable[str], expected: str, also: Iterable[str] = ()
) -> xr.Dataset:
    """The variables `names`, which must be there, and those of `also` that are."""
    if not isinstance(data, xr.Dataset):
        raise InputError(f"Expected {expected}, not a {type(data).__name__}.")
    names = list(names)
    if missing := [name for name in names if name not in data]:
        raise InputError(f"Expected {expected}, but the dataset has no variable {missing[0]!r}.")
    return data[[*names, *(name for name in also if name in data)]]


def grid_axis(data: xr.Dataset) -> str:
    """The one dimension of the grid that is left."""
    modes = Layout.of(data).modes
    left = [mode for mode in modes if mode in data.dims]
    if len(left) != 1:
        raise InputError(f"Keep exactly one of {', '.join(modes)} as a dimension, using .sel.")
    return left[0]


def diagonal(data: xr.Dataset) -> xr.Dataset:
    """Tensors reduced to their diagonal, on ``mode``."""
    if "mode" not in data.dims or "mode_other" not in data.dims:
        return data
    return data.sel(mode_other=data["mode"]).drop_vars("mode_other")


def place(values: Mapping[Any, Any]) -> str:
    """Words such as ``Δ = 0.1, Φ = 0.4``."""
    words = []
    for name, each in values.items():
        value, symbol = np.asarray(each).item(), _SYMBOLS.get(str(name), str(name))
        if isinstance(value, str):
            words.append(value if name == "method" else f"{symbol} {value}")
        else:
            words.append(f"{symbol} = {value:g}".replace("-", "−"))
    return ", ".join(words)


def curves(data: xr.Dataset, *kept: Hashable) -> Iterator[tuple[str, xr.Dataset]]:
    """Compute `data`, and give each label and slice over the dimensions that are not `kept`."""
    if kept[0] not in data.dims:
        raise InputError(f"The data has no dimension {kept[0]!r} to plot against.")
    others = {dim: size for dim, size in data.sizes.items() if dim not in kept}
    if (count := math.prod(others.values())) > _MOST_CURVES:
        raise InputError(
            f"The dimensions {', '.join(map(str, others))} would give {count} curves. "
            f"Select at most {_MOST_CURVES} with .sel."
        )
    data = data.compute()
    for index in itertools.product(*map(range, others.values())):
        where = dict(zip(others, index, strict=True))
        yield place({dim: data[dim][i] for dim, i in where.items()}), data.isel(where)


def spaced(size: int, most: int) -> Array:
    """At most `most` evenly spaced indices below `size`, among them the last."""
    return np.linspace(size - 1, 0, min(size, most)).round().astype(int)[::-1]


def fewer(data: xr.Dataset, kept: Container[Any], most: int) -> tuple[xr.Dataset, str]:
    """At most so many points of the sweep besides the dimensions `kept`, and a note on the cut."""
    sweep, notes = Layout.of(data).sweep, []
    for dim in sorted((dim for dim in sweep if dim not in kept), key=sweep.__getitem__):
        if sweep[dim] > most:
            data = data.isel({dim: spaced(sweep[dim], most)})
            notes.append(f"{most} of {sweep[dim]} values of {dim}")
        most = max(most // sweep[dim], 1)
    return data, joined(*notes)


def joined(*labels: str) -> str:
    """One label from those of its parts that are not empty."""
    return ", ".join(filter(None, labels))


def title(array: xr.DataArray, name: str | None = None) -> str:
    """An axis label, with the unit of `array` unless it has none."""
    name = name or str(array.attrs.get("long_name", array.name))
    units = str(array.attrs.get("units", "1"))
    for plain, printed in _PRINTED.items():
        units = units.replace(plain, printed)
    return name if units == "1" else f"{name} [{units}]"


def finish(ax: Axes, horizontal: xr.DataArray, vertical: str) -> Axes:
    """Label the axes, and add a legend if any curve has a label."""
    ax.set(xlabel=title(horizontal), ylabel=vertical)
    if ax.get_yscale() == "linear":
        ax.ticklabel_format(axis="y", scilimits=(-2, 4), useMathText=True)
    if count := len(ax.get_legend_handles_labels()[1]):
        ax.legend(
            fontsize="small" if count < 7 else "x-small", ncols=1 + count // 11, edgecolor="none"
        )
    return ax


def zero_line(ax: Axes) -> None:
    """Mark where a quantity changes sign."""
    ax.axhline(0, color="0.7", linewidth=0.6, zorder=0)


def band(ax: Axes, curve: xr.Dataset, name: str, along: str, label: str) -> None:
    """Draw a mean within one standard error."""
    (line,) = ax.plot(curve[along], curve[name], linewidth=1, label=label)
    if f"{name}_error" in curve:
        low, high = (curve[name] + sign * curve[f"{name}_error"] for sign in (-1, 1))
        ax.fill_between(curve[along], low, high, color=line.get_color(), alpha=0.25, linewidth=0)


def mark(ax: Axes, x: Any, y: Any, meaning: str, **style: Any) -> None:
    """Mark points, and explain each kind of mark once in the legend."""
    if len(x):
        label = "" if meaning in ax.get_legend_handles_labels()[1] else meaning
        ax.plot(x, y, linestyle="none", label=label, **style)
