"""By how much classical nuclei are too hot or too cold, and the noise that mends it. NumPy only.

Path memory is exact to second order in the coupling. At fourth order its noise does not follow the
path, and its nuclei lack a commutator. The quantum theory of that order gives two estimates of the
excess in the mean action J, and a third is that there is none. Each is weighted with its own
uncertainty, whose factors were fitted to the quantum solver. docs/validation/survey.md tests it.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from nmefld_xr.core import Point
from nmefld_xr.electronic.negf import Heating, two_loop
from nmefld_xr.embedding.path._action_diffusion import ActionDiffusion, action_diffusion
from nmefld_xr.models import System
from nmefld_xr.schema import QUANTUM_HEAT, FloatArray

#: A smaller share of J is left as it is, and the noise is changed by no more than this factor.
_SMALLEST, _MOST = 0.02, 3.0
#: The embedding must have the golden rule's rates to this, or the two are not comparable.
_AGREEMENT = 0.15
#: The fitted uncertainties are typical misses, and some are larger.
_CAUTION = 1.35


class _Excess(NamedTuple):
    """Of the classical J over the quantum one."""

    value: float
    error: float


def _by_neglect(classical: ActionDiffusion) -> _Excess:
    """None, while the rates are smooth and change little from one quantum to the next."""
    bend = min(classical.departure(1), 1)
    return _Excess(0.0, np.hypot(2.3 * classical.graininess / classical.mean(), 0.2 * bend))


def _by_difference(classical: ActionDiffusion, quantum: Heating) -> _Excess:
    """From the terms of dJ/dt that the embedding lacks, while the rates are nearly linear in J."""
    mean, bend = classical.mean(), classical.departure(1)
    off_path = quantum.gain[1] - 2 * classical.slopes[1]
    terms = np.array([quantum.gain[2], off_path * mean, -quantum.loss[2] * mean])
    terms /= classical.relaxation
    unseen = 5 * _by_neglect(classical).error * min(bend, 1)
    return _Excess(-terms.sum(), np.hypot(0.5 * np.abs(terms).sum() * bend, unseen))


def _by_balance(classical: ActionDiffusion, quantum: Heating) -> _Excess:
    """From the quantum steady state. It holds for any coupling while few quanta are excited."""
    gain, loss = quantum.gain[0] + quantum.gain[2], quantum.loss @ [1, 0, 1] - quantum.gain[1]
    with np.errstate(invalid="ignore", divide="ignore"):
        action = 2 * gain / (loss + np.sqrt(loss**2 + 4 * quantum.loss[1] * gain))
        golden = quantum.gain[0] / quantum.loss[0]
    if not (0 < action < np.inf and 0 < golden < np.inf):
        return _Excess(0.0, np.inf)
    quanta, change = max(action, golden) - 0.5, classical.departure(0) + classical.departure(1)
    error = np.hypot(0.25 * quanta * change, 0.4 * (action - golden))
    return _Excess(classical.mean() - action, error)


def _combined(classical: ActionDiffusion, quantum: Heating) -> _Excess:
    estimates = [each(classical, quantum) for each in (_by_difference, _by_balance)]
    values, errors = np.transpose([*estimates, _by_neglect(classical)])
    weights = 1 / (errors**2 + 1e-8)
    value = weights @ values / weights.sum()
    # The next order changes both estimates alike, unless they end at the ground state.
    excited = max(1 - 0.5 / (classical.mean() - value), 0)
    shared = (0.04 + 0.3 * excited) * value
    anharmonic = 0.02 * min(classical.departure(1), 1)
    return _Excess(value, _CAUTION * math.hypot(weights.sum() ** -0.5, shared, anharmonic))


def _noise_factor(classical: ActionDiffusion, excess: _Excess) -> float:
    """The factor that removes the excess, or 1 if that is small or uncertain."""
    wanted = classical.mean() - excess.value
    attainable = classical.mean(1 / _MOST) < wanted < classical.mean(_MOST)
    if not attainable or abs(excess.value) < max(_SMALLEST * wanted, excess.error / 2):
        return 1.0
    factor = brentq(lambda each: classical.mean(each) - wanted, 1 / _MOST, _MOST, xtol=1e-5)
    return round(float(factor), 3)


def _is_linear(system: System, x: FloatArray) -> bool:
    """Whether the slope of the Hamiltonian is all that couples at the positions x."""
    slopes = system.hamiltonian.gradient(x[:, None])
    fixed = all(lead.coupling.constant for lead in system.leads)
    return fixed and bool(np.abs(slopes - slopes[0]).max() < 1e-3 * np.abs(slopes).max())


def quantum_heat(system: System, boundary: str, point: Point) -> dict[str, float]:
    """`QUANTUM_HEAT` of a path memory with one mode, or NaN where the theory does not hold."""
    unknown = dict.fromkeys(QUANTUM_HEAT, np.nan)
    if system.interaction is not None or boundary not in ("closed", "open"):
        return unknown
    if len(point.grid[0]) < 4 or not _is_linear(system, point.grid[0]):
        return unknown
    if (classical := action_diffusion(point, boundary)) is None:
        return unknown
    if (quantum := two_loop(system, classical.centre, classical.frequency)) is None:
        return unknown
    miss = np.abs(classical.at_rest - [quantum.loss[0], quantum.gain[0]]) @ [classical.mean(), 1]
    if not miss < _AGREEMENT * classical.relaxation * classical.mean():
        return unknown
    excess, bare = _combined(classical, quantum), point["mode_frequency"][0]
    values = bare * excess.value, bare * excess.error, _noise_factor(classical, excess)
    return dict(zip(QUANTUM_HEAT, values, strict=True))
