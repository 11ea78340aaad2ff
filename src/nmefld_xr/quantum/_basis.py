"""A basis for the vibration's density matrix whose size does not grow with the excitation.

A hot vibration is wide in x, but its coherences ⟨x|ρ|x′⟩ die within a short distance x − x′. So ρ
is expanded in N × N oscillator states after stretching (x + x′)/2 by √s and shrinking x − x′ by
the same factor. That leaves the harmonic part of the equations unchanged, conserves the trace, and
covers about s N levels. With s = 1 it is the usual basis of the lowest N levels.

The states are rotated to the eigenstates of position, so that every function of x is diagonal.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from nmefld_xr.electronic.heom import Fock, couplings
from nmefld_xr.models import System
from nmefld_xr.schema import Array, FloatArray


@dataclass(frozen=True)
class Oscillator:
    """The harmonic approximation to the bare well, and the range of x in which the model holds."""

    centre: float
    frequency: float
    mass: float
    limits: tuple[float, float] | None = None

    def holds(self, size: int, stretch: float) -> bool:
        """Whether a basis stays within the limits."""
        reach = np.sqrt(2 * size * stretch)
        low, high = self.positions(np.array([-reach, reach]))[:, 0]
        return self.limits is None or bool(self.limits[0] <= low and high <= self.limits[1])

    def positions(self, scaled: FloatArray) -> FloatArray:
        """Positions of shape (..., 1), from distances in units of 1/√(mΩ)."""
        return self.centre + scaled[..., None] / np.sqrt(self.mass * self.frequency)


def parity_signs(system: System, oscillator: Oscillator, scaled: FloatArray) -> Array | None:
    """Signs of the sites and then the channels that undo x → −x, if there are any."""

    def same(one: Array, other: Array) -> bool:
        return bool(np.abs(one - other).max() <= 1e-10 * np.abs(one).max())

    x, image = oscillator.positions(scaled), oscillator.positions(-scaled)
    for even in (system.potential, system.interaction):
        if even is not None and not same(even(x), even(image)):
            return None
    (h, v), (h_image, v_image) = ((system.hamiltonian(y), couplings(system, y)) for y in (x, image))
    for signs in map(np.array, itertools.product([1, -1], repeat=system.sites)):
        channels = np.where(np.sum(v.conj() * v_image * signs, axis=(0, 2)).real < 0, -1, 1)
        if same(h * np.outer(signs, signs), h_image) and same(
            v * np.outer(channels, signs), v_image
        ):
            return np.append(signs, channels)
    return None


class Basis:
    """The points (x, x′) at which ⟨x|ρ|x′⟩ is kept, and the molecule's operators there.

    With a parity symmetry, only one of each pair of mirror images is kept. Transposition takes a
    point to the point `swap`, through its mirror image where `folded`.
    """

    def __init__(
        self, system: System, fock: Fock, oscillator: Oscillator, size: int, stretch: float
    ) -> None:
        self.size, self.stretch, self.frequency = size, stretch, oscillator.frequency
        nodes, vectors = linalg.eigh_tridiagonal(np.zeros(size), np.sqrt(np.arange(1, size) / 2))
        # The highest level has no small amplitudes, so its sign is safe from rounding.
        self._vectors = vectors * np.sign(vectors[-1]) * (-1.0) ** np.arange(size)[::-1]
        self._number = self._vectors.T @ (np.arange(size)[:, None] * self._vectors)
        self.signs = None if size % 2 else parity_signs(system, oscillator, nodes * stretch**0.5)

        i, j = np.indices((size, size)).reshape(2, -1)
        kept = np.full(size * size, True)
        if self.signs is not None:
            kept = (i + j < size - 1) | ((i + j == size - 1) & (i < j))
        self._i, self._j = i, j = i[kept], j[kept]
        self.points = len(i)
        index = np.cumsum(kept).reshape(size, size) - 1
        self.folded = ~kept.reshape(size, size)[j, i]
        self.swap = np.where(self.folded, index[i, j], index[j, i])
        self._multiplicity = size * size / self.points
        self.trace = self._multiplicity * (i == j)

        middle = (nodes[i] + nodes[j]) / 2 * np.sqrt(stretch)
        offset = (nodes[i] - nodes[j]) / 2 / np.sqrt(stretch)
        self.centre = int(np.argmin(np.hypot(middle, offset)))
        sides = middle + offset, middle - offset
        self.left, self.right = (fock.operators(system, oscillator.positions(y)) for y in sides)
        bottom = system.potential(np.array([[oscillator.centre]]))
        self._anharmonic = [
            system.potential(oscillator.positions(y)) - bottom - self.frequency * y**2 / 2
            for y in sides
        ]
        self._eigen: dict[tuple[bytes, ...], tuple[FloatArray, Array]] = {}

    def _vibration(self, parity: int) -> FloatArray:
        """The commutator with the bare vibration, on even or odd functions of (x, x′)."""
        i, j, number = self._i[:, None], self._j[:, None], self._number
        images = [(1, self._i, self._j)]
        if self.signs is not None:
            images.append((parity, self.size - 1 - self._i, self.size - 1 - self._j))
        harmonic = sum(
            sign * (number[i, k] * (j == m) - (i == k) * number[j, m]) for sign, k, m in images
        )
        return self.frequency * harmonic + np.diag(self._anharmonic[0] - self._anharmonic[1])

    def commutator(self, ket: Array, bra: Array, parity: Array) -> Array:
        """[H, ·] on the elements ⟨ket|ρ|bra⟩ at all points, as a Hermitian matrix."""
        local = self.left[:, 0][:, ket[:, None], ket] * (bra[:, None] == bra)
        local -= self.right[:, 0][:, bra, bra[:, None]] * (ket[:, None] == ket)
        local = local if local.imag.any() else local.real
        matrix = np.zeros((len(ket), self.points) * 2, dtype=local.dtype)
        every = np.arange(self.points)
        matrix[:, every, :, every] = local
        for element, sign in enumerate(parity):
            matrix[element, :, element, :] += self._vibration(sign)
        return matrix.reshape(len(ket) * self.points, -1)

    def eigen(self, ket: Array, bra: Array, parity: Array) -> tuple[FloatArray, Array]:
        """The commutator's eigenvalues and eigenvectors, which every tier shares."""
        key = ket.tobytes(), bra.tobytes(), parity.tobytes()
        if key not in self._eigen:
            self._eigen[key] = np.linalg.eigh(self.commutator(ket, bra, parity))
        return self._eigen[key]

    def weights(self, density: FloatArray) -> FloatArray:
        """The weight of each basis state, from the real part of the vibration's density matrix."""
        products = self._vectors[:, self._i] * self._vectors[:, self._j]
        return self._multiplicity * products @ density

    def excitation(self, density: FloatArray) -> float:
        """The bare vibration's energy above the bottom of its well, over Ω."""
        harmonic = self.stretch * self.weights(density) @ (np.arange(self.size) + 0.5)
        return float(harmonic + (self.trace * self._anharmonic[0]) @ density / self.frequency)
