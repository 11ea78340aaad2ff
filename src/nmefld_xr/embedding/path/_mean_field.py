"""The time-dependent Hartree-Fock equations on a grid, as a reduction reads them. NumPy only.

They are those of free electrons in the mean field, L₀, and a feedback. A lag u changes the fields'
densities by C u, and so the field by W C u. If the steady state moves by Y per field,

    L = L₀ − L₀ Y W C.
"""

from dataclasses import replace

import numpy as np

from nmefld_xr.electronic.mean_field import Fields, MeanField
from nmefld_xr.embedding.path._orbitals import Orbitals
from nmefld_xr.models import Field, System
from nmefld_xr.schema import Array, ComplexArray, FloatArray


def _tabulated(values: Array, slopes: Array) -> Field:
    """A field that is asked for on one grid only."""

    class Table(Field):
        def gradient(self, x: FloatArray) -> Array:
            return slopes

    return Table(lambda x: values)


class ScreenedOrbitals:
    """The equations at the positions `x`, for frequencies up to `top`. See `Electrons`."""

    dissipative = False

    def __init__(self, system: System, x: FloatArray, top: float) -> None:
        fields = Fields.of(system, x)
        states, basis = [MeanField(system, fields, each) for each in x], fields.basis(system.sites)
        self._kernel, self._modes = np.array([each.kernel for each in states]), x.shape[1]
        field, slope = (
            np.tensordot([getattr(each, name) for each in states], basis, 1)
            for name in ("field", "interaction_slope")
        )
        # To the free electrons, each field is one more mode.
        slopes = system.hamiltonian.gradient(x) + slope
        slopes = np.concatenate([slopes, np.broadcast_to(basis, (len(x), *basis.shape))], axis=1)
        further = (0, 0), (0, len(basis)), (0, 0), (0, 0)
        leads = tuple(
            replace(a, coupling=_tabulated(a.coupling(x), np.pad(a.coupling.gradient(x), further)))
            for a in system.leads
        )
        hamiltonian = _tabulated(system.hamiltonian(x) + field, slopes)
        self._free = free = Orbitals(replace(system, hamiltonian=hamiltonian, leads=leads), x, top)
        pushed, self._moved = np.split(free.drive, [self._modes], axis=2)
        forces, densities = np.split(free.output, [self._modes], axis=1)
        self._feedback = -self._kernel @ densities  # W C
        gain = np.eye(len(basis)) - self._feedback @ self._moved
        self.drive = pushed + self._moved @ np.linalg.solve(gain, self._feedback @ pushed)
        self.output, self.metric = forces, free.metric

    def project(self, trial: FloatArray, test: FloatArray) -> FloatArray:
        """testᵀ L trial at every position."""
        pushes = [self._free.apply(index, each) for index, each in enumerate(self._moved)]
        return self._free.project(trial, test) - (test.T @ pushes) @ (self._feedback @ trial)

    def snapshots(self, index: int, omega: FloatArray) -> tuple[ComplexArray, ComplexArray]:
        """(iω − L)⁻¹ drive and (iω − Lᵀ)⁻¹ outputᵀ, each of shape (omega, unknown, mode)."""
        modes, moved, feedback = self._modes, self._moved[index], self._feedback[index]
        reached, felt = self._free.snapshots(index, omega)
        # (iω − L₀)⁻¹ (−L₀ Y) is the free electrons' response to a field that oscillates.
        response = moved - 1j * omega[:, None, None] * reached[..., modes:]
        gain = np.eye(len(feedback)) - feedback @ response
        screening = np.r_[np.eye(modes), feedback @ self.drive[index]]
        reached = reached @ screening
        reached += response @ np.linalg.solve(gain, feedback @ reached)
        vertex = np.linalg.solve(
            gain.swapaxes(1, 2), (self.output[index] @ response).swapaxes(1, 2)
        )
        return reached, felt[..., :modes] - felt[..., modes:] @ (self._kernel[index] @ vertex)
