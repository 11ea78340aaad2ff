"""Complete the kernels that were read: time from frequency, and noise from a temperature."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from nmefld_xr.core import Point, map_points, semidefinite, single_threaded
from nmefld_xr.errors import InputError, warn
from nmefld_xr.io.forces.convert._fourier import dual_grid, fourier
from nmefld_xr.io.forces.convert._standard import first, place
from nmefld_xr.io.forces.parsing import Source, thinned
from nmefld_xr.schema import MODE_DIMS, Array, FloatArray, Layout

THEOREMS = ("quantum", "classical")
#: Negative noise above this share of the peak is a fault in the data, and not their rounding.
_ROUNDING = 1e-6
_TENSOR_ROUNDING = 1e-3  # a tensor of low rank has eigenvalues that are differences of its elements
#: The share of its peak below which a kernel has decayed, and ripples of its transform are small.
_DECAYED = 0.01


def _transposed(tensor: xr.DataArray) -> xr.DataArray:
    if "mode" not in tensor.dims:
        return tensor
    return tensor.copy(data=tensor.values.swapaxes(*tensor.get_axis_num(MODE_DIMS)))


def _on_tensors(function: Callable[[Array], Array], array: xr.DataArray, rank: int) -> xr.DataArray:
    """Apply a function of matrices that returns matrices (`rank` 2) or numbers (`rank` 0)."""
    if "mode" not in array.dims:
        return array.copy(data=function(array.values[..., None, None]).reshape(array.shape))
    cores = {"input_core_dims": [MODE_DIMS], "output_core_dims": [MODE_DIMS[:rank]]}
    return xr.apply_ufunc(function, array, **cores)  # type: ignore[arg-type]


def _lowest(matrices: Array) -> Array:
    return matrices.real if matrices.shape[-1] == 1 else np.linalg.eigvalsh(matrices)[..., 0]


def _spectrum(source: Source, name: str, in_time: str, omega: FloatArray) -> xr.DataArray | None:
    """A spectrum as given, or else the one-sided transform of the kernel `in_time`."""
    data = source.data
    if name in data:
        spectrum = data[name]
        if f"{name}_imag" in data:
            spectrum = spectrum + 1j * data[f"{name}_imag"]
        if "omega" not in spectrum.dims:
            return spectrum.expand_dims(omega=omega)
        own = spectrum["omega"].values
        if len(own) == len(omega) and np.allclose(own, omega, rtol=1e-6, atol=0):
            return spectrum.assign_coords(omega=omega)
        if own[0] > omega[0] * (1 + 1e-6) or own[-1] < omega[-1] * (1 - 1e-6):
            raise source.error(
                f"{name} covers omega from {own[0]:g} to {own[-1]:g} eV, but is needed from "
                f"{omega[0]:g} to {omega[-1]:g} eV. Narrow the range with omega=."
            )
        return spectrum.interp(omega=omega.clip(own[0], own[-1])).assign_coords(omega=omega)
    if in_time not in data:
        return None
    if not source.adaptive and (end := _left_at_end(data[in_time])) > _DECAYED:
        warn(
            f"{source.name}: {in_time} is cut off at {end:.0%} of its peak, so its spectrum "
            "ripples. Extend the table, or smooth the spectrum in decompose."
        )
    with single_threaded():
        spectrum = xr.apply_ufunc(
            partial(fourier, grid=data["t"].values, dual=omega),
            data[in_time],
            input_core_dims=[["t"]],
            output_core_dims=[["omega"]],
        ).assign_coords(omega=omega)
    if name == "noise_spectrum":  # D_ij(−t) = D_ji(t) supplies the other half of the integral
        return spectrum + _transposed(spectrum).conj()
    return spectrum


def _left_at_end(kernel: xr.DataArray) -> float:
    """The size of a kernel over its last twentieth, relative to its peak."""
    tail = kernel.sel(t=slice(0.95 * kernel["t"].values[-1], None))
    return float(abs(tail).max() / (float(abs(kernel).max()) or 1))


def _resolving(source: Source) -> FloatArray:
    """As few frequencies as follow the spectra of a sample of the source's kernels."""
    t, rows = source.data["t"].values, []
    for name in source.data.keys() & {"friction", "correlation"}:
        kernels = source.data[name].transpose(..., "t").values.reshape(-1, len(t))
        rows.append(kernels[np.unique(np.linspace(0, len(kernels) - 1, 48).astype(int))])
    omega = np.union1d(dual_grid(t), np.linspace(0, 4, 1025))
    omega = omega[np.r_[True, np.diff(omega) > 1e-4 * omega[1:]]]
    with single_threaded():
        sample = fourier(np.concatenate(rows), t, omega).real.T
    allowed = 3e-4 * abs(sample).max(axis=0)
    end = max(np.flatnonzero((abs(sample) > allowed).any(axis=1)).max(initial=0) + 1, 256)
    return omega[thinned(omega[:end], sample[:end], allowed, 128)]


def _thermal_noise(friction: xr.DataArray, kT: xr.DataArray, theorem: str) -> xr.DataArray:
    """D̃ = ω coth(ω / 2k_BT), or 2k_BT, times the Hermitian part of γ̃."""
    omega, energy = friction["omega"], 2 * kT
    if theorem == "quantum":
        with np.errstate(divide="ignore", invalid="ignore"):
            energy = xr.where(omega > 0, omega / np.tanh(omega / energy), energy)
    return (friction + _transposed(friction).conj()) * (energy / 2)


def theorem_of(friction: xr.DataArray, noise: xr.DataArray, kT: Any) -> str | None:
    """The fluctuation-dissipation theorem that the spectra obey at `kT`, if there is one."""
    misses = {
        theorem: float(abs(_thermal_noise(friction, kT, theorem) - noise).max(skipna=False))
        for theorem in THEOREMS
    }
    best = min(misses, key=misses.__getitem__)
    return best if misses[best] <= 2e-3 * float(abs(noise).max()) else None


def _check_noise(noise: xr.DataArray, source: Source, theorem: str) -> None:
    """Refuse a noise spectrum that no force can have."""
    kernel = "correlation" if theorem == "given" else "friction"
    spectrum = "noise_spectrum" if theorem == "given" else "friction_spectrum"
    peak, several = float(abs(noise).max()), "mode" in noise.dims
    tolerance = _TENSOR_ROUNDING if several else _ROUNDING
    if spectrum not in source.data:
        # A kernel that is cut off ripples by up to 22% of its peak.
        whole = _left_at_end(source.data[kernel]) <= _DECAYED and not source.adaptive
        tolerance = _DECAYED if whole else 0.3
    lowest = _on_tensors(_lowest, noise, 0)
    skew = abs(noise - _transposed(noise).conj()) > 2 * _TENSOR_ROUNDING * peak
    for fault, what in (
        (skew, "not Hermitian"),
        (lowest < -tolerance * peak, "not positive semidefinite" if several else "negative"),
    ):
        if fault.any():
            at = first(fault)
            cause = f"the noise spectrum is {what}{place(fault, at)}"
            if theorem != "given":
                cause += ", because the friction is. Out of equilibrium, give the noise itself"
            own_grid = source.data.sizes.get("omega", 0) in (0, noise.sizes["omega"])
            known = own_grid and "t" not in source.data.dims
            raise source.error(f"{cause}.", at if known else None)


def _is_biased(friction: xr.DataArray) -> bool:
    """Whether a parameter is a bias other than zero. A torsion may be called phi too."""
    return any(
        str(name).lower() in ("phi", "bias", "voltage")
        and not values.attrs.get("long_name", "").startswith("position")
        and values.dtype.kind in "iuf"
        and values.values.any()
        for name, values in friction.coords.items()
    )


def spectra(
    friction: Source, noise: Source, theorem: str, kT: xr.DataArray | None, omega: FloatArray | None
) -> tuple[xr.DataArray, xr.DataArray]:
    """γ̃(ω) and D̃(ω) on one grid of frequencies. They are complex where the data say so."""
    if omega is None and friction.adaptive and "t" in friction.data.dims:
        omega = _resolving(friction)
    if omega is None:
        tables = [
            s.data[name]
            for s, name in ((friction, "friction_spectrum"), (noise, "noise_spectrum"))
            if name in s.data
        ]
        grids = [table["omega"].values for table in tables if "omega" in table.dims]
        grids += [dual_grid(s.data["t"].values) for s in (friction, noise) if "t" in s.data.dims]
        omega = grids[0] if grids else np.linspace(0, 1, 201)
    damping = _spectrum(friction, "friction_spectrum", "friction", omega)
    if damping is None:
        raise friction.error("nothing here is named friction. Say what is, with columns=.")
    if theorem == "given":
        fluctuation = _spectrum(noise, "noise_spectrum", "correlation", omega)
        if fluctuation is None:
            raise noise.error("nothing here is named noise. Say what is, with columns=.")
    elif kT is None:
        raise InputError(
            f"The noise is to follow from the friction in {friction.name}, which needs a "
            "temperature such as '300 K'. Or else give the noise itself, as noise=."
        )
    else:
        if _is_biased(damping):
            warn(f"The {theorem} theorem holds without a bias only. Give the noise itself.")
        fluctuation = _thermal_noise(damping, kT, theorem)
    _check_noise(fluctuation, noise, theorem)
    return damping, fluctuation


def nonnegative(noise: xr.DataArray) -> tuple[xr.DataArray, float]:
    """Remove what rounding, a transform or a spline left below zero, and say how much that was."""
    lowest = _on_tensors(_lowest, noise, 0)
    share = max(0.0, -float(lowest.min()) / (float(abs(noise).max()) or 1))
    if share > 1e-3:
        warn(f"The noise spectrum dips below zero by {share:.2%} of its peak, and is 0 there.")
    if share:
        noise = _on_tensors(semidefinite, noise, 2).where(lowest < 0, noise)
    return noise, share


def passive(friction: xr.DataArray) -> xr.DataArray:
    """A tensor without the negative levels of its Hermitian part."""
    hermitian = (friction + _transposed(friction).conj()) / 2
    return friction - hermitian + _on_tensors(semidefinite, hermitian, 2)


def _in_time(name: str, spectrum: str, t: FloatArray, point: Point) -> dict[str, Array]:
    def transform(variable: str) -> Array:
        return np.moveaxis(fourier(np.moveaxis(point[variable], -3, -1), point["omega"], t), -1, -3)

    if name == "friction":
        return {name: transform(spectrum).real * 2 / np.pi}
    odd = transform(f"{spectrum}_imag").imag if f"{spectrum}_imag" in point else 0
    return {name: (transform(spectrum).real + odd) / np.pi}


def with_time_kernels(forces: xr.Dataset, t: FloatArray | None) -> xr.Dataset:
    """Add γ(t) and D(t), lazily, where the data did not hold them."""
    if "t" not in forces.dims:
        t = dual_grid(forces["omega"].values) if t is None else t
        forces = forces.assign_coords(t=Layout.of(forces).coordinate("t", t))
    for name, spectrum in (("friction", "friction_spectrum"), ("correlation", "noise_spectrum")):
        if name not in forces:
            inputs = [each for each in ("omega", spectrum, f"{spectrum}_imag") if each in forces]
            kernel = partial(_in_time, name, spectrum, forces["t"].values)
            forces = forces.assign(map_points(kernel, forces, inputs, [name], name=name))
    return forces
