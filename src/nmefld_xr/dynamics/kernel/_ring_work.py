"""The arrays that a ring polymer's integrator works on, and what it is compiled for."""

from typing import NamedTuple

from nmefld_xr.schema import Array

#: The entries of `RingWork.sizes`. `apart` is the distance between the two halves of a transform's
#: result, `span` the length of an array over the beads, and `width` that of a sample.
RING_SIZES = ("beads", "apart", "span", "iterations", "thermostat", "observed", "width", "samples")


def padded(columns: int) -> int:
    """The length of a table's row, which is read in tiles of 4 or 8."""
    return 4 if columns <= 4 else -(-columns // 8) * 8


class RingVariant(NamedTuple):
    """The choices that are compiled in. Numbers of beads and of poles are not among them.

    `coupling` is ``"uniform"`` if g is zero and r constant, ``"beads"`` if only r is constant,
    and ``"centroid"`` otherwise. ``"point"`` is for one bead, which needs only ∇g. There is one
    bath for each mode, with `channels` channels.
    """

    modes: int
    channels: int
    coupling: str
    double: bool

    @property
    def outlets(self) -> int:
        """The channels of all baths."""
        return self.modes * self.channels

    @property
    def plain(self) -> bool:
        """One mode with constant friction: a row has the force's slope, and no step iterates."""
        return self.modes == 1 and self.coupling == "uniform"

    @property
    def pitch(self) -> int:
        """The length of a bead's row: the force, its curvature, and perhaps ∇g and g."""
        each = {"uniform": 0, "point": self.modes}.get(self.coupling, 1 + self.modes)
        return padded(self.modes * (1 + self.modes) + self.outlets * each)

    @property
    def shift_pitch(self) -> int:
        """The length of the centroid's row: r and ∇r."""
        return padded(self.outlets * self.modes * (1 + self.modes))

    @property
    def scratch(self) -> dict[str, int]:
        """The arrays over the beads or the normal modes, each with its number of components."""
        vectors = dict.fromkeys(("beads", "mean", "force", "drag", "velocity"), self.modes)
        return vectors | dict.fromkeys(("rate", "tension", "on_beads"), self.outlets)


class RingWork(NamedTuple):
    """The first three are as in `Work`, and have the blocks on their first axis."""

    phase: Array
    #: The last force, a spare Gaussian, the normal modes' positions and momenta as (mode, n), and
    #: the baths' states.
    auxiliary: Array
    words: Array
    sizes: Array
    axes: Array
    #: (mode, 3), in cells: how far the end cells reach, and the places between which beads must be.
    fringe: Array
    #: (node, column): the beads' rows, the centroid's, and what a measurement sums over the beads.
    table: Array
    shifts: Array
    observed: Array
    #: (direction, pair of results, pair of terms, result, term).
    transform: Array
    #: (mode, n, 4): the two shears of the free motion, and the thermostat's drag and noise.
    rotation: Array
    #: (n, bath, 3): where a chain's coefficients and its states start, and its sections.
    directory: Array
    chains: Array
    #: (block, sample, column, lane).
    samples: Array
    #: The rest is scratch, as (item, lane).
    nodes: Array
    rows: Array
    shift: Array
    seen: Array
    gaussians: Array
    scratch: Array
