"""Choose the basis, the poles and the tier for one sweep point, and measure the error of each."""

from dataclasses import dataclass, replace
from functools import cache, lru_cache

import numpy as np

from nmefld_xr.electronic.heom._equations import Equations
from nmefld_xr.electronic.heom._fock import Fock, couplings
from nmefld_xr.electronic.heom._hierarchy import tier_sizes
from nmefld_xr.electronic.heom._truncation import FEW_POLES, MOST_POLES, footprint, lay_out
from nmefld_xr.errors import InputError, check_memory
from nmefld_xr.models._system import System
from nmefld_xr.quantum._basis import Basis, Oscillator, parity_signs
from nmefld_xr.quantum._solve import State, steady_state

#: The sizes of basis that are tried in turn.
_SIZES = (6, 8, 12, 16, 20, 24, 32, 40, 48)
#: No problem of more bytes than this is set up, unless the user asks for it.
_BUDGET = 4e9
#: The stretch is 2^(k/2) with k below this, which covers excitations of some thousands.
_STRETCHES = 22


@dataclass(frozen=True)
class Settings:
    """What the user asked for. None is chosen from the tolerance."""

    tolerance: float
    basis: int | None
    tier: int | None
    poles: int | None


@dataclass(frozen=True)
class Result:
    """A steady state, its truncation, and the relative errors that go with that."""

    state: State
    basis: int
    stretch: float
    tier: int
    poles: int
    basis_error: float
    tier_error: float
    pole_error: float


class Problem:
    """One sweep point. Making it is quick, and refuses what cannot be solved."""

    def __init__(self, system: System, oscillator: Oscillator, settings: Settings) -> None:
        self._system, self._oscillator, self._settings = system, oscillator, settings
        self._tier, self._poles = settings.tier or 2, settings.poles or FEW_POLES
        scaled = np.linspace(-3.8, 3.8, 9)
        x = oscillator.positions(scaled)
        fields = system.hamiltonian, system.interaction, *(lead.coupling for lead in system.leads)
        if not any(field is not None and np.any(field(x) != field(x[:1])) for field in fields):
            raise InputError(
                "The vibration does not couple to the electrons, so it has no unique steady state."
            )
        self._fock = Fock.of(system, x)
        self._symmetric = parity_signs(system, oscillator, scaled) is not None
        self._width = float(np.sum(np.abs(couplings(system, x)) ** 2, axis=(1, 2)).max())
        size = settings.basis or _SIZES[1]
        unknowns, needed = self._footprint(size, self._tier, self._poles)
        check_memory(
            needed,
            f"The quantum problem for {system.sites} sites at basis={size}, tier={self._tier} and "
            f"poles={self._poles} has {unknowns:.3g} unknowns. It",
            "Reduce basis (a few tens of states cover hundreds of levels), tier or poles, or use "
            "fewer sites.",
        )

    def _footprint(self, size: int, tier: int, poles: int) -> tuple[int, float]:
        """The number of unknowns, and about how many bytes it takes to solve for them."""
        points = size**2 // (2 if self._symmetric and size % 2 == 0 else 1)
        sizes = tier_sizes(self._fock, poles, tier)
        dense, krylov = 75 * (sizes[0] * points) ** 2, 400 * sum(sizes[:-1]) * points
        electronic = footprint(self._fock, poles, tier)[1] / 2
        return sum(sizes) * points, dense + krylov + 60 * sum(sizes) * points + electronic

    def _fits(self, size: int, tier: int, poles: int) -> bool:
        return self._footprint(size, tier, poles)[1] < _BUDGET

    def _change(self, one: State, other: State) -> float:
        """The largest relative change of an observable. A current that vanishes has no digits."""
        current = max(np.abs(other.current).max(), 1e-3 * self._width)
        changes = [
            abs(one.excitation / other.excitation - 1),
            np.abs(one.population - other.population).max(),
            np.abs(one.current - other.current).max() / current,
        ]
        return float(np.nan_to_num(np.max(changes), nan=np.inf))

    def solve(self) -> Result:
        """Converge one thing at a time, each while the others are small."""
        system, oscillator, settings = self._system, self._oscillator, self._settings
        share = settings.tolerance / 3

        @lru_cache(maxsize=1)
        def basis(size: int, stretch: float) -> Basis:
            return Basis(system, self._fock, oscillator, size, stretch)

        @cache
        def trial(size: int, stretch: float, tier: int, poles: int) -> State:
            x = oscillator.positions(np.sqrt(12 * stretch) * np.linspace(-1, 1, 9))
            truncation = replace(lay_out(system, x, tier, poles), fock=self._fock)
            return steady_state(Equations(system, truncation), basis(size, stretch))

        def grow(size: int, tier: int, poles: int, target: float) -> tuple[int, float]:
            """Enlarge the basis until that changes less than `target`. Returns size and error."""
            smaller = max([each for each in _SIZES if each <= 0.85 * size], default=size - 1)
            before = trial(smaller, stretch, tier, poles)
            while True:
                state = trial(size, stretch, tier, poles)
                error = max(self._change(before, state), state.edge)
                larger = next((each for each in _SIZES if each > size), None)
                if error < target or settings.basis or larger is None:
                    return size, error
                if not (self._fits(larger, tier, poles) and oscillator.holds(larger, stretch)):
                    return size, error
                size, before = larger, state

        # The best stretch leaves the least weight in the highest basis states.
        low, few = min(self._tier, 2), min(self._poles, FEW_POLES)
        pilot = min(settings.basis or 12, 12 if self._fits(16, low, few) else 8)
        stretch, edge = 1.0, trial(pilot, 1.0, low, few).edge
        for each in 2.0 ** (np.arange(1, _STRETCHES) / 2):
            if edge < 1e-6 or not oscillator.holds(2 * pilot, each):
                break
            found = trial(pilot, each, low, few).edge
            if found < edge:
                stretch, edge = float(each), found
            elif found > 4 * edge and edge < 0.1:
                break
        if settings.basis is None:
            pilot = grow(pilot, low, few, 0.03)[0]
        elif edge > 0.03:
            pilot = min(settings.basis, 20)

        poles = self._poles
        while True:
            pole_error = self._change(*(trial(pilot, stretch, low, n) for n in (poles, poles + 2)))
            if settings.poles or pole_error < share or poles == MOST_POLES:
                break
            if not self._fits(settings.basis or pilot, self._tier, poles + 1):
                break
            poles += 1

        tier = self._tier
        while True:
            other = tier + 1 if tier == 1 or self._fits(pilot, tier + 1, few) else tier - 1
            tier_error = self._change(*(trial(pilot, stretch, n, few) for n in (tier, other)))
            if settings.tier or tier_error < share:
                break
            if not self._fits(settings.basis or pilot, tier + 1, poles):
                break
            tier += 1

        size, basis_error = grow(settings.basis or pilot, tier, poles, share)
        state = trial(size, stretch, tier, poles)
        return Result(state, size, stretch, tier, poles, basis_error, tier_error, pole_error)
