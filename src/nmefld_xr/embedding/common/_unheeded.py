"""Edits of variables that no later stage reads, and that therefore must not pass in silence."""

from functools import partial

import numpy as np
import xarray as xr
from dask.utils import key_split

from nmefld_xr.core import Point, map_points
from nmefld_xr.embedding.common._transforms import disagreement
from nmefld_xr.errors import InputError, warn
from nmefld_xr.schema import Array, Layout

_SPECTRA = {"friction": "friction_spectrum", "correlation": "noise_spectrum"}
_ARITHMETIC = {"add", "sub", "mul", "truediv", "pow", "neg", "setitem", "multiply"}
#: A kernel and its spectrum may differ by this share without an edit.
_ALLOWED = 0.02


def _is_edited(variable: xr.Variable) -> bool:
    """Whether a lazy variable's last step is arithmetic. One in memory does not tell."""
    return variable.chunks is not None and key_split(variable.data.name) in _ARITHMETIC


def _remedy(kernel: str) -> str:
    return (
        f"the dynamics follow {_SPECTRA[kernel]}. Edit that and drop {kernel}, or give the edited "
        "kernel to read_forces."
    )


def _compared(kernel: str, allowed: float, point: Point) -> dict[str, Array]:
    """The spectrum as it is, after a warning if it is not the transform of the `kernel`."""
    spectrum = _SPECTRA[kernel]
    sides = 2 if kernel == "correlation" else 1
    miss = disagreement(point["t"], sides * point[kernel], point["omega"], point[spectrum])
    if miss > allowed:
        warn(
            f"{kernel} and {spectrum}{point.where} disagree by {miss:.0%} or more. One has been "
            f"edited or has too coarse a grid, and {_remedy(kernel)}"
        )
    return {spectrum: point[spectrum]}


def _with_kernel_checked(dataset: xr.Dataset, kernel: str) -> xr.Dataset:
    """A lazy kernel's graph shows an edit. One in memory is compared with its spectrum."""
    held, spectrum = dataset.variables, _SPECTRA[kernel]
    if _is_edited(held[kernel]):
        words = f"{kernel} has been edited, and {_remedy(kernel)}"
        if held[spectrum].chunks is None:
            warn(words)
        elif not _is_edited(held[spectrum]):
            raise InputError(words)
    axes = {*Layout.of(dataset).modes, "t", "omega"}
    if held[kernel].chunks is not None or not axes <= {*held[kernel].dims, *held[spectrum].dims}:
        return dataset
    # What read_forces cut off below zero is still in the kernel.
    allowed = _ALLOWED + float(dataset.attrs.get("forces_negative_noise", 0.0))
    inputs = ["t", "omega", kernel, spectrum]
    checked = map_points(
        partial(_compared, kernel, allowed), dataset, inputs, [spectrum], name="compared"
    )
    if held[spectrum].chunks is not None:
        return dataset.assign(checked)
    checked[spectrum].data.compute(scheduler="synchronous")
    return dataset


def with_unheeded_checked(dataset: xr.Dataset) -> xr.Dataset:
    """Object to an edit of a kernel in time alone, and to one of the temperature."""
    held = dataset.variables
    for kernel, spectrum in _SPECTRA.items():
        if kernel in held and spectrum in held:
            dataset = _with_kernel_checked(dataset, kernel)
    derived = dataset.attrs.get("forces_noise") in ("classical", "quantum")
    if derived and "kT" in dataset.coords and "thermal_energy" in held:
        ratio = (held["thermal_energy"] / held["kT"].to_base_variable()).values
        if np.any(abs(ratio - 1) > 1e-6):
            warn(
                "thermal_energy and kT differ, and neither changes the noise. For another "
                "temperature, call read_forces again."
            )
    return dataset
