"""Where the bare potential has its minimum."""

import numpy as np

from nmefld_xr.errors import InputError
from nmefld_xr.models.entries import STEP, Field
from nmefld_xr.schema import FloatArray

#: For each mode (low, high), or None where the model states no range.
Limits = tuple[tuple[float, float] | None, ...]

_OUTWARD = 2.0 ** np.arange(-5, 10, 0.0625)


def along(centre: FloatArray, mode: int, points: FloatArray) -> FloatArray:
    """Positions (point, mode) on the line through `centre` along one mode."""
    line = np.tile(centre, (len(points), 1))
    line[:, mode] = points
    return line


def scan(potential: Field, line: FloatArray) -> FloatArray:
    """The potential on a line that may leave its domain. It is infinite where it has no value."""
    try:
        return potential(line)
    except InputError:
        if len(line) == 1:
            return np.array([np.inf])
        return np.concatenate([scan(potential, half) for half in np.array_split(line, 2)])


def _lowest_on_line(
    potential: Field, centre: FloatArray, mode: int, limits: tuple[float, float] | None
) -> tuple[float, bool]:
    """The lowest local minimum along one mode (and True), or else the lowest point."""
    points = np.linspace(*limits, 257) if limits else np.r_[-_OUTWARD[::-1], 0.0, _OUTWARD]
    values = scan(potential, along(centre, mode, points))
    if np.isinf(values).all():
        potential(along(centre, mode, points))
    noise = 1e-12 * abs(values[1:-1])
    with np.errstate(invalid="ignore"):
        lower, upper = values[:-2] - values[1:-1], values[2:] - values[1:-1]
        dips = (np.minimum(lower, upper) >= 0) & (np.maximum(lower, upper) > noise)
        dips &= np.isfinite(lower + upper) & (np.minimum(lower, upper) > -noise)
        # The foot of a plateau is no minimum: both sides must rise somewhere.
        finite = np.where(np.isfinite(values), values, -np.inf)
        rims = np.maximum.accumulate(finite), np.maximum.accumulate(finite[::-1])[::-1]
        dips &= np.minimum(*rims)[1:-1] > values[1:-1] + 1e-9
    if not dips.any():
        near = abs(points - centre[mode]) <= (np.inf if limits else 16)
        return points[np.argmin(np.where(near, values, np.inf))], False
    return points[1 + np.argmin(np.where(dips, values[1:-1], np.inf))], True


def curvature(potential: Field, x: FloatArray) -> FloatArray:
    """The Hessian (..., mode, mode)."""
    return Field(potential.gradient).gradient(x)


def lowest_point(potential: Field, limits: Limits) -> FloatArray:
    """The lowest minimum. A mode without one takes the lowest point of its range."""
    centre = np.array([np.mean(pair) if pair else 0.0 for pair in limits])
    bound = np.zeros(len(limits), dtype=bool)
    for _ in range(1 if len(limits) == 1 else 3):
        for mode, pair in enumerate(limits):
            centre[mode], bound[mode] = _lowest_on_line(potential, centre, mode, pair)
    for _ in range(30 if bound.any() else 0):
        hessian = curvature(potential, centre)[np.ix_(bound, bound)]
        if np.linalg.eigvalsh(hessian)[0] <= 0:
            break
        trial = centre.copy()
        trial[bound] -= np.linalg.solve(hessian, potential.gradient(centre)[bound])
        before, after = scan(potential, np.array([centre, trial]))
        if after > before + 1e-12 or abs(trial - centre).max() < 1e-6 * STEP:
            break
        centre = trial
    return centre.round(8) + 0.0
