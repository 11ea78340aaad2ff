"""Where trajectories end: at the user's stops, and at the ends of the grid."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from nmefld_xr.dynamics.tables import Lattice
from nmefld_xr.errors import InputError, check_choice
from nmefld_xr.schema import Array, FloatArray, Layout, Status
from nmefld_xr.units import to_internal

#: Beyond this many cells of a periodic grid, a position has lost its digits.
_FARTHEST = 2.0**40


def _pair(mode: str, given: Any, length_unit: str) -> tuple[float, float]:
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise InputError(f"stop for {mode} must be (low, high), either of which may be None.")
    low, high = (
        default if end is None else to_internal(end, "length", name="stop", length_unit=length_unit)
        for end, default in zip(given, (-np.inf, np.inf), strict=True)
    )
    if not low < high:
        raise InputError(f"stop for {mode} must be (low, high) with low < high, not {given!r}.")
    return low, high


@dataclass(frozen=True)
class Bounds:
    """For each mode the stops (low, high), the grid's ends, and its boundary."""

    stops: tuple[tuple[float, float], ...]
    ends: tuple[tuple[float, float], ...]
    boundaries: tuple[str, ...]

    @classmethod
    def of(cls, embedding: xr.Dataset, stop: Any) -> "Bounds":
        """Check the argument `stop` against the embedding's grid, if it has one."""
        layout = Layout.of(embedding)
        if stop is not None and not isinstance(stop, Mapping):
            if len(layout.modes) > 1:
                raise InputError(f"stop must name its mode: {{{layout.modes[-1]!r}: (low, high)}}.")
            stop = {layout.modes[0]: stop}
        given = {check_choice("mode in stop", m, layout.modes): p for m, p in (stop or {}).items()}
        stops, ends, boundaries = [], [], []
        for mode in layout.modes:
            stops.append(_pair(mode, given.get(mode, (None, None)), layout.length_unit))
            gridded = mode in embedding.dims
            boundaries.append(
                embedding[mode].attrs.get("boundary", "closed") if gridded else "closed"
            )
            limited = gridded and boundaries[-1] in ("closed", "open")
            low, high = embedding[mode].values[[0, -1]].tolist() if limited else (-np.inf, np.inf)
            ends.append((low, high))
            if any(np.isfinite(each) and not low <= each <= high for each in stops[-1]):
                raise InputError(
                    f"stop for {mode} lies outside the grid, which runs from {low:g} to {high:g}."
                )
        return cls(tuple(stops), tuple(ends), tuple(boundaries))

    @property
    def description(self) -> str:
        """The stops as JSON, one pair a mode."""
        return json.dumps([[x if np.isfinite(x) else None for x in pair] for pair in self.stops])

    def on(self, lattice: Lattice) -> dict[str, Array]:
        """The kernel's bounds, and the status that passing each gives."""
        extent = lattice.cells * lattice.spacing
        covered = np.stack([lattice.origin, lattice.origin + extent], axis=1)
        covered[lattice.periodic] = np.outer(lattice.spacing, [-_FARTHEST, _FARTHEST])[
            lattice.periodic
        ]
        ends = np.where(np.isfinite(self.ends), self.ends, covered)
        is_open = np.array([[boundary == "open"] for boundary in self.boundaries])
        failure = np.where(lattice.periodic, Status.OVERFLOWED, Status.LEFT_GRID)[:, None]
        outcome = [Status.STOPPED_BELOW, Status.STOPPED_ABOVE]
        status = np.where(np.isfinite(self.stops) | is_open, outcome, failure)
        low, high = np.where(np.isfinite(self.stops), self.stops, ends).T
        return {
            "low": low,
            "high": high,
            "low_status": status[:, 0],
            "high_status": status[:, 1],
            "reach": extent / 2,
        }

    def classify(self, lattice: Lattice, x: FloatArray) -> tuple[Array, Array]:
        """The status and the stopping mode of trajectories that start at `x`."""
        bounds = self.on(lattice)
        each = np.where(x < bounds["low"], bounds["low_status"], Status.COMPLETED)
        each = np.where(x > bounds["high"], bounds["high_status"], each)
        mode = np.argmax(each > 0, axis=1)
        status = each[np.arange(len(x)), mode]
        return status, np.where(status > 0, mode, -1)

    def check_start(self, modes: tuple[str, ...], x: FloatArray, name: str) -> None:
        """Refuse given positions, of shape (..., mode), at which a trajectory could not start."""
        for mode, values, *pairs in zip(
            modes, np.moveaxis(x, -1, 0), self.ends, self.stops, strict=True
        ):
            for what, (low, high) in zip(("grid", "stops"), pairs, strict=True):
                if (outside := values[(values < low) | (values > high)]).size:
                    raise InputError(
                        f"{name} has {mode} = {outside[0]:g}, outside the {what} "
                        f"from {low:g} to {high:g}."
                    )
