"""What all embeddings share: the checks of their forces, and the spectra that they stand for."""

from nmefld_xr.embedding.common._checks import (
    check_poles,
    check_tolerance,
    checked_noise,
    place,
    spectral_inputs,
    spectrum,
)
from nmefld_xr.embedding.common._edits import reconciled
from nmefld_xr.embedding.common._expected_reach import REACH_INPUTS, Reach, mean_potential
from nmefld_xr.embedding.common._gauges import PROBES, dropped_memory, gauges
from nmefld_xr.embedding.common._interpolant import Interpolant
from nmefld_xr.embedding.common._spectra import (
    friction_kernel,
    friction_spectrum,
    noise_correlation,
    noise_spectrum,
)

__all__ = [
    "PROBES",
    "REACH_INPUTS",
    "Interpolant",
    "Reach",
    "check_poles",
    "check_tolerance",
    "checked_noise",
    "dropped_memory",
    "friction_kernel",
    "friction_spectrum",
    "gauges",
    "mean_potential",
    "noise_correlation",
    "noise_spectrum",
    "place",
    "reconciled",
    "spectral_inputs",
    "spectrum",
]
