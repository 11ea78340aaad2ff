"""Choose the basis, the poles and the tier for one sweep point, and measure the error of each."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from nmefld_xr.electronic.heom import (
    FEW_POLES,
    MOST_POLES,
    Equations,
    Fock,
    Truncation,
    couplings,
    evaluate,
    footprint,
    lay_out,
    tier_sizes,
)
from nmefld_xr.errors import InputError, check_memory
from nmefld_xr.models import System
from nmefld_xr.quantum._basis import Basis, Oscillator, parity_signs
from nmefld_xr.quantum._solve import State, steady_state
from nmefld_xr.schema import FloatArray

#: The sizes of basis that are tried in turn.
_SIZES = (6, 8, 12, 16, 20, 24, 32, 40, 48)
#: No problem of more bytes than this is set up, unless the user asks for it.
_BUDGET = 4e9
#: A problem of more unknowns than this takes over ten seconds, and is worth making smaller.
_SLOW = 4e6
#: The stretch is 2^(k/2) with k below this, which covers excitations of some thousands.
_STRETCHES = 22
#: The poles and the tier are chosen in a basis that is good to this.
_ROUGH = 0.03
#: With a larger error from the basis, not even the first digit is right.
MEANINGLESS = 0.25


@dataclass(frozen=True)
class Settings:
    """What the user asked for. None is chosen from the tolerance."""

    tolerance: float
    basis: int | None
    tier: int | None
    poles: int | None


@dataclass(frozen=True)
class Result:
    """A steady state, its truncation, and the relative errors that go with that, or NaN."""

    state: State
    basis: int
    stretch: float
    tier: int
    poles: int
    basis_error: float
    tier_error: float
    pole_error: float
    #: The cheap basis, tier and pole count at which truncations were compared.
    pilot: tuple[int, int, int]

    @property
    def error(self) -> float:
        return self.basis_error + self.tier_error + self.pole_error

    @property
    def usable(self) -> bool:
        return self.state.solved and self.basis_error <= MEANINGLESS


def _smaller(size: int) -> int:
    """The size to compare with."""
    return max([each for each in _SIZES if each <= 0.85 * size], default=size - 1)


class Problem:
    """One sweep point. Making it is quick, and refuses what cannot be solved."""

    def __init__(
        self, system: System, oscillator: Oscillator, settings: Settings, noise: bool = False
    ) -> None:
        self._noise = noise
        self._system, self._oscillator, self._settings = system, oscillator, settings
        self._tier, self._poles = settings.tier or 2, settings.poles or FEW_POLES
        scaled = np.linspace(-3.8, 3.8, 9)
        x = oscillator.positions(scaled)
        fields = system.hamiltonian, system.interaction, *(lead.coupling for lead in system.leads)
        if not any(field is not None and np.any(field(x) != field(x[:1])) for field in fields):
            raise InputError(
                "The vibration does not couple to the electrons, so it has no unique steady state."
            )
        self._states: dict[tuple[int, float, int, int], State] = {}
        self._basis: Basis | None = None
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

    def _slow(self, size: int, tier: int, poles: int) -> bool:
        return self._footprint(size, tier, poles)[0] > _SLOW

    def _change(self, one: State, other: State) -> float:
        """The largest relative change of an observable. A current that vanishes has no digits."""
        current = max(np.abs(other.current).max(), 1e-3 * self._width)
        changes = [
            abs(one.excitation / other.excitation - 1),
            np.abs(one.population - other.population).max(),
            np.abs(one.current - other.current).max() / current,
            np.abs(one.noise - other.noise).max() / max(other.noise.max(), 1e-9 * self._width),
        ]
        return float(np.nan_to_num(np.max(changes), nan=np.inf))

    def _truncation(self, stretch: float, tier: int, poles: int) -> Truncation:
        x = self._oscillator.positions(np.sqrt(12 * stretch) * np.linspace(-1, 1, 9))
        return replace(lay_out(self._system, x, tier, poles), fock=self._fock)

    def _trial(self, size: int, stretch: float, tier: int, poles: int) -> State:
        key = size, stretch, tier, poles
        if key not in self._states:
            system, oscillator, basis = self._system, self._oscillator, self._basis
            if basis is None or (basis.size, basis.stretch) != (size, stretch):
                self._basis = basis = Basis(system, self._fock, oscillator, size, stretch)
            equations = Equations(system, self._truncation(stretch, tier, poles))
            self._states[key] = steady_state(equations, basis, self._noise)
        return self._states[key]

    def _rough(self) -> tuple[int, int]:
        """A cheap tier and pole count that get the friction and noise at Ω roughly right.

        Far from resonance both are tiny, and a poor truncation would invent a runaway.
        """
        settings, frequency = self._settings, self._oscillator.frequency
        x = self._oscillator.positions(np.array([-1.5, 0.0, 1.5]))
        omega, t = np.array([frequency]), np.zeros(0)

        @cache
        def rates(tier: int, poles: int) -> FloatArray:
            found = evaluate(self._system, x, omega, t, self._truncation(1.0, tier, poles), 1e-6)
            return np.array([found["noise_spectrum"], frequency * found["friction_spectrum"]])

        tier, poles = min(self._tier, 2), min(self._poles, FEW_POLES)

        def gains(more_tiers: int, more_poles: int, least: float) -> bool:
            larger = tier + more_tiers, poles + more_poles
            if not self._fits(_SIZES[1], *larger):
                return False
            one, other = rates(tier, poles), rates(*larger)
            return bool(np.abs(one - other).max() > least * np.abs(other).max())

        while True:
            if poles < (settings.poles or MOST_POLES) and gains(0, 2, _ROUGH):
                poles += 1
            elif tier < (settings.tier or 4) and gains(1, 0, 5 * _ROUGH):
                tier += 1
            else:
                return tier, poles

    def _stretch(self, size: int, tier: int, poles: int) -> float:
        """The stretch that leaves the least weight in the highest basis states."""
        best, least = 1.0, self._trial(size, 1.0, tier, poles).edge
        for stretch in (2.0 ** (np.arange(1, _STRETCHES) / 2)).tolist():
            if least < 1e-6 or not self._oscillator.holds(size + 4, stretch):
                break
            edge = self._trial(size, stretch, tier, poles).edge
            if edge < least:
                best, least = stretch, edge
            elif edge > 4 * least and least < 0.1:
                break
        return best

    def _grow(
        self, size: int, stretch: float, tier: int, poles: int, target: float, largest: int
    ) -> tuple[int, float]:
        """Enlarge the basis until that changes less than `target`. Returns the size and error."""
        before = self._trial(_smaller(size), stretch, tier, poles)
        while True:
            state = self._trial(size, stretch, tier, poles)
            error = max(self._change(before, state), state.edge)
            larger = next((each for each in _SIZES if size < each <= largest), None)
            if error < target or larger is None or not state.solved:
                return size, error
            if not (self._fits(larger, tier, poles) and self._oscillator.holds(larger, stretch)):
                return size, error
            size, before = larger, state

    def solve(self) -> Result:
        """Converge one thing at a time, each while the others are small."""
        settings, (low, few) = self._settings, self._rough()
        tier, poles = max(self._tier, low), max(self._poles, few)
        largest = settings.basis or _SIZES[-1]
        pilot = min(largest, 12 if self._fits(16, low, few) else 8)
        stretch = self._stretch(pilot, low, few)
        pilot, error = self._grow(pilot, stretch, low, few, _ROUGH, largest)
        state = self._trial(pilot, stretch, low, few)
        if not state.solved or (error > MEANINGLESS and settings.basis in (None, pilot)):
            return Result(state, pilot, stretch, low, few, error, np.nan, np.nan, (pilot, low, few))
        size = settings.basis or pilot
        if error < _ROUGH / 5:
            pilot = _smaller(pilot)
        return self.refine(size, stretch, tier, poles, (pilot, low, few))

    def refine(
        self, size: int, stretch: float, tier: int, poles: int, cheap: tuple[int, int, int]
    ) -> Result:
        """Raise the poles, the tier and the basis from these on, and measure their errors."""
        settings, (pilot, low, few) = self._settings, cheap
        share, largest = settings.tolerance / 3, settings.basis or _SIZES[-1]

        def change(*truncations: tuple[int, int]) -> float:
            return self._change(*(self._trial(pilot, stretch, *each) for each in truncations))

        while (pole_error := change((low, poles), (low, poles + 2))) > share:
            if settings.poles or poles == MOST_POLES or not self._fits(size, tier, poles + 1):
                break
            poles += 1
        while True:
            # Fewer poles serve to compare tiers, as long as the state remains recognisable.
            used = few
            while used > FEW_POLES and self._slow(pilot, tier + 1, used):
                if change((low, used - 1), (low, few)) > 2 * MEANINGLESS:
                    break
                used -= 1
            other = tier + 1 if tier == 1 or self._fits(pilot, tier + 1, used) else tier - 1
            tier_error = change((tier, used), (other, used))
            if settings.tier or tier_error < share or not self._fits(size, tier + 1, poles):
                break
            tier += 1

        if settings.basis is None and self._slow(size, tier, poles):
            size = pilot
        size, error = self._grow(size, stretch, tier, poles, share, largest)
        state = self._trial(size, stretch, tier, poles)
        return Result(state, size, stretch, tier, poles, error, tier_error, pole_error, cheap)
