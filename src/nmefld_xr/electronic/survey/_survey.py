"""A quick, eager look at every sweep point, which gives the scales and the default grids.

Each point's scales depend on that point alone. The grids are unions of halved cells and powers of
two, so they change only if a new point needs more than all others did.
"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr

from nmefld_xr.core import single_threaded
from nmefld_xr.electronic import negf
from nmefld_xr.electronic.survey._displacement import outermost, without_interaction
from nmefld_xr.electronic.survey._extent import Well
from nmefld_xr.electronic.survey._levels import Levels, Resolution
from nmefld_xr.electronic.survey._scales import (
    LONGEST,
    Motion,
    combine,
    merged,
    motions_in_wells,
    rounded,
)
from nmefld_xr.models import Model, System, along
from nmefld_xr.schema import SCALES, FloatArray, Layout

#: A cell may span this fraction of the distance over which the forces are smooth. Cubic splines
#: are then good to about 1e-3.
_FRACTION = 0.3
#: A grid is doubled in length so many times for a hot vibration, and so many more for far wells.
_MOST_WIDENINGS, _WIDENINGS_FOR_WELLS = 3, 6
#: Heating ends only once the motion sweeps the levels, which for weak coupling is very far out. So
#: one mode's grid is doubled up to so many times more, until their range has grown by this factor.
_WIDENINGS_FOR_RUNAWAY, _SWEPT = 5, 3.0
#: Refinement ends at these numbers of nodes: for a cheap model with one mode, and for any other.
_MOST_NODES, _FEW_NODES = 2049, 129
#: A hierarchy grows steeply with the energies that it spans. Where the levels on a grid reach this
#: many k_BT, it is cut down to the places that trajectories should visit.
_COLD = 128


@dataclass
class Survey:
    """What a model's sweep needs. `dataset` holds the parameters and the scales, and no grid."""

    dataset: xr.Dataset
    nodes: list[set[float]]
    boundaries: list[str]
    resolutions: set[Resolution] = field(default_factory=set)
    #: The modes along which the default grid had to stop refining.
    unresolved: set[str] = field(default_factory=set)


class _Grids:
    """The plain grids of one potential, which many sweep points may share."""

    def __init__(self, model: Model, system: System, coarse: bool) -> None:
        self.well = Well.of(system, model._limits, model._length_unit == "1")
        self.cells = (64 if len(model.modes) == 1 else 16) // (1 + coarse)
        self.boundaries = [
            model._boundary.get(name) or ("closed" if self.well.confines(mode) else "open")
            for mode, name in enumerate(model.modes)
        ]
        self._known: dict[tuple[int, int], FloatArray] = {}

    def __call__(self, mode: int, widening: int) -> FloatArray:
        if (mode, widening) not in self._known:
            self._known[mode, widening] = self.well.grid(mode, widening, self.cells)
        return self._known[mode, widening]


def _refine(
    system: System,
    well: Well,
    plain: list[FloatArray],
    mode: int,
    coarse: bool,
    span: tuple[float, float] | None = None,
) -> tuple[FloatArray, Levels, bool]:
    """Halve one mode's cells until they resolve the levels. Also says whether that was reached.

    With a `span`, only the cells in it and in a margin around it count.
    """
    several = len(plain) > 1
    fraction = _FRACTION * (1 + several) * (1 + coarse)
    # A position costs more with more sites, and most of a whole grid is never visited.
    costly = max(1, system.sites / 8) ** (1 if span else 2)
    most = _FEW_NODES if several or coarse else max(_FEW_NODES, _MOST_NODES / costly)
    low, high = np.array(span) + np.ptp(span) * np.array([-0.1, 0.1]) if span else (-np.inf, np.inf)
    across = {2: 7, 3: 3}.get(len(plain), 0)
    others = [
        [centre] if each == mode else [centre, *np.linspace(grid[0], grid[-1], across + 2)[1:-1]]
        for each, (centre, grid) in enumerate(zip(well.centre, plain, strict=True))
    ]
    starts, nodes = np.array(list(itertools.product(*others))), plain[mode]
    while True:
        lines = np.concatenate([along(start, mode, nodes) for start in starts])
        levels = Levels.of(system, lines, well.frequency.max())
        allowed = fraction * levels.smooth_over[:, mode]
        if len(plain) == 2 and not coarse:  # as far as it is affordable, follow every peak
            peaks = np.maximum(_FRACTION * levels.peaks_move_over[:, mode], np.ptp(nodes) / 64)
            allowed = np.minimum(allowed, peaks)
        allowed = allowed.reshape(len(starts), -1).min(axis=0)
        wide = np.diff(nodes) > np.minimum(allowed[1:], allowed[:-1])
        wide &= (nodes[1:] > low) & (nodes[:-1] < high)
        if not wide.any() or len(nodes) + wide.sum() > most:
            return nodes, levels, not wide.any()
        nodes = np.union1d(nodes, (nodes[1:] + nodes[:-1])[wide] / 2)


def _motion(system: System, well: Well, mode: int, nodes: FloatArray, closed: bool) -> Motion:
    """The motion along one mode, from rough Green's functions.

    With an interaction, the rates are those of the bare levels, and the span also holds the motion
    on levels that the interaction has shifted.
    """
    spread = np.linspace(0, len(nodes) - 1, max(21, len(nodes) // 4)).round().astype(int)
    nodes = nodes[np.union1d(spread, abs(nodes - well.centre[mode]).argmin())]
    line, frequency = along(well.centre, mode, nodes), well.frequency[mode]
    options = {"mass": system.mass[mode], "frequency": frequency, "start": well.centre[mode]}

    def estimate(free: System, tolerance: float) -> Motion:
        rough = negf.spectra(free, line, np.array([frequency]), tolerance)
        force = (rough["adiabatic_force"] - system.potential.gradient(line))[:, mode]
        friction, noise = (rough[f"{a}_spectrum"][:, 0, mode, mode] for a in ("friction", "noise"))
        return merged(motions_in_wells(nodes, force, friction, noise, **options, closed=closed))

    found = []
    for free in without_interaction(system):
        found.append(estimate(free, 1e-4))
        if closed and (found[-1].relaxation_time or np.inf) * frequency > LONGEST:
            found[-1] = estimate(free, 1e-11)  # so weak a damping drowns in a rough Fermi function
    return replace(found[0], span=merged(found).span)


def _along(
    system: System, well: Well, plain: list[FloatArray], mode: int, closed: bool, coarse: bool
) -> tuple[tuple[FloatArray, Levels, bool], Motion]:
    """One mode's grid and motion. A grid too long to resolve is resolved where the motion goes."""
    refined = _refine(system, well, plain, mode, coarse)
    found = _motion(system, well, mode, refined[0], closed)
    if closed and not refined[2] and len(plain) == 1:
        nodes, levels, resolved = _refine(system, well, plain, mode, coarse, found.span)
        refined = nodes if resolved else np.union1d(nodes, refined[0]), levels, resolved
    return refined, found


def _trimmed(nodes: FloatArray, span: tuple[float, float]) -> FloatArray:
    """The nodes that cover `span` and a quarter of it on either side, in at least eight cells."""
    low, high = np.searchsorted(nodes, np.array(span) + np.ptp(span) * np.array([-0.25, 0.25]))
    nodes = nodes[max(low - 1, 0) : high + 1]
    while len(nodes) < 9:
        nodes = np.union1d(nodes, (nodes[1:] + nodes[:-1]) / 2)
    return nodes


def _explore(
    system: System, grids: _Grids, given: Mapping[str, FloatArray], coarse: bool
) -> tuple[list[tuple[FloatArray, Levels, bool]], list[Motion]]:
    """Each mode's refined grid and motion, with the grids widened until they hold the motion."""
    well, closed = grids.well, [each == "closed" for each in grids.boundaries]
    # The user's own grid is surveyed where it can be, since the model may hold only there.
    own = {
        mode: given[name]
        for mode, name in enumerate(system.modes)
        if len(given.get(name, ())) >= 4 and given[name][0] <= well.centre[mode] <= given[name][-1]
    }
    free = [
        mode
        for mode, pair in enumerate(well.limits)
        if closed[mode] and not pair and mode not in own
    ]
    # Several modes heat one another, which no line along one of them shows.
    margin, widening = 1 if len(closed) == 1 else 3, np.zeros(len(closed), dtype=int)
    most, needed, at_first = _MOST_WIDENINGS, None, None
    while True:
        plain = [own[m] if m in own else grids(m, widening[m]) for m in range(len(closed))]
        found = [_along(system, well, plain, m, closed[m], coarse) for m in range(len(plain))]
        refined, motions = [each[0] for each in found], [each[1] for each in found]
        spans = np.array([each.span for each in motions])
        if needed is None:  # the room that the further wells take, if they are as hot as the first
            wells = outermost(well, system, spans) if free else spans.T[:0]
            room = np.ptp(spans, axis=1) / 2
            needed = np.concatenate([wells - room, wells + room])
        short = [m for m in free if np.any(needed[:, m].clip(*plain[m][[0, -1]]) != needed[:, m])]
        tight = short or [mode for mode in free if motions[mode].headroom <= margin]
        if short and most < _MOST_WIDENINGS + _WIDENINGS_FOR_WELLS:
            most += 1
        highest = max(levels.highest_transition for _, levels, _ in refined)
        at_first = at_first or highest
        unswept = len(closed) == 1 and highest < _SWEPT * at_first
        if not tight or widening.max() >= most + _WIDENINGS_FOR_RUNAWAY * unswept:
            break
        widening[tight] += 1
        widening[free] = widening[free].clip(min=widening.max() - 1)
    for mode in free if len(needed) else ():
        ends = np.r_[spans[mode], needed[:, mode].clip(*plain[mode][[0, -1]])]
        motions[mode] = replace(motions[mode], span=(ends.min(), ends.max()))
    if system.interaction is not None and highest > _COLD * min(each.kT for each in system.leads):
        plain = [_trimmed(x, motions[m].span) if m in free else x for m, x in enumerate(plain)]
        refined = [_refine(system, well, plain, m, coarse) for m in range(len(plain))]
    return refined, motions


def _visit(
    found: Survey, system: System, grids: _Grids, given: Mapping[str, FloatArray], coarse: bool
) -> dict[str, FloatArray | float]:
    """Add one point's needs to `found`, and return its scales."""
    well, (refined, motions) = grids.well, _explore(system, grids, given, coarse)
    if system.interaction is None and not given:  # an interaction may mix a dark state with others
        negf.check_reach(system, well.centre[None])
    kT = [lead.kT for lead in system.leads]
    for mode, (nodes, levels, resolved) in enumerate(refined):
        found.nodes[mode].update(nodes.tolist())
        found.resolutions.add(Resolution.of(levels, min(kT), well.frequency, system.sites))
        if not resolved:
            found.unresolved.add(system.modes[mode])
        if grids.boundaries[mode] != "closed":
            found.boundaries[mode] = grids.boundaries[mode]
    scales = combine(motions, well.frequency)
    return {
        "mode_mass": system.mass,
        "mode_frequency": well.frequency,
        "equilibrium_position": well.centre,
        "thermal_energy": kT[0] if len(set(kT)) == 1 else float(np.mean(kT)),
        "relaxation_time": scales["relaxation_time"],
        "fastest_rate": max(scales["fastest_rate"], rounded(well.highest_frequency, 3)),
    }


def visited(model: Model, system: System) -> tuple[Well, FloatArray]:
    """One point's well, and the (low, high) of each mode within which trajectories should stay."""
    grids = _Grids(model, system, coarse=False)
    return grids.well, np.array([each.span for each in _explore(system, grids, {}, False)[1]])


def survey(
    model: Model, given: Mapping[str, FloatArray] | None = None, *, coarse: bool = False
) -> Survey:
    """Survey all sweep points, on the `given` grids if any. `coarse` halves the grids' density."""
    modes = model.modes
    found = Survey(model._dataset(), [set() for _ in modes], ["closed"] * len(modes))
    shaping = [name for name in model._potential.term.names if name not in modes]
    potentials: dict[tuple[float, ...], _Grids] = {}
    rows = []
    with single_threaded():
        for parameters in model._points():
            system = model._at(parameters)
            key = (*system.mass, *(parameters[name] for name in shaping))
            if key not in potentials:
                potentials[key] = _Grids(model, system, coarse)
            rows.append(_visit(found, system, potentials[key], given or {}, coarse))
    swept = {name: each.size for name, each in model._parameters.items() if each.ndim}
    layout = Layout(modes, swept, tuple(model._parameters), model._length_unit)
    for name in SCALES:
        values = np.array([row[name] for row in rows])
        shape = (*swept.values(), *values.shape[1:])
        found.dataset[name] = layout.label(name, values.reshape(shape))
    return found
