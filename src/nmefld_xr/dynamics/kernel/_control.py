"""Control variates for one mode: sums that have the mean zero, and follow the energy's average.

A Gaussian ξ will do the work ξ·W(x, p), where x and p are taken before it acts. For a function Φ of
the energy, Σ Φ′ W ξ therefore has the mean zero whatever W is, and so has the change of Φ in a
stationary state. Their difference is what the friction has taken, less what the noise adds on
average, and so it rises and falls with the energy. Three functions span the usual dampings.
"""

from typing import Any

from nmefld_xr.dynamics.kernel._simd import Memory, Value

CONTROLS = 3
#: The degree of W as a polynomial in p.
DEGREE = 3


def functions(energy: Any, one: Any) -> list[tuple[Any, Any]]:
    """Each Φ and its slope, at an energy in units of the typical one. For arrays and vectors."""
    inverse = one / (energy + 1)
    square = inverse * inverse
    return [(energy, one), (-inverse, square), (square * -0.5, square * inverse)]


def accumulate(state: Memory, coefficients: dict[str, Memory], p: Value, gaussian: Value) -> None:
    """`state` holds each sum, and then the energy. ``control`` is the potential, and then W."""
    table = coefficients["control"]
    scaled = p * coefficients["control_scale"][0]
    state[CONTROLS] = energy = table[0] + scaled * scaled
    work = table[1 + DEGREE]
    for power in range(DEGREE, 0, -1):
        work = work * scaled + table[power]
    work = (work * gaussian).rounded()
    for index, (_, slope) in enumerate(functions(energy, energy.like(1))):
        state[index] = state[index] + slope * work


def harvest(state: Memory) -> list[Value]:
    """The control variates since the last call."""
    found = []
    for index, (value, _) in enumerate(functions(state[CONTROLS], state[CONTROLS].like(1))):
        found.append(state[index] - value.rounded())
        state[index] = value
    return found
