"""The slow diffusion of a vibration of a few quanta, on harmonic orbits. NumPy only.

All orbits share the centre and the frequency of the mean one. The frequency holds the friction's
reactive part, which undoes the mean force's softening where the electrons are too slow to follow.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator

from nmefld_xr.core import Point
from nmefld_xr.embedding.common import friction_spectrum, mean_potential
from nmefld_xr.embedding.path._cycle import in_use, interpolant, rates_on
from nmefld_xr.embedding.path._periodic import Cycle
from nmefld_xr.schema import FloatArray

#: Above this mean action the nuclei are classical, and the orbits far too wide for an expansion.
_HOTTEST = 12.0
#: The orbits: two small ones for the slopes at rest, and these shares of the widest action.
_SMALL, _SHARES = np.array([0.01, 0.04]), np.linspace(0, 1, 11)[1:] ** 1.5
#: The widest orbit, in mean actions.
_WIDEST = 9.0
_CYCLE = Cycle(1.0, 128)
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(9)
_WEIGHTS /= _WEIGHTS.sum()


@dataclass(frozen=True)
class ActionDiffusion:
    """The action J diffuses as ∂p/∂t = ∂/∂J J (loss + gain ∂/∂J) p, given on some `orbits`."""

    centre: float
    frequency: float
    orbits: FloatArray
    loss: FloatArray
    gain: FloatArray

    @cached_property
    def action(self) -> FloatArray:
        return (np.arange(800) + 0.5) / 800 * self.orbits[-1]

    @cached_property
    def curves(self) -> FloatArray:
        """The loss and the gain at each `action`."""
        return PchipInterpolator(self.orbits, [self.loss, self.gain], axis=1)(self.action)

    @property
    def slopes(self) -> FloatArray:
        """Those of the loss and the gain at rest."""
        return np.diff([self.loss[:2], self.gain[:2]])[:, 0] / np.diff(_SMALL)

    @property
    def at_rest(self) -> FloatArray:
        return np.array([self.loss[0], self.gain[0]]) - self.slopes * _SMALL[0]

    def _exponent(self, coldness: FloatArray) -> FloatArray:
        return (np.cumsum(coldness) - coldness / 2) * 2 * self.action[0]

    def probability(self, factor: float = 1.0) -> FloatArray:
        """Of each `action`, with the noise multiplied by `factor`."""
        exponent = self._exponent(self.curves[0] / self.curves[1]) / factor
        weight = np.exp(exponent.min() - exponent)
        return weight / weight.sum()

    def mean(self, factor: float = 1.0) -> float:
        return float(self.probability(factor) @ self.action)

    @property
    def relaxation(self) -> float:
        """The rate at which the mean action relaxes."""
        probability, action = self.probability(), self.action
        variance = probability @ (action - self.mean()) ** 2
        return float(probability @ (action * self.curves[1]) / variance)

    @property
    def graininess(self) -> float:
        """How far the mean moves if each orbit has the temperature of one half a quantum wider."""
        coldness, action = self.curves[0] / self.curves[1], self.action
        change = self._exponent(np.abs(np.interp(action + 0.5, action, coldness) - coldness))
        return abs(float(self.probability() @ ((action - self.mean()) * change)))

    def departure(self, order: int) -> float:
        """How far the rates are from their expansion to this order, relative to the relaxation."""
        expansion = self.at_rest[:, None] + order * self.slopes[:, None] * self.action
        loss, gain = np.abs(self.curves - expansion) @ (self.probability() * self.action)
        return float((loss + gain / self.mean()) / self.mean() / self.relaxation)


def action_diffusion(point: Point, boundary: str) -> ActionDiffusion | None:
    """That of an embedding about its deepest well, or None if it is hot or far from harmonic."""
    (x,), mass, bare = point.grid, point["mode_mass"][0], point["mode_frequency"][0]
    force = CubicSpline(x, (point["bare_force"] + point["adiabatic_force"])[:, 0])
    between = interpolant(point, (boundary,))
    centre = x[mean_potential(point.grid, point["potential"], point["adiabatic_force"]).argmin()]
    frequency, action = bare, 1.0
    if not bare > 0:
        return None
    for _ in range(4):
        for _ in range(3):
            places = (centre + np.sqrt(action / (mass * frequency)) * _NODES).clip(x[0], x[-1])
            stiffness = -_WEIGHTS @ force(places, 1)
            centre += _WEIGHTS @ force(places) / max(stiffness, mass * bare**2 / 2)
        spectrum = friction_spectrum(in_use(between(places[:, None])), np.array([frequency]))
        squared = (stiffness - frequency * _WEIGHTS @ spectrum.imag.ravel()) / mass
        if not squared > (bare / 2) ** 2:
            return None
        frequency = np.sqrt(squared)
        orbits = np.r_[_SMALL, _SHARES * _WIDEST * action]
        path = centre + np.outer(_CYCLE.displacement, np.sqrt(2 * orbits / (mass * frequency)))
        if path.min() < x[0] or path.max() > x[-1]:
            return None
        friction, noise = rates_on(_CYCLE, between, path, np.full((1, 1), 1 / frequency))
        if not (np.isfinite(friction).all() and np.all(noise > 0)):
            return None
        rates = np.array([friction, noise / (2 * frequency)]) / (mass * frequency)
        found = ActionDiffusion(centre, frequency, orbits, *rates)
        if (mean := found.mean()) > _HOTTEST:
            return None
        if 0.6 < mean / action < 1.15:
            return found
        action = 1.2 * mean
    return None
