"""The electrons' linear equations on a grid, and a reduced memory. NumPy only."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from nmefld_xr.schema import Array, ComplexArray, FloatArray


class Electrons(Protocol):
    """The real equations u̇ = L(x) u + drive(x) v at every position of a grid."""

    drive: FloatArray  # ∂y_ss/∂x, (position, unknown, mode)
    output: FloatArray  # the force is output · y, (position, mode, unknown)
    #: The weights of a norm Σ metric u² for projections, and whether L never lets it grow.
    metric: FloatArray
    dissipative: bool

    def project(self, trial: FloatArray, test: FloatArray) -> FloatArray:
        """testᵀ L trial at every position."""

    def snapshots(self, index: int, omega: FloatArray) -> tuple[ComplexArray, ComplexArray]:
        """(iω − L)⁻¹ drive and (iω − Lᵀ)⁻¹ outputᵀ, each of shape (omega, unknown, mode)."""


def affine(tables: ComplexArray) -> tuple[FloatArray, ComplexArray]:
    """Real `shares` (position, part) and as few `parts` as add up to the tables at each position.

    A Hamiltonian that is linear in x has two, so L is applied twice, and not at every position.
    """
    flat = np.ascontiguousarray(tables, dtype=complex).reshape(len(tables), -1).view(float)
    used = flat.any(axis=0)
    shares, sizes, rows = np.linalg.svd(flat[:, used], full_matrices=False)
    kept = sizes > 1e-14 * sizes.max(initial=0)
    parts = np.zeros((kept.sum(), flat.shape[1]))
    parts[:, used] = rows[kept]
    return shares[:, kept] * sizes[kept], parts.view(complex).reshape(-1, *tables.shape[1:])


@dataclass(frozen=True)
class Memory:
    """A reduced model, with a leading axis over the positions."""

    drift: FloatArray
    drive: FloatArray
    output: FloatArray

    @property
    def states(self) -> int:
        return self.drift.shape[-1]

    def leading(self, states: int) -> "Memory":
        """The model of the first `states` states."""
        kept = slice(states)
        return Memory(self.drift[:, kept, kept], self.drive[:, kept], self.output[..., kept])

    def at(self, nodes: Array) -> "Memory":
        """The model at some of the positions."""
        return Memory(self.drift[nodes], self.drive[nodes], self.output[nodes])

    def padded(self, states: int) -> "Memory":
        """The same model with unused states added, which decay and are never driven."""
        extra = (0, states - self.states)
        drift = np.pad(self.drift, ((0, 0), extra, extra))
        drift[:, self.states :, self.states :] = -np.eye(extra[1])
        drive = np.pad(self.drive, ((0, 0), extra, (0, 0)))
        return Memory(drift, drive, np.pad(self.output, ((0, 0), (0, 0), extra)))

    def response(self, omega: FloatArray) -> tuple[ComplexArray, FloatArray]:
        """γ̃ as (position, omega, mode, mode), and the slowest rate of decay at each position."""
        levels, vectors = np.linalg.eig(self.drift)
        terms = 1 / (1j * omega[:, None] - levels[:, None, :])
        drive = np.linalg.solve(vectors, self.drive)
        spectrum = ((self.output @ vectors)[:, None] * terms[:, :, None]) @ drive[:, None]
        return spectrum, -levels.real.max(axis=-1)
