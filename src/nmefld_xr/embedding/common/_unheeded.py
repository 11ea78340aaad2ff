"""Edits of variables that no later stage reads, and that therefore must not pass in silence."""

import numpy as np
import xarray as xr
from dask.utils import key_split

from nmefld_xr.errors import InputError, warn

_SPECTRA = {"friction": "friction_spectrum", "correlation": "noise_spectrum"}
_ARITHMETIC = {"add", "sub", "mul", "truediv", "pow", "neg", "setitem", "multiply"}


def _is_edited(variable: xr.Variable) -> bool:
    """Whether a lazy variable's last step is arithmetic. One in memory does not tell."""
    return variable.chunks is not None and key_split(variable.data.name) in _ARITHMETIC


def check_unheeded(dataset: xr.Dataset) -> None:
    """Refuse an edit of a kernel in time alone, and warn of one of the temperature."""
    held = dataset.variables
    for kernel, spectrum in _SPECTRA.items():
        if kernel in held and spectrum in held and _is_edited(held[kernel]):
            words = (
                f"{kernel} has been edited, and the dynamics follow {spectrum}. Edit that and drop "
                f"{kernel}, or give the edited kernel to read_forces."
            )
            if held[spectrum].chunks is None:
                warn(words)
            elif not _is_edited(held[spectrum]):
                raise InputError(words)
    derived = dataset.attrs.get("forces_noise") in ("classical", "quantum")
    if derived and "kT" in dataset.coords and "thermal_energy" in held:
        ratio = (held["thermal_energy"] / held["kT"].to_base_variable()).values
        if np.any(abs(ratio - 1) > 1e-6):
            warn(
                "thermal_energy and kT differ, and neither changes the noise. For another "
                "temperature, call read_forces again."
            )
