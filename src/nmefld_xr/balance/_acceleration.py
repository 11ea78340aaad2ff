"""How far friction and noise can be scaled together without moving the steady state. NumPy only.

For weak damping the stationary state depends only on their ratio, and the time to reach it is
inversely proportional to their size. The scaling biases the state once the damping is no longer
weak, and because the reactive part of the friction and the noise off resonance grow too.
"""

import numpy as np

from nmefld_xr.balance._forecast import Forecast
from nmefld_xr.balance.orbits import nearest_nodes
from nmefld_xr.schema import FloatArray

_MOST_BIAS = 0.005
#: The share of |γ̃|/mΩ that is allowed for what linear equations do not show.
_NONLINEAR = 0.25
#: |γ̃|/mΩ at any frequency: the most on the way of any trajectory, and elsewhere.
_ON_THE_WAY, _ELSEWHERE = 0.3, 0.9
#: A well's positions are stretched by this to cover its far tail.
_TAIL = 1.4


def _bias(forecast: Forecast, factor: float) -> float:
    linear = max(np.abs(v.energies(factor) / v.energies() - 1).max() for v in forecast.vibrations)
    damping = max(each.damping for each in forecast.vibrations)
    return float(linear + _NONLINEAR * (factor - 1) * damping + forecast.mixing())


def accelerate(
    forecast: Forecast, wanted: float, damping: FloatArray
) -> tuple[float, float, FloatArray]:
    """The largest factor up to `wanted`, a bound on its relative bias, and its table on the grid.

    `damping` is the largest |γ̃|/mΩ at each node. The table falls back to 1 where that is strong,
    which is far from every trajectory, so that the step stays stable there.
    """
    reached = 1e-300
    for well in forecast.likely:
        x = forecast.positions(well)
        tails = x.mean(axis=0) + _TAIL * (x - x.mean(axis=0))
        nodes = nearest_nodes(forecast.point.grid, np.concatenate([x, tails]))
        reached = max(reached, damping[nodes].max())
    factor = min(wanted, _ON_THE_WAY / reached)
    for _ in range(8):
        if not factor > 1:
            break
        if (bias := _bias(forecast, factor)) <= _MOST_BIAS:
            table = factor * (1 + (factor * damping / _ELSEWHERE) ** 6) ** (-1 / 6)
            return factor, bias, np.maximum(table, 1)
        factor = 1 + (factor - 1) * (0.95 * _MOST_BIAS / bias if np.isfinite(bias) else 0.1)
    return 1.0, 0.0, np.ones(damping.shape)
