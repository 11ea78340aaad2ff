"""The states in which an ensemble of atoms may start."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Beam:
    """An atom or molecule that flies at a thermal slab, for the argument `initial` of `propagate`.

    The surface lies in the xy plane. The highest molecule of the atoms starts above a random point
    of the cell, with a random orientation, and a trajectory ends when it is back at that height or
    as far below the slab. Each trajectory has its own slab, equilibrated at the lattice's
    temperature. A list for `energy`, `angle`, `v` or `j` becomes a dimension, such as
    ``beam_energy``.

    Parameters
    ----------
    energy
        The kinetic energy of the centre of mass.
    angle
        From the surface normal, in degrees.
    azimuth
        The direction of flight in degrees from the x axis, or None for a random one.
    height
        Above the topmost of the other atoms.
    v, j
        A diatomic's level. It starts at a random phase of the classical orbit with the action
        2π(v + ½)ħ and the angular momentum √(j(j + 1)) ħ. Larger molecules start without internal
        motion.
    equilibration
        How long a thermostat acts on the slab beforehand.

    Examples
    --------
    >>> Beam(energy="3.33 eV", angle=45).height
    '6 Å'
    """

    energy: float | str | Sequence[float | str]
    angle: float | Sequence[float] = 0.0
    azimuth: float | None = 0.0
    height: float | str = "6 Å"
    v: int | Sequence[int] = 0
    j: int | Sequence[int] = 0
    equilibration: float | str = "2 ps"


@dataclass(frozen=True, kw_only=True)
class Adsorbate:
    """Slab and adsorbates in equilibrium at the lattice's temperature, as an `initial` state.

    Parameters
    ----------
    v
        The level to which a diatomic's bond is then excited, in the potential along it at the
        geometry given. A list becomes the dimension ``adsorbate_v``.
    equilibration
        How long a thermostat acts on all atoms beforehand.

    Examples
    --------
    >>> Adsorbate(v=1).equilibration
    '2 ps'
    """

    v: int | Sequence[int] | None = None
    equilibration: float | str = "2 ps"
