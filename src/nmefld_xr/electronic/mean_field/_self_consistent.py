"""The Hartree-Fock steady state at one position. NumPy only.

Each electron moves in the field Σ_mn = δ_mn Σ_k U_mk ρ_kk − U_mn ρ_mn. In a basis E_k of Hermitian
matrices, that is Σ φ_k E_k with φ = W p and p_k = Tr E_k ρ.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import connected_components

from nmefld_xr.core import Grid, Spline
from nmefld_xr.electronic.mean_field._bubbles import Bubbles
from nmefld_xr.electronic.negf import Extended, Thermal
from nmefld_xr.errors import InputError
from nmefld_xr.models import STEP, Field, System, level_width
from nmefld_xr.schema import Array, ComplexArray, FloatArray

#: The error of the Fermi function, and that of the field in eV at which the iteration ends.
_FERMI_ERROR, _SETTLED = 1e-9, 1e-11
_MOST_STEPS = 120
#: Beyond this product of the numbers of fields and of sites, a position takes many seconds.
_LARGEST = 3000


@dataclass(frozen=True)
class Fields:
    """The sites' populations, and then the real and imaginary bond orders of the `pairs`."""

    interaction: Field
    sites: int
    pairs: tuple[Array, ...]

    @classmethod
    def of(cls, system: System, x: FloatArray) -> "Fields":
        """The fields that can arise at and near the positions `x`. Two spins have no bond."""
        assert system.interaction is not None
        x = np.concatenate([x, x + STEP])
        joined = np.any((system.hamiltonian(x) != 0) | (level_width(system, x) != 0), axis=0)
        species = connected_components(joined, directed=False)[1]
        felt = np.any(system.interaction(x) != 0, axis=0) & (species[:, None] == species)
        if (system.sites + felt.sum()) * system.sites > _LARGEST:
            raise InputError(
                f"{system.sites} sites with {felt.sum() // 2} interacting pairs are too many, even "
                "for the mean field. Use fewer sites, or an interaction between neighbours only."
            )
        return cls(system.interaction, system.sites, np.nonzero(np.triu(felt)))

    def basis(self, size: int) -> ComplexArray:
        """E_k, of shape (field, size, size) with the sites first."""
        (m, n), sites = self.pairs, np.arange(self.sites)
        matrices = np.zeros((self.sites + 2 * len(m), size, size), dtype=complex)
        matrices[sites, sites, sites] = 0.5
        bonds = self.sites + 2 * np.arange(len(m))
        matrices[bonds, m, n], matrices[bonds + 1, m, n] = 0.5**0.5, 1j * 0.5**0.5
        return matrices + matrices.conj().swapaxes(1, 2)

    def kernel(self, u: FloatArray) -> FloatArray:
        """W for the interaction, or the derivative of it, `u`."""
        matrix = np.diag(np.r_[np.zeros(self.sites), -np.repeat(u[self.pairs], 2)])
        matrix[: self.sites, : self.sites] = u
        return matrix


class MeanField:
    """The electrons at the position `x`, of shape (mode,), in their own `field` φ."""

    def __init__(self, system: System, fields: Fields, x: FloatArray) -> None:
        self.system, self.fields, self.x = system, fields, x
        self.bare = bare = Extended.of(system, x[None])
        self.interaction = u = fields.interaction(x)
        self.basis, self.kernel = fields.basis(bare.hamiltonian.shape[-1]), fields.kernel(u)
        levels = abs(bare.hamiltonian[0, : bare.sites, : bare.sites]) + abs(u)
        extent = levels.sum(axis=1).max() + abs(bare.mu).max() + 10 * bare.kT.max()
        moving = [not lead.coupling.constant for lead in system.leads]
        reach = 50 * max(extent, 2.0, *bare.bandwidth[np.array(moving)[bare.lead]])
        self._thermal = Thermal.of(bare, reach, _FERMI_ERROR)
        self.field, self.bubbles, self.residual = self._settle()

    def expect(self, operators: ComplexArray, bubbles: Bubbles | None = None) -> FloatArray:
        """The means of Hermitian operators."""
        return np.einsum("kmn,nm->k", operators, (bubbles or self.bubbles).density).real

    def _in(self, field: FloatArray) -> tuple[Bubbles, FloatArray]:
        hamiltonian = self.bare.hamiltonian + np.tensordot(field, self.basis, 1)
        bubbles = Bubbles(replace(self.bare, hamiltonian=hamiltonian), self._thermal)
        return bubbles, self.kernel @ self.expect(self.basis, bubbles) - field

    def _settle(self) -> tuple[FloatArray, Bubbles, float]:
        """Implicit steps along φ̇ = W p − φ from half filling, which lengthen into Newton's.

        A narrow level fills abruptly, and Newton's method alone would jump back and forth over it.
        """
        field = self.kernel[:, : self.fields.sites].sum(axis=1) / 2
        (bubbles, miss), unit, brake = self._in(field), np.eye(len(field)), 0.0
        for _ in range(_MOST_STEPS):
            if (size := np.linalg.norm(miss)) < _SETTLED:
                break
            gain = self.kernel @ bubbles.susceptibility(self.basis)
            step = np.linalg.solve((1 + brake) * unit - gain, miss)
            trial, left = self._in(field + step)
            if np.linalg.norm(left - brake * step) < size / 2 and step @ miss > 0:
                field, bubbles, miss = field + step, trial, left
                brake = brake / 3 if brake > 0.03 else 0.0
            elif size < 1e3 * _SETTLED:  # rounding
                break
            else:
                brake = max(4 * brake, 0.5)
        return field, bubbles, float(np.linalg.norm(miss))

    @cached_property
    def interaction_slope(self) -> FloatArray:
        """∂W/∂x · p, of shape (mode, field)."""
        slopes = self.fields.interaction.gradient(self.x)
        return np.array([self.fields.kernel(each) for each in slopes]) @ self.expect(self.basis)

    @cached_property
    def vertices(self) -> ComplexArray:
        """∂H/∂x at a fixed density, of shape (mode, n, n)."""
        return self.bare.vertices[0] + np.tensordot(self.interaction_slope, self.basis, 1)


def in_its_field(system: System, grid: Grid | None = None) -> System:
    """Free electrons whose Hamiltonian holds the mean field, interpolated if there is a `grid`."""

    def solved(x: FloatArray) -> ComplexArray:
        flat = x.reshape(-1, x.shape[-1])
        fields = Fields.of(system, flat)
        values = [MeanField(system, fields, each).field for each in flat]
        matrices = np.tensordot(values, fields.basis(system.sites), 1)
        return matrices.reshape(*x.shape[:-1], system.sites, system.sites)

    field: Callable[[FloatArray], Array] = solved
    if grid is not None and min(map(len, grid)) >= 4:
        # Finite differences step a little beyond the grid.
        nodes = [np.r_[x[0] - 2 * STEP, x, x[-1] + 2 * STEP] for x in grid]
        spline = Spline(solved(np.stack(np.meshgrid(*nodes, indexing="ij"), axis=-1)), nodes)
        low, high = np.transpose([x[[0, -1]] for x in nodes])

        def field(x: FloatArray) -> Array:
            return spline(x.clip(low, high))

    hamiltonian = Field(lambda x: system.hamiltonian(x) + field(x))
    return replace(system, hamiltonian=hamiltonian, interaction=None)
