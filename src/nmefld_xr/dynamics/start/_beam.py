"""Incoming beams as initial states."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Beam:
    """Molecules that fly in along one mode, for the argument `initial` of `propagate`.

    Every other mode starts on the classical orbit with the action ∮ p dx = 2π (level + ½), under
    the bare and the adiabatic force at the beam's position, with a random phase.

    Parameters
    ----------
    position
        Where the beam starts, along its mode.
    energy
        The kinetic energy along that mode. It becomes the coordinate ``beam_energy``, and a list
        becomes a dimension.
    mode
        The mode's name. It can be left out if there is one mode, or only one with an open grid.
    direction
        −1 to fly towards smaller positions, or +1.
    level
        The vibrational level of the other modes. With several modes it becomes the coordinate
        ``beam_level``, and a list becomes a dimension.

    Examples
    --------
    >>> Beam(position="5 Å", energy=[0.5, "800 meV"]).direction
    -1
    """

    position: float | str
    energy: float | str | Sequence[float | str]
    mode: str | None = None
    direction: int = -1
    level: int | Sequence[int] = 0
