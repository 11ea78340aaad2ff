"""A picture of a file as it was understood, in its own units and on its own points."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nmefld_xr.plot.figures._curves import curves, diagonal, finish, panels, place, spaced, title

_MOST_CURVES, _MOST_PANELS, _MOST_DOTS = 6, 9, 60

_Panel = Callable[[Axes], object]


def _few(array: xr.DataArray, kept: Sequence[str], most: int) -> tuple[xr.DataArray, str]:
    """At most so many slices along the dimensions that are not `kept`, and what was fixed."""
    fixed: dict[object, xr.DataArray] = {}
    for dim in [dim for dim in array.dims[::-1] if dim not in kept]:
        count = min(array.sizes[dim], most)
        array = array.isel({dim: spaced(array.sizes[dim], count) if count > 1 else -1})
        fixed |= {dim: array[dim]} if count == 1 and dim in array.coords else {}
        most //= count
    return array, place(fixed)


def _lines(array: xr.DataArray, along: str, label: str, ax: Axes) -> None:
    array, fixed = _few(array, [along], _MOST_CURVES)
    if along in ("omega", "t"):  # a long tail would hide the rest
        size = abs(array).transpose(along, ...).values.reshape(array.sizes[along], -1).max(axis=1)
        array = array.isel({along: slice(np.flatnonzero(size >= size.max() / 200)[-1] + 2)})
    style = ".-" if array.sizes[along] <= _MOST_DOTS else "-"
    for name, curve in curves(array.to_dataset(name="values"), along):
        ax.plot(curve[along], curve["values"], style, label=name)
    finish(ax, array[along], label).set_title(fixed, fontsize="medium")


def _image(array: xr.DataArray, across: str, up: str, label: str, ax: Axes) -> None:
    array, fixed = _few(array, [across, up], 1)
    mesh = ax.pcolormesh(array[across], array[up], array.transpose(up, across), shading="nearest")
    ax.figure.colorbar(mesh, ax=ax, label=label)
    ax.set(xlabel=title(array[across]), ylabel=title(array[up]))
    ax.set_title(fixed, fontsize="medium")


def _panels(array: xr.DataArray, modes: Sequence[str]) -> Iterator[_Panel]:
    label = title(array, str(array.name))
    grid = [mode for mode in modes if array.sizes.get(mode, 0) > 1]
    memory = [dim for dim in ("omega", "t") if dim in array.dims]
    if "mode_other" in array.dims and not grid and not memory:
        yield partial(_image, array, "mode_other", "mode", label)
        return
    array = diagonal(array.to_dataset())[array.name]
    array = array.isel(lead=0) if array.sizes.get("lead") == 2 else array
    for dim in memory:
        yield partial(_lines, array.transpose(..., *grid), dim, label)
        first = array.isel({dim: [0]})
        array, label = first.squeeze(dim), f"{label}, {place({dim: first[dim]})}"
    if len(grid) > 1:
        yield partial(_image, array, grid[0], grid[1], label)
    elif grid:
        yield partial(_lines, array, grid[0], label)


def draw_source(data: xr.Dataset, modes: Sequence[str], heading: str) -> Figure | None:
    """Each table against position, and each kernel against frequency or time, if any varies."""
    drawn = [panel for array in data.values() for panel in _panels(array, modes)][:_MOST_PANELS]
    if not drawn:
        return None
    columns = len(drawn) if len(drawn) < 4 else 2 if len(drawn) == 4 else 3
    figure, row = panels(math.ceil(len(drawn) / columns), columns)
    for panel, ax in zip(drawn, row, strict=False):
        panel(ax)
    for ax in row[len(drawn) :]:
        ax.remove()
    figure.suptitle(heading.replace("$", r"\$"))
    return figure
