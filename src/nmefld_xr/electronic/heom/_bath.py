"""The leads' correlation functions as short sums of exponentials.

The size of the hierarchy grows as the number of exponentials to the power of the tier. So the
Fermi function is fitted where the molecule feels it, which takes fewer poles than a Padé series.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.optimize import least_squares

from nmefld_xr.models import Reservoir
from nmefld_xr.schema import ComplexArray, FloatArray

#: A wide band is a Lorentzian of this many times the energy window. If its coupling depends on x
#: the force has no such limit, and the lead's cutoff is the width.
_WIDE = 2.0**14


@dataclass(frozen=True)
class Window:
    """Where the Fermi function matters: within `energy` of μ, and with the weight `tail` beyond.

    A coupling that depends on x makes the force sensitive to the whole band.
    """

    energy: float
    tail: float


@lru_cache(maxsize=256)
def _fit(poles: int, window: float, tail: float, band: float) -> tuple[FloatArray, FloatArray]:
    """ξ and r of f(u) ≈ ½ − Σ 2 r u / (u² + ξ²). Energies are in units of k_BT."""
    reach = 100 * max(window, band if tail else 0.0)
    u = np.sinh(np.linspace(0, np.arcsinh(reach), 400)[1:])
    weight = (1 / (1 + (u / window) ** 2) + tail) / (1 + (u / band) ** 2)
    target = np.append(weight * np.tanh(u / 2) / 2, np.zeros(poles))

    def project(log_xi: FloatArray) -> tuple[FloatArray, FloatArray]:
        xi = np.exp(log_xi)
        basis = (weight * u)[:, None] * 2 * xi / (u[:, None] ** 2 + xi**2)
        # Without this ridge, spare poles get huge weights that cancel.
        basis = np.vstack([basis, 1e-6 * np.eye(poles)])
        scaled = np.linalg.lstsq(basis, target)[0]
        return basis @ scaled - target, scaled * xi

    # The best poles begin as the Matsubara frequencies, and then spread geometrically.
    matsubara = np.pi * (2 * np.arange(poles) + 1)
    growth = np.linspace(0.1, np.log(reach + 1e3), 60)[:, None] / matsubara[-1]
    ends = 1 + np.array([0.0, 1.0, 3.0])[:, None, None] * (matsubara / matsubara[-1]) ** (3 * poles)
    guesses = np.log(ends * np.sinh(growth * matsubara) / growth).reshape(-1, poles)
    start = min(guesses, key=lambda guess: np.linalg.norm(project(guess)[0]))
    limits = (0.0, guesses.max() + 1)
    # The valley is flat, so a fit that stopped early would depend on the platform's rounding.
    fit = least_squares(
        lambda z: project(z)[0], start, bounds=limits, ftol=1e-6, gtol=None, max_nfev=200
    )
    log_xi = np.sort(fit.x)
    # A pole that met the band's own pole would give two huge weights that cancel.
    gap = log_xi - np.log(band)
    log_xi = np.where(np.abs(gap) < 1e-3, np.log(band) + np.copysign(1e-3, gap), log_xi)
    return np.exp(log_xi), project(log_xi)[1]


def exponents(lead: Reservoir, poles: int, window: Window) -> tuple[ComplexArray, FloatArray]:
    """Weights η and rates ν, the band's first, of C^±(t) = Σ η exp(−ν t ± i μ t).

    C^±(t) = ∫ dE/2π exp(± i E t) f(±(E − μ)) W² / ((E − μ)² + W²).
    """
    width = lead.bandwidth
    if np.isinf(width):
        width = _WIDE * window.energy if lead.coupling.constant else lead.cutoff
    band = width / lead.kT
    xi, residue = _fit(poles, window.energy / lead.kT, window.tail, band)
    fermi_at_band_pole = 0.5 - 2j * band * np.sum(residue / (xi**2 - band**2))
    thermal = -1j * lead.kT * residue / (1 - (xi / band) ** 2)
    return np.append(width / 2 * fermi_at_band_pole, thermal), np.append(width, lead.kT * xi)
