"""The integrator's equations, the temperatures of its baths, and the ASE class around them."""

from nmefld_xr.atomistic.motion._langevin import ElectronicLangevin
from nmefld_xr.atomistic.motion._parts import adsorbates, fixed_atoms, molecules
from nmefld_xr.atomistic.motion._stepper import (
    Stepper,
    Thermostat,
    drift,
    kick,
    kinetic_energy,
    thermostat,
)
from nmefld_xr.atomistic.motion._two_temperature import TwoTemperatureModel

__all__ = [
    "ElectronicLangevin",
    "Stepper",
    "Thermostat",
    "TwoTemperatureModel",
    "adsorbates",
    "drift",
    "fixed_atoms",
    "kick",
    "kinetic_energy",
    "molecules",
    "thermostat",
]
