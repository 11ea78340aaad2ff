"""The Markovian limit: friction without memory, and white noise."""

from functools import partial

import numpy as np
import xarray as xr
from scipy.interpolate import CubicSpline, make_interp_spline

from nmefld_xr.core import Point, map_points, repeatable, semidefinite, unresolved_peak
from nmefld_xr.embedding.common import (
    checked_noise,
    dropped_memory,
    place,
    reconciled,
    spectral_inputs,
    spectrum,
)
from nmefld_xr.errors import InputError, warn
from nmefld_xr.schema import GAUGES, INELASTIC, Array, FloatArray, Layout, carried
from nmefld_xr.units import to_internal

_SCALES = ("mode_frequency", "equilibrium_position", "thermal_energy")
#: A spectrum is continued to ω = 0 if the gap is at most this share of its range.
_GAP = 0.2
#: The friction at ω = 0 is a poor stand-in for that at Ω if they differ by this share.
_POOR = 0.3


def _weights(frequency: float, omega: FloatArray) -> FloatArray:
    """What each frequency of the grid contributes to an even function's value at `frequency`."""
    unit = np.eye(len(omega))
    if frequency < omega[0]:  # a parabola in ω², through points far enough apart to fix it
        nodes = np.unique(np.searchsorted(omega, omega[0] * np.array([1, 1.9, 2.9])))
        return make_interp_spline(omega[nodes] ** 2, unit[nodes], k=len(nodes) - 1)(frequency**2)
    start = "clamped" if omega[0] == 0 else "not-a-knot"
    return CubicSpline(omega, unit, bc_type=(start, "not-a-knot"))(frequency)


def _thermal(omega: Array, kT: float) -> Array:
    """ω coth(ω / 2k_BT)."""
    omega = np.maximum(omega, 1e-9 * kT)
    return omega / np.tanh(omega / (2 * kT))


def _between(frequency: float, point: Point, friction: Array, noise: Array) -> tuple[Array, Array]:
    """Both spectra at a frequency that is not on the grid, with their signs and their ratio."""
    omega, factor = point["omega"], np.ones(())
    if (kT := float(point.arrays.get("thermal_energy", 0))) > 0:
        # The quantum theorem's factor bends within k_BT of zero, which no grid need resolve.
        reduced = noise / _thermal(omega, kT)[:, None, None]
        if abs(reduced - (friction + friction.swapaxes(-1, -2)) / 2).max() < 1e-3 * reduced.max():
            noise, factor = reduced, _thermal(np.array(frequency), kT)
    spectra = np.stack([friction, noise])
    values = np.einsum("w,...wij->...ij", _weights(frequency, omega), spectra)
    above = max(int(np.searchsorted(omega, frequency)), 1)
    around = spectra[..., above - 1 : above + 1, :, :]
    positive = (np.einsum("...ii->...i", around) >= 0).all(axis=(-1, -2))
    dips = (positive & (np.einsum("...ii->...i", values) < 0).any(axis=-1)).any(axis=0)
    if frequency < omega[0]:
        symmetric = (values + values.swapaxes(-1, -2)) / 2
        mended = values - symmetric + semidefinite(symmetric)
    else:
        share = (frequency - omega[above - 1]) / (omega[above] - omega[above - 1])
        mended = np.einsum("w,...wij->...ij", [1 - share, share], around)
    values = np.where((dips & (positive | (frequency > omega[0])))[..., None, None], mended, values)
    return values[0], factor * values[1]


def _check_stand_in(point: Point, limit: dict[str, Array]) -> None:
    """Warn where a file's friction at ω = 0 is far from what the vibration in the well feels."""
    centre = np.nan_to_num(point["equilibrium_position"])
    well = tuple(int(abs(x - at).argmin()) for x, at in zip(point.grid, centre, strict=True))
    near = tuple(slice(max(i - 1, 0), i + 2) for i in well)
    for mode, frequency in enumerate(point["mode_frequency"]):
        felt = limit["vibration_friction"][near][..., mode].mean()
        used = limit["markovian_friction"][near][..., mode, mode].mean()
        if abs(used - felt) > _POOR * max(abs(used), abs(felt)) and felt != 0:
            warn(
                f"The friction at ω = 0 is {used / felt:.2g} times that at the mode's frequency, "
                f"{frequency:.3g} eV, near {place(point, well)}{point.where}. Keep the memory with "
                f"decompose, or take that frequency with omega={frequency:.3g}."
            )


def _limit(
    frequency: float, from_files: bool, boundaries: tuple[str, ...], point: Point
) -> dict[str, Array]:
    omega = point["omega"]
    friction, noise = spectrum(point, "friction_spectrum").real, checked_noise(point).real
    if frequency in omega:
        index = np.searchsorted(omega, frequency)
        friction, noise = friction[..., index, :, :], noise[..., index, :, :]
    else:
        friction, noise = _between(frequency, point, friction, noise)
    limit = {"markovian_friction": friction, "markovian_noise": semidefinite(noise)}
    limit |= dropped_memory(point, limit) if "mode_frequency" in point else {}
    if from_files:  # read_forces has judged their grid
        if frequency == 0 and point.arrays.keys() >= set(_SCALES):
            _check_stand_in(point, limit)
    elif (peak := unresolved_peak(friction, point.grid, boundaries)) is not None:
        warn(
            f"The grid is too coarse for the friction near {place(point, peak)}{point.where}, "
            "which is interpolated by straight lines there. Give more points in x=."
        )
    return limit


@repeatable()
def markovian(forces: xr.Dataset, omega: float | str = 0.0) -> xr.Dataset:
    """Replace the memory by the friction and the noise at one frequency.

    The force on the nuclei is −Re γ̃(x, ω) ẋ + f, with ⟨f(t) f(0)⟩ = Re D̃(x, ω) δ(t). The friction
    may be negative under bias. With several modes it keeps its antisymmetric part.

    Parameters
    ----------
    forces
        From `electronic_forces` or `read_forces`.
    omega
        The frequency in eV, or a string with a unit. A cubic spline interpolates on the forces'
        grid. One that starts just above zero is continued there, as an even function. For forces
        from files, a warning says if the friction at 0 is far from that at the mode's frequency.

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
    forces = reconciled(forces)
    inputs = spectral_inputs(forces, ["friction_spectrum", "noise_spectrum"])
    frequency = np.asarray(to_internal(omega, "energy", name="omega"), dtype=float)
    low, high = forces["omega"].values[[0, -1]]
    if frequency.ndim or not (0 if low <= _GAP * high else low) <= frequency <= high:
        raise InputError(
            f"omega must be one frequency within the forces' grid, {low:g} to {high:g} eV, "
            f"not {omega!r}."
        )
    outputs = ["markovian_friction", "markovian_noise"]
    outputs += list(GAUGES) if "mode_frequency" in forces else []
    inputs += [name for name in _SCALES if name in forces and name not in inputs]
    from_files, boundaries = "forces_given" in forces.attrs, Layout.of(forces).boundaries(forces)
    kernel = partial(_limit, float(frequency), from_files, boundaries)
    # White noise at ω = 0 drives no zero-point motion, which these terms of the current presuppose.
    unfit = [name for name in INELASTIC if frequency == 0 and name in forces.data_vars]
    return (
        carried(forces.drop_vars(unfit), ["truncation_error"])
        .assign(map_points(kernel, forces, inputs, outputs, name="markovian"))
        .assign_attrs(
            stage="embedding", embedding_method="markovian", embedding_omega=float(frequency)
        )
    )
