"""Where trajectories are expected to go, judged from one sweep point's forces. NumPy only.

A fit that cannot serve the whole grid serves these places, and warns about no others. The estimate
is rough, so errors are recorded everywhere, and results are judged where trajectories did go.
"""

from dataclasses import dataclass

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.ndimage import minimum_filter

from nmefld_xr.core import Grid, Point
from nmefld_xr.electronic.survey import Motion, merged, motions_in_wells
from nmefld_xr.schema import Array, FloatArray

REACH_INPUTS = (
    "omega",
    "friction_spectrum",
    "noise_spectrum",
    "potential",
    "bare_force",
    "adiabatic_force",
    "mode_mass",
    "mode_frequency",
)
#: An error counts this much at the end of the far tail.
_FAINTEST = 0.02
#: Several modes heat one another, which no line along one of them shows.
_MUTUAL_HEATING = 1.7


def mean_potential(grid: Grid, potential: FloatArray, force: FloatArray) -> FloatArray:
    """The bare potential less the work of the electrons' force, along the axes from a corner."""
    for mode, x in enumerate(grid):
        along = force[..., mode]
        for later in range(mode + 1, len(grid)):
            along = along.take([0], axis=later)
        potential = potential - cumulative_trapezoid(along, x, axis=mode, initial=0)
    return potential


def _wells(point: Point) -> Array:
    """The grid indices (well, mode) of the mean force's minima, the deepest first."""
    potential = mean_potential(point.grid, point["potential"], point["adiabatic_force"])
    lowest = potential == minimum_filter(potential, size=3, mode="nearest")
    order = np.argsort(potential[lowest], kind="stable")
    return np.argwhere(lowest)[order[:8]]


def _motions(point: Point, well: Array, mode: int, closed: bool) -> list[Motion]:
    """The motion in each well on the line along `mode` through a well."""
    line = (*well[:mode], slice(None), *well[mode + 1 :])
    x, frequency = point.grid[mode], float(point["mode_frequency"][mode])
    column = abs(point["omega"] - frequency).argmin()
    return motions_in_wells(
        x,
        point["bare_force"][line][:, mode] + point["adiabatic_force"][line][:, mode],
        *(point[f"{a}_spectrum"][line][:, column, mode, mode] for a in ("friction", "noise")),
        mass=float(point["mode_mass"][mode]),
        frequency=frequency,
        start=x[well[mode]],
        closed=closed,
    )


def _connected(motions: list[Motion]) -> list[Motion]:
    """Join the wells that are connected at four times the energy of their tails."""
    first, *others = sorted(motions, key=lambda each: each.span)
    groups, end = [[first]], first.span[1] + np.ptp(first.span) / 2
    for each in others:
        if each.span[0] - np.ptp(each.span) / 2 > end:
            groups.append([])
        groups[-1].append(each)
        end = max(end, each.span[1] + np.ptp(each.span) / 2)
    return [merged(group) for group in groups]


def _profile(x: FloatArray, found: Motion, stretch: float) -> FloatArray:
    middle = np.mean(found.core)
    core, span = (middle + stretch * (np.array(each) - middle) for each in (found.core, found.span))
    if not found.closed:  # a beam may have any energy
        span = x[[0, -1]]
    # The nodes just outside still shape the spline within.
    low, high = (np.searchsorted(x, span) + np.array([-2, 1])).clip(0, len(x) - 1)
    knots = [min(x[low], core[0]), *core, max(x[high], core[1])]
    importance = _FAINTEST ** np.interp(x, np.add(knots, [-1e-9, 0, 0, 1e-9]), [1, 0, 0, 1])
    return importance * ((x >= x[low]) & (x <= x[high]))


def _importance(point: Point, wells: Array, mode: int, boundary: str) -> FloatArray:
    x, frequency = point.grid[mode], point["mode_frequency"][mode]
    if boundary not in ("closed", "open") or len(x) < 8 or not 0 < frequency < np.inf:
        return np.ones(len(x))
    found = [each for well in wells for each in _motions(point, well, mode, boundary == "closed")]
    stretch = _MUTUAL_HEATING if len(point.grid) > 1 else 1.0
    return np.max([_profile(x, each, stretch) for each in _connected(found)], axis=0)


@dataclass(frozen=True)
class Reach:
    """Flat arrays over the nodes of a grid, and the `box` of the grid that holds all that count."""

    #: How much an error counts: 1 where trajectories dwell, and 0 where none is expected.
    importance: FloatArray
    #: The nearest well, and the distance from it in oscillator lengths.
    basin: Array
    distance: FloatArray
    #: The grid indices (well, mode) of the wells.
    wells: Array
    box: tuple[slice, ...]

    @classmethod
    def of(cls, point: Point, boundaries: tuple[str, ...]) -> "Reach":
        """The estimate from the `REACH_INPUTS`."""
        wells, importance, box = _wells(point), np.ones(()), []
        squares: Array = np.zeros(len(wells))
        for mode, (x, boundary) in enumerate(zip(point.grid, boundaries, strict=True)):
            along = _importance(point, wells, mode, boundary)
            importance = np.multiply.outer(importance, along)
            first, last = np.flatnonzero(along)[[0, -1]]
            box.append(slice(first, last + 1))
            stiffness = np.nan_to_num(point["mode_mass"][mode] * point["mode_frequency"][mode])
            squares = squares[..., None, :] + stiffness * (x[:, None] - x[wells[:, mode]]) ** 2
        squares = squares.reshape(-1, len(wells))
        distance = np.sqrt(squares.min(axis=1).clip(0))
        return cls(importance.ravel(), squares.argmin(axis=1), distance, wells, tuple(box))

    def on_the_way(self, sizes: FloatArray) -> FloatArray:
        """The largest of `sizes` (node, ...) over the places that an orbit to each node passes.

        Those are the ones nearer to its well, and all within 1.5 oscillator lengths of it.
        """
        result = np.empty_like(sizes)
        for well in np.unique(self.basin):
            nodes = np.flatnonzero(self.basin == well)
            nodes = nodes[np.argsort(self.distance[nodes], kind="stable")]
            distance = self.distance[nodes]
            last = np.searchsorted(distance, np.maximum(distance * (1 + 1e-9), 1.5), side="right")
            result[nodes] = np.maximum.accumulate(sizes[nodes])[last - 1]
        return result
