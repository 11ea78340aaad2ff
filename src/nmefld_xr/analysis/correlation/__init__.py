"""Correlation functions and spectra in the stationary state."""

from nmefld_xr.analysis.correlation._correlations import Correlator, autocorrelation, power_spectrum
from nmefld_xr.analysis.correlation._force_correlation import force_correlation
from nmefld_xr.analysis.correlation._lagged import integral, spectrum

__all__ = [
    "Correlator",
    "autocorrelation",
    "force_correlation",
    "integral",
    "power_spectrum",
    "spectrum",
]
