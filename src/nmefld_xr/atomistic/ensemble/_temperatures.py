"""Temperatures as the ensemble takes them: numbers, sweeps, and functions of time."""

from typing import Any

import numpy as np
from ase import units

from nmefld_xr.atomistic.motion import TwoTemperatureModel
from nmefld_xr.errors import InputError
from nmefld_xr.schema import FloatArray
from nmefld_xr.units import to_internal

#: No metal has a surface above this k_BT in eV, so a larger number was meant in kelvin.
_HOTTEST = 3.0


def varies(temperature: Any) -> bool:
    """Whether a temperature depends on time."""
    return callable(temperature) or isinstance(temperature, TwoTemperatureModel)


def thermal_energies(value: Any, name: str) -> FloatArray:
    """One or more temperatures as k_BT in eV."""
    kT = np.asarray(to_internal(value, "energy", name=name))
    for wrong in kT[~((kT >= 0) & (kT <= _HOTTEST))]:
        raise InputError(
            f"{name} must lie between 0 and {_HOTTEST / units.kB:.0f} K, and is {wrong:g} eV. "
            "A bare number is k_BT in eV. For kelvin, write '300 K'."
        )
    return kT


def at_times(temperature: Any, bath: int, times: FloatArray) -> FloatArray:
    """k_BT of the electrons (bath 0) or the lattice (1) at times in ħ/eV. A number is in eV."""
    if isinstance(temperature, TwoTemperatureModel):
        return (temperature.electrons, temperature.lattice)[bath](times)
    if not callable(temperature):
        return np.full(len(times), temperature)
    name = ("temperature(t)", "lattice_temperature(t)")[bath]
    try:
        values = [temperature(time) for time in times.tolist()]
    except Exception as error:  # it must not pass for a failure of the calculator
        raise InputError(f"{name} raised {type(error).__name__}: {error}") from error
    return thermal_energies(values, name).reshape(len(times))
