"""The heating of a quantised vibration to fourth order in its coupling. NumPy only.

With F = Σ Λ c†c and C(ω) = ∫ dt e^{iωt} ⟨F(t) F(0)⟩, the mean action J = n + ½ changes as

    dJ/dt = [(J + ½) C(−ω) − (J − ½) C(ω)] / 2mω.

The golden rule takes C from one electron loop. The next order lays a line of the vibration across
that loop: on either side, as a self-energy, or from one side to the other. On the two branches of
Keldysh's contour this line is ⟨T x(t) x(0)⟩ = (2J cos ωt − iθ sin ωt) / 2mω, where θ = ±1 says
which end is the later one. Its first part is classical motion, and its second is the commutator.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.special import expit

from nmefld_xr.core import adjoint
from nmefld_xr.models import System
from nmefld_xr.schema import ComplexArray, FloatArray

#: Energies within the half width of the sharpest resonance or Fermi edge.
_DENSITY = 2.5
#: The most energies, and the most energies times squared sites. A coarser grid is less exact.
_ENERGIES, _ELEMENTS = 2**13, 2**17
#: The pairs of branches in C(ω) and in C(−ω).
_CORRELATIONS = ((1, 0), (0, 1))


@dataclass(frozen=True)
class Heating:
    """dJ/dt = gain − loss · J. Each holds the golden rule, the term in J and the commutator's."""

    gain: FloatArray
    loss: FloatArray


def _energies(system: System, x: FloatArray, frequency: float) -> tuple[FloatArray, int]:
    """An even grid over the levels and the Fermi edges, and its number of steps in a quantum."""
    width = sum(adjoint(v) @ v for v in (lead.coupling(x) for lead in system.leads))
    resonances = np.linalg.eigvals(system.hamiltonian(x) - 0.5j * width)
    kT = [lead.kT for lead in system.leads]
    marks = np.r_[resonances.real, [lead.mu for lead in system.leads]]
    margin = np.ptp(marks) / 4 - 4 * resonances.imag.min() + 6 * frequency + 15 * max(kT)
    span = np.ptp(marks) + 2 * margin
    step = min(np.pi * min(kT), -resonances.imag.max()) / _DENSITY
    step = max(step, span / min(_ENERGIES, _ELEMENTS / system.sites**2))
    steps = int(np.ceil(frequency / step))
    count = fft.next_fast_len(int(span * steps / frequency))
    return marks.min() - margin + frequency / steps * np.arange(count), steps


def _propagators(system: System, x: FloatArray, energy: FloatArray) -> ComplexArray:
    """⟨T c c†⟩ on (branch, branch, energy, site, site). The first branch runs forward."""
    inverse = energy[:, None, None] * np.eye(system.sites, dtype=complex) - system.hamiltonian(x)
    full, empty = np.zeros((2, *inverse.shape), dtype=complex)
    for lead in system.leads:
        width, offset = adjoint(lead.coupling(x)) @ lead.coupling(x), energy - lead.mu
        band = 0.5 / (offset / lead.bandwidth + 1j)
        inverse -= np.multiply.outer(band, width)
        full -= np.multiply.outer(2 * band.imag * expit(-offset / lead.kT), width)
        empty -= np.multiply.outer(2 * band.imag * expit(offset / lead.kT), width)
    retarded = np.linalg.inv(inverse)
    advanced = adjoint(retarded)
    lesser, greater = -retarded @ full @ advanced, retarded @ empty @ advanced
    return np.array([[lesser + 1j * retarded, lesser], [greater, lesser - 1j * advanced]])


def two_loop(system: System, position: float, frequency: float) -> Heating | None:
    """For one mode that vibrates about `position`, or None if the grid would be too large.

    Only the slope of the Hamiltonian couples, and any interaction is ignored.
    """
    x = np.array([position])
    energy, steps = _energies(system, x, frequency)
    if len(energy) * system.sites**2 > 3 * _ELEMENTS:
        return None
    slope, square = system.hamiltonian.gradient(x)[0], 0.5 / (system.mass[0] * frequency)
    g = slope @ _propagators(system, x, energy)
    raised = np.roll(g, -steps, axis=2)

    def loop(first: ComplexArray, second: ComplexArray) -> float:
        total = np.einsum("eab,eba", *(m.reshape(-1, *slope.shape) for m in (first, second)))
        return float(total.real * frequency / steps / (2 * np.pi))

    # Both parts of the line in time, with the factor ∓i of each of its ends.
    t = 2 * np.pi * fft.fftfreq(len(energy), frequency / steps)
    later = np.array([[np.sign(t), -np.ones_like(t)], [np.ones_like(t), -np.sign(t)]])
    signs = -square * np.array([[1, -1], [-1, 1]])[..., None]
    lines = signs * 2 * np.cos(frequency * t), signs * -1j * np.sin(frequency * t) * later

    def convolved(matrices: ComplexArray) -> list[ComplexArray]:
        in_time = fft.fft(matrices, axis=2)
        return [fft.ifft(in_time * line[..., None, None], axis=2) for line in lines]

    rates, self_energies = np.empty((3, 2)), convolved(g)
    for column, (a, b) in enumerate(_CORRELATIONS):
        # Each has the branches of the line's two ends as its first axes.
        on_upper = raised[None, :, b] @ g[b, a] @ raised[a, :, None]
        on_lower = g[None, :, a] @ raised[a, b] @ g[b, :, None]
        near, far = g[None, :, a] @ raised[a, :, None], raised[:, None, b] @ g[None, b]
        rates[0, column] = -loop(raised[a, b], g[b, a])
        rates[1:, column] = [
            -loop(on_upper, np.roll(own, -steps, axis=2)) - loop(on_lower, own) - loop(near, across)
            for own, across in zip(self_energies, convolved(far), strict=True)
        ]
    down, up = square * rates.T
    return Heating((down + up) / 2, down - up)
