"""Solutions at a few positions, from whose differences the error of a truncation follows."""

from dataclasses import replace

import numpy as np

from nmefld_xr.electronic.heom._equations import Truncation
from nmefld_xr.electronic.heom._fock import couplings
from nmefld_xr.electronic.heom._response import evaluate
from nmefld_xr.models import System
from nmefld_xr.schema import Array, FloatArray

#: Frequencies up to this many eV are those of vibrations.
_SLOW = 0.05
SPECTRA = ("friction_spectrum", "noise_spectrum")

Forces = dict[str, Array]


def spread(x: FloatArray, count: int) -> FloatArray:
    """Up to `count` of the positions, far apart, starting from the most central one."""
    chosen = [np.linalg.norm(x - np.median(x, axis=0), axis=1).argmin()]
    while len(chosen) < count:
        distance = np.linalg.norm(x[:, None] - x[chosen], axis=-1).min(axis=1)
        if distance.max() == 0:
            break
        chosen.append(distance.argmax())
    return x[chosen]


class Trials:
    """The forces at the `probes`, for any tier and poles. `omega` ends with the `vibrations`."""

    def __init__(
        self,
        system: System,
        layout: Truncation,
        probes: FloatArray,
        tolerance: float,
        vibrations: FloatArray | tuple[()] = (),
    ) -> None:
        self._system, self._layout, self._probes = system, layout, probes
        self._tolerance, coldest = tolerance, min(lead.kT for lead in system.leads)
        self.omega = np.r_[0, np.geomspace(coldest / 2, 2 * layout.window.energy, 60), vibrations]
        # Symmetry can make the force or the current vanish, which leaves no peak to compare with.
        slopes = np.array([layout.fock.gradients(system, each)[:, 0] for each in probes])
        self._floors = {
            "adiabatic_force": 0.1 * np.abs(slopes).max() + 1e-30,
            "current": 0.01 * np.sum(np.abs(couplings(system, probes)) ** 2, axis=(1, 2)).max(),
            "population": 1.0,
        }
        self._known: dict[tuple[int, int], Forces] = {}

    def __call__(self, tier: int, poles: int) -> Forces:
        if (tier, poles) not in self._known:
            truncation = replace(self._layout, tier=tier, poles=poles)
            self._known[tier, poles] = evaluate(
                self._system, self._probes, self.omega, np.zeros(0), truncation, self._tolerance
            )
        return self._known[tier, poles]

    def change(self, one: Forces, other: Forces) -> FloatArray:
        """At each probe, the largest difference relative to the `other`'s peak over them all.

        Far from resonance the spectra that a vibration feels are tiny against that peak. So a fifth
        of their difference relative to their own peak counts too.
        """

        def relative(ours: Array, theirs: Array, floor: float = 1e-30) -> FloatArray:
            miss = np.abs(ours - theirs).reshape(len(ours), -1).max(axis=1)
            return np.asarray(miss / max(np.abs(theirs).max(), floor))

        slow = self.omega <= _SLOW
        changes = [relative(one[name], other[name], floor) for name, floor in self._floors.items()]
        changes += [relative(one[name], other[name]) for name in SPECTRA]
        changes += [relative(one[name][:, slow], other[name][:, slow]) / 5 for name in SPECTRA]
        return np.max(changes, axis=0)
