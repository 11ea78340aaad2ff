"""Rough scales of the nuclear motion, from coarse tables along one mode. NumPy only."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from nmefld_xr.schema import Array, FloatArray

#: Relaxation times are kept between these multiples of 1/Ω, so that default runs stay affordable.
SHORTEST, LONGEST = 10.0, 1e4
#: A run does not cross a barrier of e^_BARRIER in probability, and never sees a tail of e^−_TAIL.
_BARRIER, _TAIL = 7.0, 16.0
#: What lies beyond e^−_CORE adds little to an average.
_CORE = 5.0
#: Along an open mode, beams are expected to climb this far up the potential, in eV.
_BEAM = 2.0
#: Tables are resampled at so many positions.
_NODES = 241


@dataclass(frozen=True)
class Motion:
    """Estimates for one mode."""

    #: The slowest relaxation time of the energy, or None if nothing is bound and damped.
    relaxation_time: float | None
    fastest_rate: float
    #: The energy that the table holds, over that of the stationary distribution's far tail. It is 1
    #: if the tail does not fit.
    headroom: float
    #: The positions between which trajectories are expected to stay.
    span: tuple[float, float]
    #: Those between which they spend nearly all their time.
    core: tuple[float, float]
    closed: bool


def rounded(value: float, digits: int) -> float:
    """`value` to so many significant digits."""
    return float(f"{value:.{digits - 1}e}")


def _integral(y: FloatArray, x: FloatArray) -> FloatArray:
    return np.concatenate([[0.0], np.cumsum((y[1:] + y[:-1]) / 2 * np.diff(x))])


def _downhill(potential: FloatArray, index: int) -> int:
    for step in (1, -1):
        while 0 <= index + step < len(potential) and potential[index + step] < potential[index]:
            index += step
    return index


def _cycle_rate(frequency: float, change: float, drag: float, gain: float, loss: float) -> float:
    """The rate that a step must resolve on a wide limit cycle, or 0 where Ω will do.

    There the energy is set by a small difference of `gain` and `loss`, to which harmonics of about
    √(`change` / `drag`) add. A step's bias is then (ω dt)²/8 with the ω below, as measured on the
    paper's junction. The rate holds it to 0.35% where Ω would leave 1%.
    """
    if not (gain > 0 and loss > 0):
        return 0.0
    squared = frequency**2 + 0.4 * change / drag * gain / (gain + loss)
    return 0.75 * float(np.sqrt(squared)) if squared > 5 * frequency**2 else 0.0


def motion(
    x: FloatArray,
    force: FloatArray,
    friction: FloatArray,
    noise: FloatArray,
    *,
    mass: float,
    frequency: float,
    start: float,
    closed: bool,
) -> Motion:
    """Estimate from the total force, Re γ̃(Ω) and D̃(Ω) at the positions x, for a run from `start`.

    The friction may be negative in places, so it is averaged over whole orbits. The energy then
    diffuses with the coefficient ⟨D̃ v²⟩/2 towards p(E) ∝ exp(−∫ 2⟨γ̃ v²⟩/⟨D̃ v²⟩ dE) per phase
    space. The relaxation time is the variance of E over that coefficient: m/γ̃ for constant γ̃.
    """
    stiffness = abs(np.diff(force) / np.diff(x))
    rate = np.maximum(np.sqrt(stiffness / mass), abs(friction[1:] + friction[:-1]) / (2 * mass))
    index = np.linspace(0, len(x) - 1, _NODES)
    x, force, friction, noise = (
        np.interp(index, np.arange(len(x)), each) for each in (x, force, friction, noise)
    )
    potential = -_integral(force, x)
    bottom = _downhill(potential, int(abs(x - start).argmin()))
    potential -= potential[bottom]
    # The energy that it takes to get from the bottom to each position.
    left, right = (np.maximum.accumulate(potential[bottom::step]) for step in (-1, 1))
    level = np.concatenate([left[:0:-1], right])

    def below(energy: float) -> Array:
        return np.flatnonzero(level <= (energy if closed else max(energy, _BEAM)))

    def up_to(core: float, tail: float, time: float | None, headroom: float) -> Motion:
        cells = index[below(tail)].astype(int).clip(max=len(rate) - 1)
        outer, inner = (
            (x[max(nodes[0] - 1, 0)], x[min(nodes[-1] + 1, len(x) - 1)])
            for nodes in (below(tail), below(core))
        )
        fastest = max(frequency, float(rate[cells].max()))
        return Motion(time, fastest, headroom, outer, inner, closed)

    rim = min(left[-1], right[-1])
    if rim <= frequency / 2 or noise.max() <= 1e-14 * mass * frequency**2:
        return up_to(_CORE * frequency, _TAIL * frequency, None, np.inf)
    energy = frequency / 8 * (8 * rim / frequency) ** np.linspace(0, 1, 48)
    inside = level <= energy[:, None]
    speed = np.sqrt(2 / mass * (energy[:, None] - potential) * inside) * np.gradient(x)
    action, damping = mass * speed.sum(axis=1), (speed * friction).sum(axis=1)
    heating = np.maximum((speed * noise).sum(axis=1), 1e-300)
    exponent = -_integral(np.clip(2 * damping / heating, -1e3 / frequency, 1e3 / frequency), energy)
    fallen = np.maximum.accumulate(exponent) - exponent

    seen = slice(0, max(4, np.append(fallen > _BARRIER, True).argmax() + 1))
    density = np.exp(exponent[seen] - exponent[seen].max())
    weight = density * np.gradient(action)[seen]
    spread = energy[seen] - np.average(energy[seen], weights=weight)
    diffusion = density * heating[seen] * np.gradient(energy)[seen] / 2
    time = (weight * spread**2).sum() / diffusion.sum()
    drag = (speed * friction**2).sum(axis=1)
    change = (speed * (speed / np.gradient(x) * np.gradient(friction, x)) ** 2).sum(axis=1)
    gain = (speed * (-friction).clip(min=0)).sum(axis=1)
    means = np.array([change, drag, gain, damping])[:, seen] @ (density * np.gradient(energy)[seen])
    rate = np.maximum(rate, _cycle_rate(frequency, *means))
    core, tail = (energy[fallen < each][-1] for each in (_CORE, _TAIL))
    return up_to(core, tail, time, energy[-1] / tail)


def minima(x: FloatArray, force: FloatArray) -> FloatArray:
    """The positions at which the force changes its sign so as to restore."""
    cells = np.flatnonzero((force[:-1] > 0) & (force[1:] <= 0))
    return x[cells] + np.diff(x)[cells] * force[cells] / (force[cells] - force[cells + 1])


def merged(motions: list[Motion]) -> Motion:
    """One estimate that covers several along the same mode, and the barriers between them."""
    times = [each.relaxation_time for each in motions if each.relaxation_time is not None]
    return Motion(
        max(times, default=None),
        max(each.fastest_rate for each in motions),
        min(each.headroom for each in motions),
        (min(each.span[0] for each in motions), max(each.span[1] for each in motions)),
        (min(each.core[0] for each in motions), max(each.core[1] for each in motions)),
        motions[0].closed,
    )


def motions_in_wells(
    x: FloatArray,
    force: FloatArray,
    friction: FloatArray,
    noise: FloatArray,
    *,
    mass: float,
    frequency: float,
    start: float,
    closed: bool,
) -> list[Motion]:
    """As `motion`, and also in every well of a closed mode that this does not get to."""
    length = (mass * frequency) ** -0.5
    estimate = partial(motion, mass=mass, frequency=frequency, closed=closed)

    def about(centre: float) -> Motion:
        # Nodes crowd around the bottom, or else a cold well could fall between two of them.
        first, last = np.arcsinh((x[[0, -1]] - centre) / (8 * length))
        nodes = centre + 8 * length * np.sinh(np.linspace(first, last, _NODES))
        tables = (np.interp(nodes, x, each) for each in (force, friction, noise))
        return estimate(nodes, *tables, start=centre)

    found = [estimate(x, force, friction, noise, start=start)]
    if not closed:
        return found
    if np.interp(start, x, np.gradient(x)) * len(x) / _NODES > length:
        found = [about(start)]
    for centre in minima(x, force):
        if not any(each.span[0] <= centre <= each.span[1] for each in found):
            found.append(about(centre))
    return found


def combine(motions: list[Motion], frequencies: FloatArray) -> dict[str, float]:
    """The scales `relaxation_time` and `fastest_rate` of all modes together."""
    # A trajectory ends by leaving along an open mode, so a closed one sets the time if it can.
    relevant = [each for each in motions if each.closed] or motions
    times = [each.relaxation_time for each in relevant if each.relaxation_time is not None]
    time = min(max([*times, SHORTEST / frequencies.min()]), LONGEST / frequencies.max())
    return {
        "relaxation_time": rounded(time, 3),
        "fastest_rate": rounded(max(each.fastest_rate for each in motions), 3),
    }
