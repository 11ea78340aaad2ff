"""The energy balance of a mode whose mean force has several wells. NumPy only."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nmefld_xr.balance._forecast import RARE
from nmefld_xr.balance._foresee import forecast
from nmefld_xr.balance._one_mode import OneMode
from nmefld_xr.balance.orbits import Surface

#: The relative error of N_vib from which it is in doubt.
_TOLERANCE = 0.05
#: The probability beyond the largest amplitude.
_TAIL = 1e-8
#: A well traps a cold start if that stays in it for so many relaxation times.
_TRAPPED = 10.0


@dataclass(frozen=True)
class SeveralWells:
    """A forecast in which wells besides that of a cold start matter."""

    found: OneMode

    @classmethod
    def of(cls, surface: Surface, thermal: bool) -> "SeveralWells | None":
        usable = "potential" in surface.point and "thermal_energy" in surface.point
        found = forecast(surface, thermal) if usable else None
        return cls(found) if isinstance(found, OneMode) and found.elsewhere else None

    @property
    def _main(self) -> int:
        """The most probable well. Of equal ones, that of a cold start."""
        weights, cold = self.found.weights, self.found.cold_well
        return cold if cold >= 0 and weights[cold] > 0.99 * weights.max() else int(weights.argmax())

    @property
    def centre(self) -> float:
        return float(self.found.surface.centres[self._main, 0])

    def _amplitude(self, among: Any, tail: float) -> float:
        """The distance from the centre that holds all but a `tail` of some of the states."""
        distance = np.abs(self.found.states.x[among] - self.centre)
        order = distance.argsort()[::-1]
        beyond = np.cumsum(self.found.probability[among][order])
        return float(distance[order][np.searchsorted(beyond, tail * beyond[-1])])

    @property
    def reach(self) -> float:
        """The amplitude up to which the curves of the main well are followed."""
        return self._amplitude(self.found.states.well == self._main, RARE / 10)

    def statistics(self) -> dict[str, Any]:
        """The variables of `energy_balance` that concern all wells."""
        found = self.found
        cold = found.cold_well if found.cold_well >= 0 else self._main
        second = int(np.argmax(np.where(np.array(found.wells) == self._main, -1, found.weights)))
        first, stay = found.well_excitation[cold, 0], found.stay_in(cold, 1.0)
        trapped = stay > _TRAPPED * found.relaxation_time
        return {
            "excitation": found.excitation,
            "first_well_excitation": first,
            "largest_amplitude": self._amplitude(slice(None), _TAIL),
            "relaxation_time": found.relaxation_time,
            "second_well_amplitude": abs(found.surface.centres[second, 0] - self.centre),
            "escape_time": stay,
            "damping_ratio": max(each.damping for each in found.vibrations),
            "metastable": trapped and not abs(found.excitation[0] / first - 1) < 0.02,
            "cut_off": found.at_rim > RARE,
        }

    def doubts(self, exact: float) -> list[str]:
        """`exact` is the main well's N_vib with the whole memory, if the forecast had none."""
        doubts = []
        if (error := self.found.weight_error) > _TOLERANCE:
            doubts.append(
                f"The weights of the wells leave N_vib uncertain by {error:.0%}. Use propagate, "
                "with a duration far above escape_time."
            )
        if abs(exact / self.found.well_excitation[self._main, 0] - 1) > _TOLERANCE:
            doubts.append(
                "The weights of a model's wells leave out the memory along the path, which matters "
                "here. Pass path_memory(model)."
            )
        return doubts
