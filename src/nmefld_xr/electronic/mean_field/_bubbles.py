"""Response and fluctuations of one-particle operators among free electrons. NumPy only.

With the sums of `negf.Terms`, ⟨δA(t) δB(0)⟩ = Σ_ab Tr(A hole_a B particle_b†) e^{−z_ab t}.
"""

from dataclasses import replace

import numpy as np

from nmefld_xr.electronic.negf import Extended, Resonances, Terms, Thermal
from nmefld_xr.schema import ComplexArray, FloatArray

#: Near an exceptional point the levels are moved by this share of its width.
_WORST_CONDITION, _NUDGE = 1e3, 1e-5


class Bubbles:
    """The steady state of a system at its one position. Operators span its extra sites too."""

    def __init__(self, system: Extended, thermal: Thermal) -> None:
        resonances = Resonances.of(system)
        if not abs(resonances.left).max() < _WORST_CONDITION:
            width = np.sort(-resonances.energy[0].imag)[system.sites - 1]
            pattern = np.diag(np.cos(2.4 * np.arange(resonances.energy.shape[1])))
            system = replace(system, hamiltonian=system.hamiltonian + _NUDGE * width * pattern)
            resonances = Resonances.of(system)
        terms, self._size = Terms.of(system, resonances, thermal), system.hamiltonian.shape[-1]
        self._ket, self._particle, self._hole = terms.ket[0], terms.particle[0], terms.hole[0]
        energy = terms.energy[0, terms.pole]
        self._rate = 1j * (energy[:, None] - energy.conj())
        density = self._ket.T @ self._particle
        self.density: ComplexArray = (density + density.conj().T) / 2
        self.resonances: ComplexArray = energy[: self._size]
        self.orbitals: ComplexArray = self._ket[: self._size]

    def _commutator(self, operators: ComplexArray, weights: ComplexArray) -> ComplexArray:
        """Σ_ab weights Tr(A_i (hole + particle)_a A_j particle_b†), over the resonances a."""
        size, count = self._size, len(operators)
        pairs = self._particle.conj()[:, :, None] * self._ket.conj()[:, None]
        lesser = weights.reshape(-1, len(pairs)) @ pairs.reshape(len(pairs), -1)
        lesser = lesser.reshape(-1, size, size, size)
        later = (operators @ self.orbitals.T).transpose(2, 1, 0)
        earlier = ((self._particle + self._hole)[:size] @ operators).reshape(count, -1)
        return (earlier @ (lesser @ later).reshape(len(lesser), -1, count)).swapaxes(1, 2)

    def susceptibility(self, operators: ComplexArray) -> FloatArray:
        """∂⟨A_i⟩/∂φ_j in a constant field Σ φ_j A_j."""
        return 2 * self._commutator(operators, 1 / self._rate[: self._size])[0].imag

    def friction(self, operators: ComplexArray, omega: FloatArray) -> ComplexArray:
        """γ̃ (omega, i, j), by which the susceptibility at ω exceeds the static one: iω γ̃."""
        rate = self._rate[: self._size]
        shifts = 1j * np.r_[omega, -omega][:, None, None]
        up, down = np.split(self._commutator(operators, 1 / (rate * (rate + shifts))), 2)
        return 1j * (up - down.conj())

    def noise(self, operators: ComplexArray, omega: FloatArray) -> ComplexArray:
        """D̃ (omega, i, j) of operators (omega, i, n, n) that need not be Hermitian."""

        def one_sided(vertices: ComplexArray, shifts: FloatArray) -> ComplexArray:
            later = self._ket @ vertices.swapaxes(2, 3) @ self._ket.conj().T
            earlier = self._hole @ vertices.conj().swapaxes(2, 3) @ self._particle.conj().T
            later /= self._rate + 1j * shifts[:, None, None, None]
            shape = (*vertices.shape[:2], -1)
            return later.reshape(shape) @ earlier.reshape(shape).swapaxes(1, 2)

        adjoints = operators.conj().swapaxes(2, 3)
        half = (one_sided(operators, omega) + one_sided(adjoints, -omega).conj()) / 2
        return half + half.conj().swapaxes(1, 2)
