"""A few numbers at each position, by which a result is judged later. NumPy only.

An ensemble does not carry spectra. These say how much friction there is, how long it remembers and
how coarse its noise is, from which the verdict estimates what a method leaves out.
"""

import numpy as np
from scipy.interpolate import make_interp_spline

from nmefld_xr.core import Grid, Point
from nmefld_xr.schema import Array, FloatArray

#: Frequencies in units of Ω. A wide orbit excites harmonics up to about the last.
PROBES = np.r_[0, np.geomspace(1 / 8, 1, 7), np.geomspace(1, 10, 10)[1:]]
_VIBRATION = 7


def _at_probes(omega: FloatArray, spectrum: Array, frequency: FloatArray) -> FloatArray:
    """The diagonal of a spectrum on (..., omega, mode, mode), as (..., probe, mode)."""
    diagonal = np.diagonal(spectrum.real, axis1=-2, axis2=-1)
    if len(omega) == 1:
        return diagonal.repeat(len(PROBES), axis=-2)
    wanted = np.outer(PROBES, np.nan_to_num(frequency)).clip(omega[0], omega[-1])
    weights = make_interp_spline(omega, np.eye(len(omega)), k=1)(wanted)
    return np.einsum("pmw,...wm->...pm", weights, diagonal)


def gauges(
    grid: Grid, frequency: FloatArray, friction: FloatArray, noise: FloatArray
) -> dict[str, FloatArray]:
    """The gauges on (*grid, mode), from each mode's spectra on (*grid, probe, mode).

    The memory time τ and the length ℓ are those over which the friction changes by its own size, in
    frequency and in position. A kick is the momentum that the noise gives within τ, or before the
    vibration turns if that is sooner.
    """
    peak = np.abs(friction).max(axis=-2)
    size, steps = np.where(peak > 0, peak, np.inf), np.outer(np.diff(PROBES), frequency)
    slope = np.abs(np.diff(friction, axis=-2)) / np.where(steps > 0, steps, np.inf)
    time, change = slope.max(axis=-2) / size, np.zeros_like(peak)
    for mode, axis in enumerate(grid):
        if len(axis) > 1:
            change[..., mode] = np.abs(np.gradient(friction[..., mode], axis, axis=mode)).max(-1)
    slow, ratio = noise[..., : _VIBRATION + 1, :], PROBES[: _VIBRATION + 1, None]
    turned = np.trapezoid(slow / (1 + ratio**2), ratio, axis=-2) * 2 / np.pi
    turned = np.divide(turned, frequency, out=np.full_like(turned, np.inf), where=frequency > 0)
    return {
        "vibration_friction": friction[..., _VIBRATION, :],
        "vibration_noise": noise[..., _VIBRATION, :],
        "peak_friction": peak,
        "memory_lag": time * change / size,
        "kick_variance": np.minimum(slow.max(axis=-2) * time / 2, turned),
    }


def dropped_memory(point: Point, limit: dict[str, Array]) -> dict[str, FloatArray]:
    """The gauges of the forces `point`, and what their Markovian `limit` misses at Ω."""
    frequency, kinds = point["mode_frequency"], ("friction", "noise")
    spectra = (_at_probes(point["omega"], point[f"{kind}_spectrum"], frequency) for kind in kinds)
    found = gauges(point.grid, frequency, *spectra)
    for kind in kinds:
        used = np.diagonal(limit[f"markovian_{kind}"], axis1=-2, axis2=-1)
        found[f"missed_{kind}"] = found[f"vibration_{kind}"] - used
    return found
