"""One sweep point's rate: from its table to a run, and from the run to a verdict. NumPy only."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from nmefld_xr.analysis.flux._free_energy import SHALLOW, Side, Slices
from nmefld_xr.analysis.flux._transmission import Crossing, Tally
from nmefld_xr.analysis.verdict import CrossingJudge
from nmefld_xr.core import Point
from nmefld_xr.dynamics import MOST_BEADS, Polymer, Streams, longest_step, point_key
from nmefld_xr.dynamics.start import Bounds
from nmefld_xr.dynamics.tables import RingTable, ring_table
from nmefld_xr.embedding.thermal import Equilibrium
from nmefld_xr.errors import warn
from nmefld_xr.schema import FloatArray, verdict

#: The error that ``beads="auto"`` leaves in the rate of transition-state theory.
_BEAD_ERROR = 0.01
#: κ has no plateau if it changes by this share of itself, and by so many standard errors.
_DRIFT, _SIGNIFICANT = 0.02, 3.5
#: A run in which nothing settles is given so many steps, to show how κ(t) begins.
_FUTILE_STEPS = 4000


@dataclass(frozen=True)
class Request:
    """What the user asked for. `beads` is None for ``"auto"``."""

    mode: int
    bounds: Bounds
    beads: int | None
    trajectories: int
    seed: int
    duration: float | None
    dt: float | None
    equilibrium: Equilibrium
    judge: CrossingJudge

    @property
    def accuracy(self) -> float:
        """The relative error to which k_TST is sampled, which leaves most of the error to κ."""
        return float(np.clip(0.4 / np.sqrt(self.trajectories), 1e-3, 0.01))


@dataclass(frozen=True)
class Plan:
    """A run, with the rates of transition-state theory from both sides and the doubts so far."""

    crossing: Crossing
    rates: tuple[float, float]
    relative_error: float
    settled: bool
    doubts: tuple[str, ...]
    friction_errors: list[tuple[str, float]]


def _quantum(
    request: Request, table: RingTable, side: Side, key: bytes
) -> tuple[int, Side, float, str]:
    """The number of beads, the reactant's side with them, its rate's error, and any doubt."""
    accuracy = request.accuracy

    def with_beads(beads: int, accuracy: float) -> tuple[Side, float]:
        if beads == 1:
            return side, 0.0
        return side.with_beads(Polymer.sampler(table, beads, [request.mode]), key, accuracy)

    if request.beads:
        return request.beads, *with_beads(request.beads, accuracy), ""
    beads = min(
        2 ** max(math.ceil(np.log2(table.frequencies.max() / table.kT)), 0), MOST_BEADS // 2
    )
    before, error = with_beads(beads, _BEAD_ERROR)
    while True:
        after, new_error = with_beads(2 * beads, accuracy)
        # The error falls as 1/N², so a third of the change is left.
        left = abs(after.log_rate(table) - before.log_rate(table)) / 3
        converged = left < max(_BEAD_ERROR, np.hypot(error, new_error))
        beads, before, error = 2 * beads, after, new_error
        if converged or 2 * beads > MOST_BEADS:
            doubt = (
                f"With {beads} beads the rate is still off by {left:.0%}. Raise the temperature."
            )
            return beads, after, error, "" if converged else doubt


def _side_doubts(table: RingTable, side: Side, beads: int) -> list[str]:
    if not side.has_well:
        return ["There is no well below the dividing surface. Move the surface, or widen the grid."]
    doubts, mode = [], side.slices.mode
    to_the_end = side.x[-1] == table.nodes[mode][0] and not table.lattice.periodic[mode]
    quanta = table.frequencies[mode] / (2 * table.kT)
    spread = (quanta / np.tanh(quanta) - 1) / (4 * quanta**2 * table.kT * table.mass[mode])
    # Beads lie around their centroid as they would in a harmonic well.
    near = np.exp(-((side.x - side.x[-1]) ** 2) / (2 * spread * (beads > 1) + 1e-300))
    edge = np.max(np.exp(side.profile.min() - side.profile) * near) * to_the_end
    logs = side.slices.log_weights[side.profile.argmin()]
    for place, other in enumerate(m for m in range(len(table.mass)) if m != mode):
        ends, axis = table.nodes[other][[0, -1]], side.slices.axes[other]
        reached = (abs(axis[[0, -1]] - ends) < axis[1] - axis[0]) & ~table.lattice.periodic[other]
        heights = [logs.take(i, place).max() - logs.max() for i in np.array([0, -1])[reached]]
        edge = np.exp(heights).max(initial=edge)
    if edge > 0.02:
        doubts.append(
            f"The reactant's density at the end of the grid is {edge:.0%} of its peak, so its "
            "population is cut off. Widen the grid."
        )
    if side.rim is not None and side.density[side.rim :].sum() > 0.02:
        doubts.append(
            f"A second barrier, at {side.x[side.rim]:.3g}, parts "
            f"{side.density[side.rim :].sum():.0%} of the reactant from the dividing surface. "
            "For the nearer well's rate, cut the grid there and make it open."
        )
    return doubts


def prepare(request: Request, point: Point) -> Plan:
    """Find the free energy, the number of beads, the step and the length of the run."""
    mode, bounds, surface = request.mode, request.bounds, point.parameters["dividing_surface"]
    table = ring_table(
        point,
        bounds.boundaries,
        request.equilibrium,
        one_bead=request.beads == 1,
        surface=(mode, surface),
    )
    key, closed = point_key(request.seed, point.parameters), bounds.boundaries[mode] == "closed"
    reactant, product = (Side.of(table, mode, surface, way, closed) for way in (-1, 1))
    beads, reactant, error, unconverged = _quantum(request, table, reactant, key)
    sampler = Polymer.sampler(table, beads, [mode])
    if beads > 1:  # the way back enters only a small correction
        product, _ = product.with_beads(sampler, key, 3 * request.accuracy, 1 / 3)
    forward = math.exp(reactant.log_rate(table))
    backward = math.exp(product.log_rate(table)) if product.has_well else 0.0

    longest = longest_step(table, beads)
    polymer = Polymer.in_bath(table, beads, request.dt or longest)
    plane = Slices.of(table, mode, np.array([surface]))
    crossing = Crossing(polymer, sampler, plane, (reactant, product), bounds, key)
    most = request.duration and math.ceil(request.duration / polymer.dt)
    settling = crossing.settling_steps(max(forward * reactant.has_well, backward), most or None)
    if most:
        crossing = crossing.lasting(most)
    else:
        crossing = crossing.lasting(settling or _FUTILE_STEPS, settled=True)
    start = crossing.kept[crossing.plateau][0] * crossing.stride

    doubts = [*_side_doubts(table, reactant, beads), unconverged]
    if polymer.dt * table.fastest_rate > 0.6:
        doubts.append(f"dt = {polymer.dt:g} is too coarse for the motion. Use dt ≤ {longest:.2g}.")
    if polymer.error > 3:
        doubts.append(
            f"The bath's fit misses its tolerance {polymer.error:.0f}-fold. Decompose a smoother "
            "friction, with smoothing= or band=."
        )
    settled = settling is not None and settling <= 1.01 * start
    x = plane.draw(np.full(8, surface), Streams(key, np.arange(8)))
    errors = request.judge.errors(point, x, np.sqrt(2 * table.kT * table.mass) + 0 * x)
    return Plan(crossing, (forward, backward), error, settled, tuple(doubts), errors)


def _return_rate(plan: Plan, tally: Tally) -> float:
    """By how many times κ the wells' populations make κ(t) decay."""
    (forward, backward), reactant = plan.rates, plan.crossing.sides[0]
    if not reactant.has_well:
        return 0.0
    if not plan.crossing.polymer.table.lattice.periodic[plan.crossing.mode]:
        return forward + backward
    # The reactant also leaves over its other barrier, and a long jump is less often undone.
    other = forward * math.exp(min(reactant.top - reactant.profile[-1], 3))
    lengths = tally.jumps / max(tally.jumps.sum(), 1)
    return forward + (1 + lengths @ lengths) / 2 * (backward + other)


def finish(plan: Plan, t: FloatArray, tally: Tally) -> dict[str, Any]:
    """The rate, with κ the mean over the plateau of κ(t) / (1 − (k + k_back) ∫κ dt).

    The denominator undoes the decay by which the two sides come into equilibrium.
    """
    times, plateau, count = plan.crossing.times, plan.crossing.plateau, tally.count
    raw, decay = tally.sums / count, _return_rate(plan, tally)
    covariance = (tally.products / count - np.outer(raw, raw)) / max(count - 1, 1)
    halves = np.tril(np.ones((len(times), len(times) - 1)), -1) * np.diff(times) / 2
    integral = np.pad(halves, ((0, 0), (0, 1))) + np.pad(halves, ((0, 0), (1, 0)))
    unmixed = np.maximum(1 - decay * integral @ raw, 0.05)
    corrected = raw / unmixed
    slopes = (np.eye(len(times)) + decay * corrected[:, None] * integral) / unmixed[:, None]

    def estimate(weights: FloatArray) -> tuple[float, float]:
        spread = float(weights @ slopes @ covariance @ (weights @ slopes))
        return float(weights @ corrected), math.hypot(math.sqrt(max(spread, 0)), 1 / count)

    late = times > np.median(times[plateau])
    kappa, kappa_error = estimate(plateau / plateau.sum())
    change, change_error = estimate(late / late.sum() - (plateau & ~late) / (plateau & ~late).sum())
    missing = ""
    depth = min((each.depth for each in plan.crossing.sides if each.has_well), default=np.inf)
    if unmixed[plateau].min() < 0.4 or depth < SHALLOW:
        missing = "the barrier is so low that the sides mix before it comes. Use escape_rate."
    elif not plan.settled:
        missing = (
            f"the trajectories have not settled into the wells by t = {times[plateau][0]:.3g}. "
            "The friction is too weak or too strong for this run: give a longer duration."
        )
    elif abs(change) > max(_DRIFT * abs(kappa), _SIGNIFICANT * change_error):
        missing = (
            f"it still changes by {change:+.2g} around t = {np.median(times[plateau]):.3g}. "
            "Give a longer duration, or put the dividing surface on the barrier."
        )
    doubts = [missing and f"The transmission has no plateau: {missing}", *plan.doubts]
    doubts += CrossingJudge.doubts(plan.friction_errors, kappa)
    if tally.overflowed:
        doubts.append(f"{tally.overflowed} trajectories overflowed. Use a smaller dt.")
    if tally.left_grid / count > max(0.01 * kappa, kappa_error / 2):
        doubts.append(
            f"{tally.left_grid / count:.1%} of the trajectories left the grid, and count as "
            "staying on their side. Widen the grid, or make it open if they never return."
        )
    if kappa_error > 0.25 * kappa:
        doubts.append(
            f"Only about {max(kappa, 0) * count:.0f} trajectories got through. Use more, and put "
            "the dividing surface on the barrier."
        )
    result = verdict(doubts)
    if not result["reliable"]:
        warn(f"The rate{plan.crossing.polymer.table.where} is not reliable. {result['doubt']}")

    errors = np.einsum("ij,ij->i", slopes @ covariance, slopes).clip(0) ** 0.5
    late_value, late_error = (np.nan, np.nan) if missing else (kappa, kappa_error)
    tst = plan.rates[0]
    return result | {
        "rate": tst * kappa,
        "rate_error": tst * math.hypot(kappa_error, kappa * plan.relative_error),
        "tst_rate": tst,
        "tst_rate_error": tst * plan.relative_error,
        "transmission": np.interp(t, times * (1 + 1e-9), corrected, right=late_value),
        "transmission_error": np.interp(t, times * (1 + 1e-9), errors, right=late_error),
        "transmission_coefficient": kappa,
        "transmission_coefficient_error": kappa_error,
        "plateau_start": times[plateau][0],
        "plateau_end": times[-1],
        "n_beads": plan.crossing.polymer.beads,
    }
