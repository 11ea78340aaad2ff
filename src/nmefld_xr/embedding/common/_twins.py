"""Find which of the tables and scales that describe one potential has been edited. NumPy only.

The potential, the bare force and the scales each say where the well is and how stiff. Where one of
the three differs from the other two, that one is the edit, and the others follow it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline
from scipy.ndimage import maximum_filter1d, median_filter, minimum_filter
from scipy.optimize import minimize

from nmefld_xr.core import Spline, parity_of
from nmefld_xr.schema import Array, FloatArray

#: Relative differences between the two tables that count as an edit, and that do so even if
#: nothing tells which was edited. First-principles forces and energies differ by less than that.
_EDIT, _CONFLICT = 2e-3, 0.05
#: The scales are stale if their stiffness is this far from that of the tables.
_STIFFNESS = 0.01


@dataclass(frozen=True)
class Surface:
    """One sweep point's bare potential, its force as (*grid, mode), and the scales of its well."""

    grid: tuple[FloatArray, ...]
    boundaries: Sequence[str]
    potential: FloatArray
    force: FloatArray
    mass: FloatArray
    frequency: FloatArray
    centre: FloatArray

    def _spline(self) -> Spline:
        return Spline(self.potential, self.grid, self.boundaries, calm=True)

    def slope_force(self) -> FloatArray:
        """−∂U/∂x of the spline through the potential."""
        spline = self._spline()
        return np.stack([0.0 - spline.on(self.grid, m) for m in range(len(self.grid))], axis=-1)

    def _work(self, mode: int) -> FloatArray:
        """∫F dx along a mode from its first node, with that mode's axis first."""
        x, force = self.grid[mode], np.moveaxis(self.force[..., mode], mode, 0)
        return CubicSpline(x, force).antiderivative()(x)

    def integrated(self) -> FloatArray:
        """The potential of the force, along one mode after the other."""
        potential = np.zeros(self.force.shape[:-1])
        for mode in range(len(self.grid)):
            later = (slice(None),) * (mode + 1) + (slice(1),) * (len(self.grid) - mode - 1)
            potential -= np.moveaxis(self._work(mode), 0, mode)[later]
        return potential + (self.potential - potential)[self._node()]

    def _node(self) -> tuple[int, ...]:
        return tuple(int(abs(x - c).argmin()) for x, c in zip(self.grid, self.centre, strict=True))

    def mismatch(self) -> float:
        """How far the force's work is from the potential, beyond what the grid can explain."""
        node, worst = self._node(), 0.0
        height = abs(self.potential - self.potential[node]) + self.frequency.max()
        derived = abs(self.force - self.slope_force())
        for mode, x in enumerate(self.grid):
            force, gap, potential, scale = (
                np.moveaxis(each, mode, 0)
                for each in (self.force[..., mode], derived[..., mode], self.potential, height)
            )
            work = self._work(mode)
            coarse = cumulative_trapezoid(force, x, axis=0, initial=0)
            allowed = 3 * maximum_filter1d(abs(np.diff(work - coarse, axis=0)), 5, axis=0)
            excess = np.diff(potential + work, axis=0)
            widths = np.diff(x).reshape(-1, *[1] * (force.ndim - 1))
            # Noise makes the excess rough everywhere, and an edit only at its edges.
            rough = abs(np.diff(excess / widths, 2, axis=0))
            rough = np.concatenate([rough[:1], rough, rough[-1:]])
            allowed += 3 * widths * median_filter(rough, 11, axes=0)
            # Nor need a rough potential be the integral of its own spline's slopes.
            most = np.minimum(abs(excess) - allowed, 3 * (gap[1:] + gap[:-1]) * widths)
            drift = np.cumsum(np.sign(excess) * most.clip(min=0), axis=0)
            drift = np.concatenate([0 * drift[:1], drift])
            barrier = np.concatenate(
                [
                    np.maximum.accumulate(scale[node[mode] :: -1])[:0:-1],
                    np.maximum.accumulate(scale[node[mode] :]),
                ]
            )
            worst = max(worst, float((abs(drift - drift[node[mode]]) / barrier).max()))
        return worst

    def holds_centre(self) -> bool:
        return all(x[0] <= c <= x[-1] for x, c in zip(self.grid, self.centre, strict=True))

    def shape(self, at: FloatArray) -> FloatArray:
        """The slope and the curvature along each mode, as (potential or force, order, mode)."""
        modes = len(self.grid)
        spline = self._spline()
        force = Spline(self.force, self.grid, self.boundaries, parity_of("bare_force", modes))
        shape = np.empty((2, 2, modes))
        for mode, x in enumerate(self.grid):
            step = 1e-4 * np.diff(x).min() * (np.arange(modes) == mode)
            low, high = spline(np.array([at - step, at + step]), mode)
            shape[0, :, mode] = (low + high) / 2, (high - low) / (2 * step[mode])
            shape[1, :, mode] = -force(at)[mode], -force(at, mode)[mode]
        return shape

    def distances(self) -> FloatArray:
        """How far the well of the potential, and that of the force, are from that of the scales."""
        slope, curvature = np.moveaxis(self.shape(self.centre), 1, 0)
        stiffness, length = self.mass * self.frequency**2, (self.mass * self.frequency) ** -0.5
        return (abs(slope) / (stiffness * length) + abs(curvature / stiffness - 1)).max(axis=1)

    def lowest_well(self) -> FloatArray | None:
        """The deepest minimum that the grid holds."""
        well = self.potential == minimum_filter(self.potential, 3, mode="nearest")
        well &= self.potential < self.potential.max()
        for mode, boundary in enumerate(self.boundaries):
            if boundary in ("closed", "open"):
                np.moveaxis(well, mode, 0)[[0, -1]] = False
        if not well.any():
            return None
        node = np.unravel_index(np.where(well, self.potential, np.inf).argmin(), well.shape)
        near = [x[max(i - 1, 0) : i + 2] for x, i in zip(self.grid, node, strict=True)]
        start = np.array([x[i] for x, i in zip(self.grid, node, strict=True)])
        spline = self._spline()
        found = minimize(
            lambda x: (spline(x), np.array([spline(x, mode) for mode in range(len(x))])),
            start,
            jac=True,
            bounds=[(x[0], x[-1]) for x in near],
            tol=1e-14,
        )
        return found.x.round(8) + 0.0


def is_cut(potential: FloatArray, mode: int) -> bool:
    """Whether the potential shows that a periodic grid does not repeat at its ends."""
    jump = np.diff(np.take(potential, [0, -1], axis=mode), axis=mode)
    return bool(abs(jump).max() > 0.01 * np.ptp(potential))


def agreed(surface: Surface, regridded: bool) -> tuple[Surface, bool]:
    """The surface in which the other table follows the edited one, and whether that is a guess.

    Once the grid's values have been replaced, the scales vouch for neither table.
    """
    if (mismatch := surface.mismatch()) <= _EDIT:
        return surface, False
    if regridded:
        return conservative(surface) or surface, True
    of_potential, of_force = surface.distances() if surface.holds_centre() else (np.nan, np.nan)
    if of_potential > 10 * of_force + _EDIT and of_force < _CONFLICT:
        return replace(surface, force=surface.slope_force()), False
    if of_force > 10 * of_potential + _EDIT and of_potential < _CONFLICT:
        return conservative(surface) or surface, False
    # An edit away from the well shows in no scale. It is seldom what has made a table harmonic.
    offset = np.stack(np.meshgrid(*surface.grid, indexing="ij"), axis=-1) - surface.centre
    harmonic = -surface.mass * surface.frequency**2 * offset
    if np.allclose(surface.force, harmonic, rtol=1e-4, atol=1e-8 * abs(harmonic).max()):
        return replace(surface, force=surface.slope_force()), True
    return (conservative(surface) or surface, True) if mismatch > _CONFLICT else (surface, False)


def conservative(surface: Surface) -> Surface | None:
    """The surface with the potential of its force, if that has one."""
    surface = replace(surface, potential=surface.integrated())
    return None if len(surface.grid) > 1 and surface.mismatch() > _CONFLICT else surface


def _resolved(shape: FloatArray) -> Array:
    """The modes along which both tables show the same well."""
    return (shape[:, 1] > 0).all(axis=0) & (np.ptp(shape[:, 1], axis=0) < 0.1 * shape[0, 1])


def rescaled(surface: Surface, edited: bool) -> Surface:
    """The surface with the minimum and the frequencies that its tables and masses give.

    A mode without a well has a frequency that only sets a scale, and keeps it. Unless a table is
    known to be `edited`, so does any scale that the grid is too coarse to dispute.
    """
    if not surface.holds_centre():
        return surface
    grid, centre = surface.grid, surface.centre
    shape, node = surface.shape(centre), surface._node()
    cell = np.array(
        [np.diff(x[max(i - 1, 0) : i + 2]).max() for x, i in zip(grid, node, strict=True)]
    )
    inside = all(0 < i < len(x) - 1 for x, i in zip(grid, node, strict=True))
    # In a table from a file, a minimum is known to one cell unless its neighbours bracket it.
    sharp = inside and len(grid) == 1
    sharp = sharp and surface.force[node[0] - 1, 0] > 0 > surface.force[node[0] + 1, 0]
    slack = cell * (1e-6 if edited else 0.01 if sharp else 1)
    pulled = abs(shape[:, 0]).min(axis=0) - 3 * np.ptp(shape[:, 0], axis=0)
    if np.any(pulled > slack * shape[:, 1].min(axis=0)) and (edited or inside):
        lowest = surface.lowest_well()
        if lowest is not None and np.any(abs(lowest - centre) > slack):
            centre, shape, edited = lowest, surface.shape(lowest), True
    curvatures = shape[:, 1]
    if len(grid) > 1 and not edited:
        nearest = surface.shape(np.array([x[i] for x, i in zip(grid, node, strict=True)]))
        curvatures = np.concatenate([curvatures, nearest[:, 1]])
    stiffness = surface.mass * surface.frequency**2
    off = abs(curvatures - stiffness).min(axis=0) - 3 * np.ptp(curvatures, axis=0)
    with np.errstate(invalid="ignore"):
        frequency = np.sqrt(shape[1, 1] / surface.mass)
        still = abs(shape[1, 0]) < shape[1, 1] * cell
        stale = (
            (off > (_EDIT if edited else _STIFFNESS) * stiffness)
            & still
            & (frequency > 0.02 * surface.frequency)
        )
    return replace(
        surface,
        centre=centre,
        frequency=np.where(stale & _resolved(shape), frequency, surface.frequency),
    )
