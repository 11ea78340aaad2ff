"""Interacting electrons with no settings: the cheapest method that is good enough, in bounded time.

The methods are the mean field, and the hierarchy at tier 2 or 3. They fail in opposite corners: the
first where U outweighs the level widths, and the second where it is cold and the bias is low.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nmefld_xr.electronic import heom, mean_field, negf
from nmefld_xr.electronic.heom import SPECTRA, Forces, Trials, Truncation
from nmefld_xr.errors import InputError, warn
from nmefld_xr.models import System
from nmefld_xr.schema import FloatArray

#: The error that is aimed at, and the one beyond which there is a warning.
_AIM, _POOR = 0.01, 0.05
#: The `heom.effort` that a hierarchy may take: for the whole grid, and for one trial at the probes.
_DEAR, _TRIAL = 25.0, 8.0
#: It may take that much to mend an error of this size, and less for a smaller one, down to `_FREE`.
_WORTH, _FREE = 0.04, 1.0
#: The tier's error is measured with this many poles, and the search for their number ends at that.
_FEW_POLES, _MOST_POLES = 4, 14
#: Tier 3 errs by this share of its difference from tier 2: in other bands, and in wide ones.
_REMAINDER = (0.3, 0.15)


@dataclass(frozen=True)
class MeanField:
    """The choice of no hierarchy. `ratios` scale its expected error to that found at `probes`."""

    probes: FloatArray
    ratios: FloatArray
    tier = poles = 0

    def spectra(self, system: System, x: FloatArray, omega: FloatArray) -> Forces:
        """As `mean_field.spectra`, with the error that was measured."""
        results = mean_field.spectra(system, x, omega)
        nearest = np.linalg.norm(x[:, None] - self.probes, axis=-1).argmin(axis=1)
        results["truncation_error"] = np.minimum(
            results["truncation_error"] * self.ratios[nearest], 1.0
        )
        return results


Method = MeanField | Truncation


class _Candidate(NamedTuple):
    method: Method
    errors: FloatArray  # at the probes
    effort: float


def _probes(x: FloatArray, spans: FloatArray | None) -> tuple[FloatArray, FloatArray]:
    """Positions at which errors are measured, and how much trajectories dwell near each."""

    def distance(positions: FloatArray) -> FloatArray:
        if spans is None:
            return np.zeros(len(positions))
        return (abs(2 * positions - spans.sum(axis=1)) / np.ptp(spans, axis=1)).max(axis=1)

    if not (inner := distance(x) < 0.65).any():
        return _probes(x, None)
    probes = heom.spread(x[inner], 5)
    if not inner.all():
        probes = np.unique(np.r_[probes, heom.spread(x, 3)[1:]], axis=0)
    far = distance(probes)
    return probes, np.select([far <= max(0.4, far.min()), far < 0.65], [1.0, 0.3])


class _Comparison:
    """The methods at the probes, and their errors there."""

    def __init__(
        self, system: System, x: FloatArray, spans: FloatArray | None, vibrations: FloatArray
    ) -> None:
        self._system, self._x, self._vibrations = system, x, vibrations
        self.probes, self.weights = _probes(x, spans)
        self._expected = mean_field.spectra(system, self.probes, np.zeros(1))["truncation_error"]

    def felt(self, errors: FloatArray) -> float:
        """The error where trajectories go."""
        return float(np.max(self.weights * errors))

    def _change(self, one: Forces, other: Forces) -> FloatArray:
        """As `Trials.change`, or that of each vibration's own friction and noise if it is more."""
        changes, modes = [self._trials.change(one, other)], np.arange(len(self._vibrations))
        for name in SPECTRA:
            ours, theirs = (
                each[name][:, modes - len(modes), modes, modes] for each in (one, other)
            )
            usual = np.average(abs(theirs), axis=0, weights=self.weights)
            # A mode that the electrons do not feel has rounding errors for its spectra.
            least = 1e-12 * abs(other[name]).max() + 1e-30
            changes.append(np.max(abs(ours - theirs) / np.maximum(abs(theirs), usual + least), 1))
        return np.max(changes, axis=0)

    def _effort(self, tier: int, poles: int, positions: FloatArray) -> float:
        return len(positions) * heom.effort(self._layout.fock, poles, tier)

    def _poles(self) -> tuple[int, FloatArray]:
        """Enough poles for tier 2, as far as the search and the grid afford, and their error."""
        spent = 0.0
        for poles in range(_FEW_POLES, _MOST_POLES + 1):
            error = self._change(self._trials(2, poles), self._trials(2, poles + 2))
            spent += self._effort(2, poles, self.probes) + self._effort(2, poles + 2, self.probes)
            dear = spent > _TRIAL / 2 or self._effort(2, poles + 1, self._x) > _DEAR
            if dear or self.felt(error) < _AIM / 2:
                break
        return poles, error

    def _band_error(self, poles: int, reference: Forces) -> FloatArray:
        """What wide bands in place of Lorentzians cost the same electrons without interaction."""
        system, omega = replace(self._system, interaction=None), self._trials.omega
        if not self._layout.wide or all(np.isinf(lead.bandwidth) for lead in system.leads):
            return np.zeros(len(self.probes))
        wide = Trials(system, self._layout, self.probes, 1e-4, self._vibrations)(2, poles)
        exact = negf.spectra(system, self.probes, omega)
        shifted = {name: reference[name] + wide[name] - exact[name] for name in exact}
        return np.minimum(self._change(wide, exact), self._change(shifted, reference))

    def _checked(self) -> list[_Candidate]:
        """Every method, with its error from tier 3 and the estimated error of that."""
        system, probes, expected = self._system, self.probes, self._expected
        self._trials = trial = Trials(system, self._layout, probes, 1e-4, self._vibrations)
        poles, pole_error = self._poles()
        field = mean_field.spectra(system, probes, trial.omega)
        finer, low, high = trial(2, poles + 2), trial(2, _FEW_POLES), trial(3, _FEW_POLES)
        third = {name: finer[name] + high[name] - low[name] for name in field}
        step, apart = self._change(finer, third), self._change(field, third)
        band_error = self._band_error(poles + 2, third)
        # Methods that fail in different ways do not agree by chance. If they disagree, the blame
        # goes to the one that cannot show otherwise.
        left = np.minimum(_REMAINDER[self._layout.wide] * step, apart) + band_error
        measured = np.clip(expected, apart - step - pole_error - band_error, apart + left)
        left = np.maximum(left, np.minimum(apart - 2 * measured, step))
        found = [_Candidate(MeanField(probes, measured / (expected + 1e-30)), measured, 0.0)]
        for tier, own in ((2, self._change(trial(2, poles), third)), (3, pole_error)):
            errors = np.minimum(own + left, 1.0)
            truncation = replace(self._layout, tier=tier, poles=poles).measured(probes, errors)
            found.append(_Candidate(truncation, errors, self._effort(tier, poles, self._x)))
        return found

    def candidates(self) -> list[_Candidate]:
        """The methods that are worth a thought, the cheapest first."""
        if self.felt(self._expected) > _AIM and self._system.sites <= heom.MOST_SITES:
            self._layout = heom.widened(self._system, self._x, 2, _FEW_POLES)
            if self._effort(3, _FEW_POLES, self.probes) <= _TRIAL:
                with suppress(InputError):  # its linear equations may fail to converge
                    return self._checked()
        return [_Candidate(MeanField(self.probes, np.ones(len(self.probes))), self._expected, 0.0)]


def choose(
    system: System, x: FloatArray, vibrations: FloatArray, spans: FloatArray | None = None
) -> Method:
    """The method for the positions `x`, of which trajectories should keep to `spans` (mode, 2)."""
    comparison = _Comparison(system, x, spans, vibrations)
    (best, errors, _), *dearer = comparison.candidates()
    for method, others, effort in dearer:
        error = comparison.felt(errors)
        allowed = max(_FREE, _DEAR * min(error / _WORTH, 1) * (error > _AIM))
        if effort <= allowed and comparison.felt(others) < 0.7 * error:
            best, errors = method, others
    if (error := np.average(errors, weights=comparison.weights)) > _POOR:
        words = (
            f"HEOM at tier={best.tier} and poles={best.poles}" if best.tier else "The mean field"
        )
        warn(
            f"{words} is the best that these interacting electrons allow in about a minute, and "
            f"its error is about {error:.2g}. Give electronic_forces a tolerance, or a tier and "
            "poles, to solve the hierarchy at any cost."
        )
    if isinstance(best, Truncation) and spans is not None:
        best = replace(best, spans=tuple(map(tuple, spans.tolist())))
    return best
