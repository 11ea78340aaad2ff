"""What the distributions of scattered molecules share."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from nmefld_xr.analysis.surface import Endings, checked, estimates, molecule_doubts, too_early
from nmefld_xr.core import Point
from nmefld_xr.errors import InputError
from nmefld_xr.schema import Array, Status, verdict

EXPECTED = "an ensemble from atomistic.propagate"


def of_atoms(ensemble: object) -> xr.Dataset:
    """The ensemble, if it is one of whole atoms."""
    ensemble, layout = checked(ensemble)
    if layout.modes:
        raise InputError(f"Expected {EXPECTED}, with the dimensions atom and axis.")
    if sorted(np.ravel(ensemble["axis"]).tolist()) != list("xyz"):
        raise InputError("The ensemble has lost some of its axes x, y and z. Keep them in a cut.")
    return ensemble.sel(axis=list("xyz"))


class Scattered:
    """The trajectories of a sweep point whose molecule has `left` above the surface."""

    def __init__(self, point: Point) -> None:
        self._point = point
        self._endings = Endings(point)
        self.left: Array = point["status"] == Status.STOPPED_ABOVE

    def result(
        self, counted: int, doubts: Iterable[str] = (), **pairs: tuple[Any, Any]
    ) -> dict[str, Any]:
        """The `pairs`, each a value and its error, with the counts and the verdict."""
        endings, own = self._endings, list(doubts)
        if not counted:
            own.append("No molecule left that could be counted. Give a stop, or a longer duration.")
        own.append(too_early(self._point, counted))
        return (
            estimates(**pairs)
            | endings.counts
            | {"n_counted": counted}
            | verdict([*own, *molecule_doubts(self._point, endings)])
        )
