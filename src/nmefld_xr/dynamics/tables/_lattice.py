"""The even lattice on which the integrator interpolates, and how fine it must be."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from nmefld_xr.core import Spline
from nmefld_xr.dynamics.tables._mean_force import MeanForce
from nmefld_xr.schema import Array, FloatArray

#: The lattice is refined until straight lines miss no variable by more than this share of its
#: largest value. A coarse table stays in the processor's cache.
_TOLERANCE = 3e-4
#: Refinement ends at these sizes. The lattice is never coarser than the grid's own mean spacing.
_MOST_CELLS, _MOST_NUMBERS = 2**14, 2**22


@dataclass(frozen=True)
class Lattice:
    """Evenly spaced nodes. Each array has one entry a mode."""

    origin: FloatArray
    spacing: FloatArray
    cells: Array
    periodic: Array

    @classmethod
    def through(cls, nodes: Sequence[FloatArray], periodic: Array) -> "Lattice":
        return cls(
            np.array([x[0] for x in nodes]),
            np.array([(x[-1] - x[0]) / (len(x) - 1) for x in nodes]),
            np.array([len(x) - 1 for x in nodes]),
            periodic,
        )

    @property
    def strides(self) -> Array:
        """The rows from one node to the next along each mode, in a table that holds all nodes."""
        return np.cumprod([1, *(self.cells[:0:-1] + 1)])[::-1]

    def axes(self) -> dict[str, Array]:
        """Its part of the kernel's `AXES`."""
        return {
            "origin": self.origin,
            "inverse_spacing": 1 / self.spacing,
            "cells": self.cells,
            "inverse_period": self.periodic / self.cells,
        }

    def blend(self, x: FloatArray, rows_at: Callable[[Array], Array]) -> FloatArray:
        """Multilinear interpolation to `x` of the rows at node indices of shape (n, mode)."""
        place = (x - self.origin) / self.spacing
        place = np.clip(np.where(self.periodic, place % self.cells, place), 0, self.cells)
        cell = np.minimum(place.astype(int), self.cells - 1)
        total: FloatArray = np.zeros((len(x), 1))
        for corner in product((0, 1), repeat=len(self.cells)):
            weight = np.where(corner, place - cell, 1 - (place - cell)).prod(axis=1)
            total = total + weight[:, None] * rows_at(cell + corner)
        return total


def even_nodes(grid: Sequence[FloatArray], cells: Array, copies: Array) -> list[FloatArray]:
    """The nodes along each mode, over so many `copies` of the grid."""
    return [
        np.linspace(x[0], x[0] + (x[-1] - x[0]) * count, n * count + 1)
        for x, n, count in zip(grid, cells, copies, strict=True)
    ]


def refined_cells(
    splines: Mapping[str, Spline | MeanForce], grid: Sequence[FloatArray], width: int
) -> Array:
    """The number of cells along each mode."""
    least = np.array([len(x) - 1 for x in grid])
    wanted = least.astype(float)
    for mode, x in enumerate(grid):
        probe = np.interp(np.arange(0, len(x) - 0.9, 0.5), np.arange(len(x)), x)
        mesh = [probe if other == mode else each for other, each in enumerate(grid)]
        for name, spline in splines.items():
            values = np.moveaxis(spline.on(mesh), mode, 0).reshape(len(probe), -1)
            # The force gains a quadratic term, so its error is of the third order.
            order, share = (3, 1 / 60) if name == "force" else (2, 1 / 8)
            derivative: Any = values
            for _ in range(order):
                derivative = np.gradient(derivative, probe, axis=0)
            error = share * np.abs(derivative).max() / max(np.abs(values).max(), 1e-300)
            tolerance = _TOLERANCE / 100 if name == "force" else _TOLERANCE
            wanted[mode] = max(wanted[mode], (x[-1] - x[0]) * (error / tolerance) ** (1 / order))
    wanted = np.minimum(wanted, _MOST_CELLS)
    wanted *= min(1.0, _MOST_NUMBERS / (width * wanted.prod())) ** (1 / len(grid))
    return np.maximum(np.maximum(np.ceil(wanted).astype(int), least), 4)


def curvature_of(force: FloatArray, periodic: Array) -> FloatArray:
    """The factors of t(1 − t) that make the interpolation along each mode quadratic."""
    terms = []
    for mode, wraps in enumerate(periodic):
        values = np.moveaxis(force, mode, 0)
        inner = -np.diff(values, 2, axis=0) / 2
        ends = [2 * inner[0] - inner[1], 2 * inner[-1] - inner[-2]]
        if wraps:
            ends = [values[0] - (values[1] + values[-2]) / 2] * 2
        terms.append(np.moveaxis(np.concatenate([ends[0][None], inner, ends[1][None]]), 0, mode))
    return np.stack(terms, axis=-1)
