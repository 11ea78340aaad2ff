"""Where a cubic spline rings, and slopes that stop it. NumPy only.

A spline's error at one node passes to the next, reduced by 2 + √3. Rows that grow faster than that,
as on a wall or beside a peak of one point, therefore spoil places whose own rows are smooth. Such a
place is known by a slope that its own rows rule out. Tables have the shape (node, line).
"""

import numpy as np
from scipy.linalg import solve_banded
from scipy.ndimage import maximum_filter1d

from nmefld_xr.schema import Array, FloatArray

_WINDOW = 6  # the fewest nodes that give a cubic and two estimates of its error
_IMAGES = 16  # nodes beyond a repeating end; their influence falls below 10⁻⁹
_MARGIN = 6  # a slope is ruled out at this multiple of the local error
#: Ringing is harmless below this share of a line's range, or of 1 eV where a wall sets the range.
_HARMLESS = 5e-4
_WALL = 20  # how much steeper a wall or a step is than the place that it spoils


def _unfolded(
    x: FloatArray, y: FloatArray, boundary: str, odd: Array | bool
) -> tuple[FloatArray, FloatArray, slice]:
    """The table with its images beyond a repeating end, and where the original lies in it."""
    count = min(len(x) - 1, _IMAGES) if boundary in ("periodic", "mirror") else 0
    own = slice(count, count + len(x))
    if not count:
        return x, y, own
    first, last = slice(1, count + 1), slice(-count - 1, -1)
    if boundary == "periodic":
        period = x[-1] - x[0]
        x = np.r_[x[last] - period, x, x[first] + period]
        return x, np.concatenate([y[last], y[:-1], y[:1], y[first]]), own
    x = np.r_[2 * x[0] - x[first][::-1], x, 2 * x[-1] - x[last][::-1]]
    before, after = (
        np.where(odd, 2 * y[end] - y[part], y[part])[::-1] for end, part in ((0, first), (-1, last))
    )
    return x, np.concatenate([before, y, after]), own


def _local(x: FloatArray, y: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Each node's slope from a cubic through its smoothest neighbours, and that slope's error."""
    divided = [y]
    for order in (1, 2, 3, 4):
        divided.append(np.diff(divided[-1], axis=0) / (x[order:] - x[:-order])[:, None])
    roughness = np.maximum(abs(divided[4][:-1]), abs(divided[4][1:]))
    windows = np.arange(len(roughness))
    slopes, errors = np.zeros_like(y), np.full_like(y, np.inf)
    for place, rank in enumerate((0, 1, 1, 2, 2, 3)):  # the node's, in the window and in the cubic
        node = windows + place
        start = node - rank
        gaps = (x[node] - x[start + np.arange(4)[:, None]])[..., None]
        a, b, c, _ = gaps
        slope = divided[1][start] + divided[2][start] * (a + b)
        slope += divided[3][start] * (a * b + a * c + b * c)
        error = roughness * abs(np.delete(gaps, rank, axis=0).prod(axis=0))
        slopes[node] = np.where(error < errors[node], slope, slopes[node])
        errors[node] = np.minimum(error, errors[node])
    return slopes, errors


def _solved(x: FloatArray, y: FloatArray, pinned: Array, pins: FloatArray) -> FloatArray:
    """The slopes of the not-a-knot spline, whose curvature may jump at the `pinned` nodes."""
    step = np.diff(x)[:, None]
    secant = np.diff(y, axis=0) / step
    below, middle, above, right = np.zeros((4, *y.shape))
    below[1:-1], middle[1:-1], above[1:-1] = step[1:], 2 * (step[:-1] + step[1:]), step[:-1]
    right[1:-1] = 3 * (step[1:] * secant[:-1] + step[:-1] * secant[1:])
    for end, inner, beside in ((0, 1, above), (-1, -2, below)):
        near, far = step[end], step[inner]
        middle[end], beside[end] = far, near + far
        right[end] = (3 * near + 2 * far) * far * secant[end] + near**2 * secant[inner]
        right[end] /= near + far
    # Known slopes move to the right, so that a wall's rounding errors stay on the wall.
    known = np.where(pinned, pins, 0)
    right[1:] -= below[1:] * known[:-1]
    right[:-1] -= above[:-1] * known[1:]
    coupled = ~(pinned[1:] | pinned[:-1])
    bands = np.zeros((3, *y.shape))
    bands[0, 1:], bands[2, :-1] = above[:-1] * coupled, below[1:] * coupled
    bands[1] = np.where(pinned, 1, middle)
    right = np.where(pinned, pins, right)
    slopes = solve_banded((1, 1), bands.swapaxes(1, 2).reshape(3, -1), right.T.ravel())
    return slopes.reshape(y.shape[::-1]).T


class _Lines:
    """Tables along one axis, beside what each node's own neighbours say of its slope."""

    def __init__(self, x: FloatArray, y: FloatArray, boundary: str, odd: Array | bool) -> None:
        self.x, self.y, self.own = _unfolded(x, y, boundary, odd)
        self.local, self.error = _local(self.x, self.y)
        secant = np.diff(self.y, axis=0) / np.diff(self.x)[:, None]
        self.left = np.concatenate([secant[:1], secant])
        self.right = np.concatenate([secant, secant[-1:]])

    def ripple(self, slopes: FloatArray) -> FloatArray:
        """The height of the ripple that each of the `slopes` makes, if it is ruled out."""
        miss = abs(slopes - self.local)
        ripple = np.where(miss > _MARGIN * self.error, miss * np.gradient(self.x)[:, None] / 4, 0)
        ripple[: self.own.start] = ripple[self.own.stop :] = 0
        return ripple

    def plain(self) -> FloatArray:
        return _solved(self.x, self.y, np.zeros(self.y.shape, dtype=bool), self.local)

    def pins(self) -> tuple[Array, FloatArray]:
        """The nodes on a wall, and for every node a slope that keeps its cells monotonic."""
        left, right = self.left, self.right
        low, high = np.sort([abs(left), abs(right)], axis=0)
        turning = np.sign(left) * np.sign(right) < 0
        # Secants differ widely near any minimum too, where the spline is at its best.
        steep = (high > 2 * low) & ~maximum_filter1d(turning, 5, axis=0)
        with np.errstate(all="ignore"):  # the slope of a + b exp(−kx) through three even nodes
            exponential = np.nan_to_num(low * np.log(high / low) / (1 - low / high))
        sign = np.sign(left + right)
        band = self.local - 2 * self.error, self.local + 2 * self.error
        slopes = np.where(steep, np.clip(sign * exponential, *band), self.local)
        monotonic = sign * np.clip(sign * slopes, 0, 3 * low)
        bounded = np.clip(slopes, -3 * high, 3 * high)
        # A wall keeps growing, which the flank of a smooth peak does not.
        grows = np.pad(high[1:-1] > 2 * low[1:-1], [(2, 2), (0, 0)], constant_values=True)
        wall = steep & np.where(abs(left) > abs(right), grows[:-2], grows[2:])
        return wall, np.where(maximum_filter1d(turning, 3, axis=0), bounded, monotonic)

    def gentle(self) -> Array:
        """The nodes around which the line is far less steep than somewhere else."""
        steepness = np.maximum(abs(self.left), abs(self.right))
        return _WALL * maximum_filter1d(steepness, 3, axis=0) < steepness.max(axis=0)


def ripples(x: FloatArray, y: FloatArray, boundary: str) -> FloatArray:
    """At each node, how high the spline through an even function rings. Mostly that is 0."""
    if len(x) < _WINDOW:
        return np.zeros_like(y)
    lines = _Lines(x, y, boundary, False)
    slopes = lines.plain()
    # Where the rows themselves rise as fast, the spline merely follows them roughly.
    own = np.minimum(abs(lines.left), abs(lines.right))
    invented = abs(slopes - lines.local) > 2 * np.maximum(own, abs(lines.local))
    return (lines.ripple(slopes) * invented)[lines.own]


def calm_slopes(
    x: FloatArray, y: FloatArray, boundary: str, odd: Array | bool = False
) -> tuple[Array, FloatArray]:
    """Which lines' splines ring, and for those lines the slopes of a spline that does not.

    Nodes on a wall take their slopes from their neighbours alone, which shields the other nodes.
    """
    if len(x) < _WINDOW or not np.isfinite(y).all():
        return np.zeros(y.shape[1], dtype=bool), y[:, :0]
    lines = _Lines(x, y, boundary, odd)
    harmless = _HARMLESS * np.minimum(np.ptp(y, axis=0), 1) + 1e-12 * abs(lines.y)
    rings = ((lines.ripple(lines.plain()) > harmless) & lines.gentle()).any(axis=0)
    if not rings.any():
        return rings, y[:, :0]
    odd = np.broadcast_to(odd, rings.shape)[rings]
    lines, harmless = _Lines(x, y[:, rings], boundary, odd), harmless[:, rings] / 5
    pinned, pins = lines.pins()
    while True:
        pinned[[0, -1]] |= pinned[[1, -2]]
        slopes = _solved(lines.x, lines.y, pinned, pins)
        ripple = lines.ripple(slopes) * ~pinned
        worst = (ripple > harmless) & (ripple == maximum_filter1d(ripple, 5, axis=0))
        if not worst.any():
            worst = ripple > harmless
            if not worst.any():
                break
        pinned |= worst
    slopes, pinned = slopes[lines.own], pinned[lines.own]
    if boundary == "periodic":
        slopes[0] = slopes[-1] = np.where(pinned[0], slopes[0], slopes[-1])
    elif boundary == "mirror":
        slopes[[0, -1]] *= odd
    return rings, slopes
