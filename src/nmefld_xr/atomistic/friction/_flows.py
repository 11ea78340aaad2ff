"""What every friction offers the integrator, and the friction that is the same in all directions.

A friction holds no state of a run. At one geometry it gives a `Flow`, which applies friction and
noise for a while with the atoms held in place. Every flow keeps Maxwell's distribution exactly,
whatever the geometry and the step, so equilibrium is Boltzmann's.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from ase import Atoms

from nmefld_xr.core import compiled
from nmefld_xr.errors import InputError
from nmefld_xr.schema import Array, FloatArray

#: ``flow(momenta, memory, kT, gaussians)`` changes all atoms' momenta and the memory in place.
Flow = Callable[[FloatArray, FloatArray, float, FloatArray], None]


@compiled
def damp(
    momenta: FloatArray,
    masses: FloatArray,
    chosen: Array,
    coefficients: FloatArray,
    time: float,
    kT: float,
    gaussians: FloatArray,
) -> None:
    """The exact solution of ṗ = −η p/m + √(2 η kT) ξ over `time`, for the `chosen` atoms."""
    for k in range(len(chosen)):
        atom = chosen[k]
        change = math.expm1(-coefficients[k] * time / masses[atom])
        spread = math.sqrt(-change * (2 + change) * masses[atom] * kT)
        for axis in range(3):
            momenta[atom, axis] += change * momenta[atom, axis] + spread * gaussians[3 * k + axis]


def atom_indices(indices: Any, count: int, name: str = "indices") -> Array:
    """Indices from 0 to `count` − 1, in the order given. They may come as a mask, or negative."""
    array = np.atleast_1d(np.asarray(indices))
    if array.dtype == bool and array.shape == (count,):
        array = np.flatnonzero(array)
    if array.ndim != 1 or not array.size or array.dtype.kind not in "iu":
        raise InputError(f"{name} must list at least one atom, as in [0], not {indices!r}.")
    if array.min() < -count or array.max() >= count:
        raise InputError(f"{name} is {array.tolist()}, but there are only {count} atoms.")
    array = array.astype(np.int64) % count
    if len(np.unique(array)) < len(array):
        raise InputError(f"{name} lists an atom twice.")
    return array


class Friction:
    """The base of all frictions. `chosen` is always the result of `_select`."""

    _indices: Any

    def _essence(self) -> Any:
        """All that the friction was made from, by which a store recognises it."""
        raise NotImplementedError

    def _select(self, atoms: Atoms) -> Array:
        """The atoms that feel the friction, after checking that it suits them."""
        return atom_indices(self._indices, len(atoms))

    def _memory_size(self, count: int) -> int:
        """The number of auxiliary variables for `count` atoms."""
        return 0

    def _thermal_memory(self, kT: float, gaussians: FloatArray) -> FloatArray:
        """The auxiliary variables in equilibrium, from as many Gaussians."""
        return gaussians

    def _flow(self, atoms: Atoms, chosen: Array, masses: FloatArray, time: float) -> Flow:
        """The flow over `time`, which takes three Gaussians for each chosen atom."""
        raise NotImplementedError

    def _tensor(self, atoms: Atoms, chosen: Array) -> FloatArray:
        """The 3N × 3N tensor of a friction without memory."""
        raise NotImplementedError

    def _along(self, atoms: Atoms, chosen: Array, direction: FloatArray, omega: FloatArray) -> Any:
        """Re γ̃ at the energies `omega`, for a motion of the chosen atoms along `direction`."""
        return direction @ self._tensor(atoms, chosen) @ direction


class Isotropic(Friction):
    """The force −η v on each atom, with an η of its own."""

    def _coefficients(self, atoms: Atoms, chosen: Array) -> FloatArray:
        raise NotImplementedError

    def _flow(self, atoms: Atoms, chosen: Array, masses: FloatArray, time: float) -> Flow:
        coefficients = self._coefficients(atoms, chosen)
        return lambda momenta, _, kT, gaussians: damp(
            momenta, masses, chosen, coefficients, time, kT, gaussians
        )

    def _tensor(self, atoms: Atoms, chosen: Array) -> FloatArray:
        return np.diag(np.repeat(self._coefficients(atoms, chosen), 3))


def frictions_of(friction: Any) -> list[Friction]:
    """The argument `friction` as a list of frictions, which add."""
    many = isinstance(friction, list | tuple)
    frictions = [] if friction is None else list(friction) if many else [friction]
    for each in frictions:
        if not isinstance(each, Friction):
            raise InputError(
                "friction must be an LDFA, a TensorFriction, a MemoryFriction, a calculator's own "
                f"friction, a list of those or None, not a {type(each).__name__}."
            )
    return frictions


def per_atom(values: Any, atoms: Atoms, chosen: Array, what: str) -> FloatArray:
    """A function's value at each chosen atom. It may give one value, or one for each of all."""
    try:
        array = np.asarray(values, dtype=float).ravel()
    except (TypeError, ValueError):
        raise InputError(f"{what} must be numbers, not {values!r:.80}.") from None
    if len(array) != len(chosen):
        if len(array) not in (1, len(atoms)):
            raise InputError(f"{what} has {len(array)} values for {len(chosen)} chosen atoms.")
        array = array[chosen] if len(array) > 1 else np.repeat(array, len(chosen))
    if not 0 <= array.min() <= array.max() < np.inf:
        worst = int(np.argmin((array >= 0) & (array < np.inf)))
        raise InputError(
            f"{what} is {array[worst]:.3g} for atom {chosen[worst]} at "
            f"{atoms.positions[chosen[worst]].round(3).tolist()} Å. It must be finite and not "
            "negative."
        )
    return array
