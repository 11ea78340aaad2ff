"""Green's functions: exact for electrons that do not interact, with no grid in energy."""

from nmefld_xr.electronic.negf._exponentials import WIDE, Extended, Resonances, Terms, Thermal
from nmefld_xr.electronic.negf._fermi import fermi_poles
from nmefld_xr.electronic.negf._greens import check_reach, kernels, spectra
from nmefld_xr.electronic.negf._two_loop import Heating, two_loop

__all__ = [
    "WIDE",
    "Extended",
    "Heating",
    "Resonances",
    "Terms",
    "Thermal",
    "check_reach",
    "fermi_poles",
    "kernels",
    "spectra",
    "two_loop",
]
