"""The heights at which a trajectory ends."""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from nmefld_xr.core import compiled
from nmefld_xr.errors import InputError
from nmefld_xr.schema import Array, FloatArray, Status
from nmefld_xr.units import to_internal

_BELOW, _ABOVE = int(Status.STOPPED_BELOW), int(Status.STOPPED_ABOVE)


class Exits(NamedTuple):
    """The atoms of molecule k are ``members[edges[k] : edges[k + 1]]``."""

    members: Array
    edges: Array
    low: float
    high: float

    @classmethod
    def of(cls, molecule_index: Array, stop: Any) -> "Exits":
        """Read `stop`: a height, ``(low, high)`` or ``{"z": (low, high)}``. None is no end."""
        if isinstance(stop, Mapping) and list(stop) == ["z"]:
            stop = stop["z"]
        pair = stop if isinstance(stop, list | tuple) else (None, stop)
        if len(pair) != 2 or isinstance(stop, Mapping):
            raise InputError(f"stop must be a height z, or (low, high), not {stop!r}.")
        low, high = (
            far if end is None else to_internal(end, "length", name="stop", length_unit="angstrom")
            for end, far in zip(pair, (-np.inf, np.inf), strict=True)
        )
        if np.ndim(low) or np.ndim(high) or not low < high:
            raise InputError(f"stop must be (low, high) with low below high, not {stop!r}.")
        members = np.argsort(molecule_index, kind="stable")
        edges = np.searchsorted(molecule_index[members], np.arange(molecule_index.max() + 2))
        return cls(members, edges, float(low), float(high))

    @property
    def molecules(self) -> list[Array]:
        return np.split(self.members, self.edges)[1:-1]

    @property
    def description(self) -> str:
        return json.dumps([[end if np.isfinite(end) else None for end in (self.low, self.high)]])


@compiled
def passed(
    exits: Exits, positions: FloatArray, momenta: FloatArray, masses: FloatArray
) -> tuple[int, int]:
    """The status, and the first molecule whose centre is beyond an end and moves away, or −1."""
    for molecule in range(len(exits.edges) - 1):
        mass = moment = momentum = 0.0
        for k in range(exits.edges[molecule], exits.edges[molecule + 1]):
            atom = exits.members[k]
            mass += masses[atom]
            moment += masses[atom] * positions[atom, 2]
            momentum += momenta[atom, 2]
        if moment > exits.high * mass and momentum > 0:
            return _ABOVE, molecule
        if moment < exits.low * mass and momentum < 0:
            return _BELOW, molecule
    return 0, -1
