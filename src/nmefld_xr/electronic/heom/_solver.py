"""Electronic forces from the hierarchy: choose a truncation, and solve it at many positions."""

from dataclasses import replace

import numpy as np

from nmefld_xr.electronic.heom._equations import Truncation
from nmefld_xr.electronic.heom._response import evaluate
from nmefld_xr.electronic.heom._trials import Trials, spread
from nmefld_xr.electronic.heom._truncation import (
    FEW_POLES,
    MOST_POLES,
    check_settings,
    check_size,
    footprint,
    lay_out,
)
from nmefld_xr.errors import warn
from nmefld_xr.models import System
from nmefld_xr.schema import Array, FloatArray

#: Default tolerances. Without interactions the hierarchy closes at tier 4, so accuracy is cheap.
TOLERANCE, FREE_TOLERANCE = 1e-2, 5e-4
#: Errors are measured at no more than this many positions,
_PROBES = 5
#: and with no hierarchy of more bytes than this, unless the user asks for it.
_BUDGET = 1.5e9


def check(
    system: System,
    x: FloatArray,
    tolerance: float | None = None,
    tier: int | None = None,
    poles: int | None = None,
) -> Truncation:
    """Refuse at once what `plan` would refuse. Returns the smallest truncation it could choose."""
    check_settings(tolerance, tier, poles)
    return lay_out(system, x, tier or 2, poles or FEW_POLES)


def plan(
    system: System,
    x_probe: FloatArray,
    tolerance: float | None = None,
    tier: int | None = None,
    poles: int | None = None,
    spans: FloatArray | None = None,
) -> Truncation:
    """Choose what is not given of the tier and the pole count, and measure the error.

    The error is the change of the force, current, populations, friction and noise with one more
    tier, plus that with two more poles, each relative to its peak over `x_probe` and ω.
    A fifth of the tolerance goes to the poles.
    """
    smallest = check(system, x_probe, tolerance, tier, poles)
    if spans is not None:
        smallest = replace(smallest, spans=tuple(map(tuple, spans.tolist())))
    free = system.interaction is None
    if tolerance is None:
        tolerance = FREE_TOLERANCE if free and tier is None and poles is None else TOLERANCE
    probes = spread(x_probe, _PROBES)
    trial = Trials(system, smallest, probes, min(tolerance / 50, 1e-4))
    change = trial.change

    def affordable(tier: int, poles: int) -> bool:
        return footprint(smallest.fock, poles, tier)[1] < _BUDGET

    # The tier's error is measured with just enough poles to get the physics roughly right.
    count, low, few = smallest.poles, min(smallest.tier, 2), min(smallest.poles, FEW_POLES)
    while few < (poles or MOST_POLES) and affordable(low, few + 3):
        if change(trial(low, few), trial(low, few + 2)).max() < max(0.05, tolerance / 5):
            break
        few += 1
    count = max(count, few)
    while True:
        check_size(smallest.fock, count + 2, low)
        pole_error = change(trial(low, count), trial(low, count + 2))
        if poles is not None or pole_error.max() < tolerance / 5 or count == MOST_POLES:
            break
        count += 1

    depth = smallest.tier
    check_size(smallest.fock, count, depth)
    while True:
        if free and depth >= 4:
            tier_error = np.zeros(len(probes))
            break
        other = depth + 1 if depth == 1 or affordable(depth + 1, few) else depth - 1
        tier_error = change(trial(depth, few), trial(other, few))
        reached = (tier_error + pole_error).max() < tolerance or tier_error.max() < tolerance / 5
        if tier is not None or reached or not affordable(depth + 1, count):
            break
        depth += 1

    errors = tier_error + pole_error
    if (felt := errors * smallest.reached(probes)).max() > tolerance:
        warn(
            f"HEOM at tier={depth} and poles={count} misses the tolerance {tolerance:g} at "
            f"x = {probes[felt.argmax()]}: the tier's error is about {tier_error.max():.2g} and "
            f"the poles' about {pole_error.max():.2g}. Raise tier or poles."
        )
    return replace(smallest, tier=depth, poles=count).measured(probes, errors)


def solve(
    system: System, x: FloatArray, omega: FloatArray, t: FloatArray, truncation: Truncation
) -> dict[str, Array]:
    """The forces' variables at the positions `x`, of shape (position, mode), on a leading axis."""
    results = evaluate(system, x, omega, t, truncation, 1e-6)
    reduction = results["truncation_error"]
    if (felt := reduction * truncation.reached(x)).max() > 1e-3:
        warn(
            f"At x = {x[felt.argmax()]} the reduced model of the hierarchy is only good to "
            f"{felt.max():.2g}. The hierarchy may be unstable at tier={truncation.tier}."
        )
    results["truncation_error"] = reduction + truncation.error(x)
    return results
