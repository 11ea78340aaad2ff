"""From the evidence to words: whether the run has settled, and which errors are too large."""

from collections.abc import Iterable, Iterator

import numpy as np

from nmefld_xr.analysis.verdict._causes import Evidence
from nmefld_xr.analysis.verdict._occupancy import Wells
from nmefld_xr.core import Point
from nmefld_xr.schema import FloatArray, Status

#: Each cause in words, and its remedy.
_WORDS = {
    "kicks": (
        "Friction theory is not valid here: the passage is too fast, or the coupling too strong, "
        "for so narrow a level",
        "Compare with surface hopping or quantum_steady_state.",
    ),
    "quantum": (
        "The coupling is too strong for classical nuclei with so few quanta",
        "Compare with quantum_steady_state.",
    ),
    "zero-point": (
        "Zero-point motion is heated like a real one, as the friction changes within its range",
        "Compare with quantum_steady_state, or in equilibrium use beads.",
    ),
    "markovian": (
        "The Markovian limit misses the memory and the zero-point noise",
        "Use path_memory, or decompose for forces from files.",
    ),
    "dropped": (
        "This method drops the change of the electrons along the path within their memory time",
        "Use path_memory, which needs a model.",
    ),
    "classical": (
        "Classical noise misses the zero-point energy",
        "Read the forces with noise='quantum' and decompose them, or use beads.",
    ),
    "leak": (
        "Zero-point noise acts as heat, and helps over the barrier",
        "Use reactive_flux with beads.",
    ),
    "fit": (
        "The fit misses the friction or the noise where the trajectories went",
        "Give it a smaller tolerance, or more poles or states.",
    ),
    "electrons": (
        "The interacting electrons are solved too roughly where the trajectories went",
        "Give electronic_forces a tolerance, or a higher tier and more poles.",
    ),
    "step": ("The time step is too long", "Use a smaller dt."),
    "start": (
        "The weights of the wells are estimates, which the run is too short to correct",
        "Use a duration far above hopping_time.",
    ),
    "noise": ("The noise does not follow the path", "Compare with quantum_steady_state."),
    "beads": ("The ring polymers have too few beads", "Use more, or beads='auto'."),
}

#: The relative errors from which N_vib, an energy loss or a lifetime, and a rate are in doubt.
STEADY, PASSAGE, RATE = 0.05, 0.1, 0.25
#: After so many relaxation times, the start biases an average by under 3%.
_SETTLED = 5.0
#: After so many hops, the trajectories know the weights of the wells better than the start did.
_MIXED = 10.0
#: The most that the scaling of weak friction adds to `start_bias`.
_SCALING_BIAS = 0.005


def too_large(errors: Iterable[tuple[str, float]], limit: float) -> list[str]:
    """The main causes, if their relative `errors` together exceed the `limit`."""
    largest: dict[str, float] = {}
    for cause, error in errors:
        largest[cause] = max(largest.get(cause, 0.0), float(np.nan_to_num(error)))
    if not (total := np.linalg.norm(list(largest.values()))) > limit:
        return []
    return [
        f"{_WORDS[cause][0]} ({_size(error)}). {_WORDS[cause][1]}"
        for cause, error in sorted(largest.items(), key=lambda item: -item[1])
        if error > min(limit, total / 2.5)
    ]


def _size(error: float) -> str:
    return f"an error of about {error:.0%}" if error < 1 else "an error of 100% or more"


def lost(point: Point, end: float, stops: bool) -> Iterator[str]:
    """Trajectories that failed, or with `stops` that ended in any way."""
    status = point["status"][point["final_time"] <= end]
    ways = {
        "left the grid, which may bias the result. Widen x.": status == Status.LEFT_GRID,
        "overflowed. Use a smaller dt, unless the dynamics is unstable.": status
        == Status.OVERFLOWED,
        "stopped or left, so the rest are in no steady state. See escape_rate.": stops
        & np.isin(status, [Status.STOPPED_BELOW, Status.STOPPED_ABOVE]),
    }
    for words, which in ways.items():
        if which.any():
            yield f"{which.sum()} of {len(point['status'])} trajectories {words}"


def distorted(point: Point) -> str:
    """The doubt about a statistic of time from an accelerated run."""
    factor = float(point.arrays.get("acceleration", 1.0))
    if not factor > 1:
        return ""
    return (
        f"Friction and noise{point.where} were scaled by {factor:.3g} to reach the steady state, "
        "which distorts times and line widths. Give propagate a duration, or initial='wigner'."
    )


def _mixed(evidence: Evidence) -> bool:
    return bool(_MIXED * evidence.point.arrays.get("hopping_time", np.inf) < evidence.run.end)


def start_bias(evidence: Evidence) -> float:
    """The relative bias that the start and the scaling leave."""
    bias = float(evidence.point.arrays.get("start_bias", 0.0))
    return min(bias, _SCALING_BIAS) if _mixed(evidence) else bias


def _stuck(evidence: Evidence) -> str:
    """Whether the trajectories end in the wells in the wrong proportions."""
    point, (x, _) = evidence.point, evidence.states
    wells = Wells.of(point, evidence.run.boundaries, float(evidence.temperature.mean()))
    if wells is None or not len(x):
        return ""
    found = np.bincount(wells.holding(x) + 1, minlength=len(wells.weights) + 1)[1:] / len(x)
    known = "well_weight" in point and point["well_weight"].any() and not _mixed(evidence)
    scatter = np.sqrt((wells.weights * (1 - wells.weights) + 1 / len(x)) / len(x))
    excess = np.abs(found - wells.weights) - 4 * scatter - (0.02 if known else 0.15)
    excess[(found == 0) & (wells.weights > 0.3) & ((1 - wells.weights) ** len(x) < 0.01)] = 1
    if excess.max() <= 0:
        return ""
    well = int(np.argmax(wells.weights - found))
    place = ", ".join(f"{each:.3g}" for each in wells.surface.centres[well])
    remedy = (
        "Zero-point noise acts as heat between the wells: use beads."
        if _mixed(evidence)
        else "The run is stuck: use initial='stationary', or a far longer duration."
    )
    shares = f"holds {found[well]:.0%} of the trajectories, and not {wells.weights[well]:.0%}"
    return f"The well at {place} {shares}. {remedy}"


def unsettled(evidence: Evidence, allowed: FloatArray | float) -> Iterator[str]:
    """Why the run has not settled. N_vib is `allowed` to miss by so many quanta."""
    point, end = evidence.point, evidence.run.end
    time = float(point.arrays.get("expected_relaxation_time", np.nan))
    time = time if time > 0 else evidence.scale("relaxation_time")
    settled_start = point.arrays.get("stationary_start", False) and len(evidence.frequency) == 1
    short = end < _SETTLED * time and not settled_start
    yield (stuck := _stuck(evidence))
    if "excitation" in point and "expected_excitation" in point:
        found, expected = point["excitation"], point["expected_excitation"]
        error, rough = point["excitation_error"], point["expected_excitation_error"]
        miss = np.abs(found - expected)
        if np.all((miss <= 2 * error + 0.02 * expected) & (rough < 0.1 * expected)):
            short = False
        far = miss > np.maximum(4 * error + rough + allowed, 0.05 * expected)
        if far.any() and not short and not stuck:
            yield (
                f"N_vib is {found[far][0]:.3g} where the energy balance expects "
                f"{expected[far][0]:.3g}, so the run is stuck in one well or misses rare "
                "excursions. Use initial='stationary' and more trajectories, or a longer duration."
            )
    if short:
        yield (
            f"The run is too short: it lasts {end / time:.2g} relaxation times. Use a duration of "
            f"{25 * time:.2g}, or leave it out."
        )
