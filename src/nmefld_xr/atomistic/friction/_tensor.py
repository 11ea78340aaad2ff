"""A full friction tensor, without memory."""

from types import FunctionType
from typing import Any

import numpy as np
from ase import Atoms
from scipy.linalg.lapack import dsyevd

from nmefld_xr.atomistic.friction._flows import Flow, Friction
from nmefld_xr.errors import InputError
from nmefld_xr.schema import Array, FloatArray

#: Asymmetry and negative eigenvalues up to this share of the largest are rounding, as from a
#: network in single precision.
_ROUNDING = 1e-5
_PROPERTIES = ("friction", "friction_tensor")


def _evaluated(source: Any, atoms: Atoms) -> Any:
    for name in () if isinstance(source, FunctionType) else _PROPERTIES:
        if name in getattr(source, "implemented_properties", ()):
            return source.get_property(name, atoms)
        if hasattr(source, f"get_{name}"):
            return getattr(source, f"get_{name}")(atoms)
    return source(atoms) if callable(source) else source


def _refusal(atoms: Atoms, chosen: Array, fault: str) -> InputError:
    where = atoms.positions[chosen[0]].round(3).tolist()
    return InputError(f"The friction tensor {fault}, with atom {chosen[0]} at {where} Å.")


def _eigenbasis(tensor: FloatArray, atoms: Atoms, chosen: Array) -> tuple[FloatArray, FloatArray]:
    values, vectors, _ = dsyevd(tensor)
    if values[0] < -_ROUNDING * values[-1]:
        share = values[0] / np.abs(values).max()
        fault = f"is not positive semidefinite: one eigenvalue is {share:.3g} times the largest"
        raise _refusal(atoms, chosen, fault)
    return np.maximum(values, 0), vectors


class TensorFriction(Friction):
    """The force −Λ v on the chosen atoms, with a tensor Λ that depends on the geometry.

    Parameters
    ----------
    function
        Takes the `Atoms` and returns the symmetric, positive semidefinite 3N × 3N tensor of the N
        chosen atoms, in the order x, y, z of each. It is in ASE's units, mass over time, and so is
        not mass-weighted. A calculator with the property ``"friction"`` or ``"friction_tensor"``
        serves too, and so does a constant array.
    indices
        The atoms that feel the friction.

    Examples
    --------
    >>> from ase import units
    >>> friction = TensorFriction(lambda atoms: np.diag([1, 1, 2]) / (1000 * units.fs), [0])
    """

    def __init__(self, function: Any, indices: Any) -> None:
        self._indices, self._source = indices, function

    def _essence(self) -> Any:
        return self._indices, self._source

    def _checked(self, atoms: Atoms, chosen: Array) -> FloatArray:
        given, size = _evaluated(self._source, atoms), 3 * len(chosen)
        tensor = np.asarray(given)
        if tensor.dtype.kind not in "fiu":
            raise InputError(
                "TensorFriction needs a function that returns real numbers, or a calculator with "
                f"the property 'friction'. It got {given!r:.80}."
            )
        if tensor.shape != (size, size):
            if tensor.shape != (3 * len(atoms),) * 2:
                raise InputError(
                    f"The friction tensor has the shape {tensor.shape}, and {len(chosen)} chosen "
                    f"atoms need {(size, size)}."
                )
            rows = (3 * chosen[:, None] + np.arange(3)).ravel()
            tensor = tensor[np.ix_(rows, rows)]
        largest = np.abs(tensor).max()
        if not largest < np.inf:
            raise _refusal(atoms, chosen, "is not finite")
        if (tensor - tensor.T).max() > _ROUNDING * largest:
            raise _refusal(atoms, chosen, "is not symmetric")
        return np.asarray(tensor + tensor.T, dtype=float) / 2

    def _tensor(self, atoms: Atoms, chosen: Array) -> FloatArray:
        values, vectors = _eigenbasis(self._checked(atoms, chosen), atoms, chosen)
        return (vectors * values) @ vectors.T

    def _flow(self, atoms: Atoms, chosen: Array, masses: FloatArray, time: float) -> Flow:
        """Each eigenvector of the mass-weighted tensor relaxes exactly, as in `damp`."""
        root = np.sqrt(masses[chosen]).repeat(3)[:, None]
        rates, vectors = _eigenbasis(self._checked(atoms, chosen) / root / root.T, atoms, chosen)
        change, back = np.expm1(-time * rates), root * vectors
        decay = (back * change) @ (vectors / root).T
        # The symmetric root does not depend on the signs that the eigenvectors happen to have.
        spread = (back * np.sqrt(-change * (2 + change))) @ vectors.T

        def flow(momenta: FloatArray, _: FloatArray, kT: float, gaussians: FloatArray) -> None:
            own = momenta[chosen].ravel()
            momenta[chosen] = (own + decay @ own + kT**0.5 * (spread @ gaussians)).reshape(-1, 3)

        return flow
