"""The Markovian limit: friction without memory, and white noise."""

from functools import partial

import numpy as np
import xarray as xr
from scipy.interpolate import CubicSpline

from nmefld_xr.core import Point, map_points, semidefinite
from nmefld_xr.embedding.common import checked_noise, dropped_memory, spectral_inputs, spectrum
from nmefld_xr.errors import InputError
from nmefld_xr.schema import GAUGES, Array, FloatArray, carried
from nmefld_xr.units import to_internal


def _at(frequency: float, omega: FloatArray, values: Array) -> Array:
    """The real part of a spectrum, which is even in ω, at one frequency."""
    if frequency in omega:
        return values.real[..., np.searchsorted(omega, frequency), :, :]
    start = "clamped" if omega[0] == 0 else "not-a-knot"
    weights = CubicSpline(omega, np.eye(len(omega)), bc_type=(start, "not-a-knot"))(frequency)
    return np.einsum("w,...wij->...ij", weights, values.real)


def _limit(frequency: float, point: Point) -> dict[str, Array]:
    omega = point["omega"]
    limit = {
        "markovian_friction": _at(frequency, omega, spectrum(point, "friction_spectrum")),
        "markovian_noise": semidefinite(_at(frequency, omega, checked_noise(point))),
    }
    return limit | (dropped_memory(point, limit) if "mode_frequency" in point else {})


def markovian(forces: xr.Dataset, omega: float | str = 0.0) -> xr.Dataset:
    """Replace the memory by the friction and the noise at one frequency.

    The force on the nuclei is −Re γ̃(x, ω) ẋ + f, with ⟨f(t) f(0)⟩ = Re D̃(x, ω) δ(t). The friction
    may be negative under bias. With several modes it keeps its antisymmetric part.

    Parameters
    ----------
    forces
        From `electronic_forces` or `read_forces`.
    omega
        The frequency in eV, or a string with a unit. It must lie within the forces' grid, on
        which a cubic spline interpolates.

    Returns
    -------
    xarray.Dataset
        A lazy embedding for `propagate`, with `markovian_friction` and `markovian_noise`.

    Examples
    --------
    At equilibrium the noise is 2 k_BT times the friction.

    >>> import nmefld_xr as nx
    >>> forces = nx.electronic_forces(nx.donor_acceptor(delta=0.1, phi=0.0), x=[-1.0, 0.0, 1.0])
    >>> white = nx.markovian(forces).sel(x=0.0)
    >>> round(float(white.markovian_noise / white.markovian_friction) / 2, 5)
    0.02585
    """
    inputs = spectral_inputs(forces, ["friction_spectrum", "noise_spectrum"])
    frequency = np.asarray(to_internal(omega, "energy", name="omega"), dtype=float)
    low, high = forces["omega"].values[[0, -1]]
    if frequency.ndim or not low <= frequency <= high:
        raise InputError(
            f"omega must be one frequency within the forces' grid, {low:g} to {high:g} eV, "
            f"not {omega!r}."
        )
    outputs = ["markovian_friction", "markovian_noise"]
    if "mode_frequency" in forces:
        inputs, outputs = [*inputs, "mode_frequency"], [*outputs, *GAUGES]
    kernel = partial(_limit, float(frequency))
    return (
        carried(forces)
        .assign(map_points(kernel, forces, inputs, outputs, name="markovian"))
        .assign_attrs(
            stage="embedding", embedding_method="markovian", embedding_omega=float(frequency)
        )
    )
