"""Which quantities an ensemble can give, and from which of its variables."""

from typing import Any

import xarray as xr

from nmefld_xr.analysis.reduce._observables import ELECTRONIC, ENERGIES, FORMS
from nmefld_xr.errors import InputError
from nmefld_xr.schema import Layout, require

EXPECTED = "an ensemble from propagate"
_SCALES = ("mode_mass", "mode_frequency", "equilibrium_position")


def is_summed(ensemble: object) -> bool:
    """Whether the ensemble keeps sums in place of its samples."""
    held = getattr(ensemble, "data_vars", ())
    return "sums" in held and "position" not in held


def available(ensemble: object) -> list[str]:
    """The electronic quantities that `ensemble` can give. Forces from files have none."""
    if is_summed(ensemble):
        names = require(ensemble, ["summand"], EXPECTED)["summand"].values
        return [name for name in ELECTRONIC if f"full_{name}" in names]
    held = require(ensemble, ["position"], EXPECTED).data_vars
    return [name for name in ELECTRONIC if name in held or f"sampled_{name}" in held]


def summands(ensemble: object) -> list[str]:
    """The quantities whose sums over time are all that a steady state needs."""
    electronic = (
        f"{form}_{name}" for name in available(ensemble) for form in ("full", "adiabatic")
    )
    held: Any = ensemble
    names = held["summand"].values if is_summed(ensemble) else held.data_vars
    control = ["control_variate"] if "control_variate" in names else []
    return ["kinetic_energy", "potential_energy", "position", *electronic, *control]


def declared_as(quantity: str) -> str:
    """The variable whose unit and components the quantity has."""
    return FORMS[quantity][0] if quantity in FORMS else quantity


def needs(ensemble: xr.Dataset, quantity: str) -> list[str]:
    """The variables from which `quantity` follows. What was recorded goes before the tables."""
    held = ensemble.data_vars
    if not Layout.of(ensemble).modes:
        raise InputError(
            "This statistic needs an ensemble of modes. One of atoms goes into outcomes, "
            "energy_loss, escape_rate and the functions of atomistic, or into xarray's own means."
        )
    if is_summed(ensemble):
        if quantity not in ensemble["summand"].values:
            raise only_sums()
        return ["sums", *_SCALES]
    if quantity == "stochastic_force" and quantity not in held:
        raise InputError("The stochastic force was not recorded. Propagate with record_force=True.")
    if quantity in FORMS:
        name, terms = FORMS[quantity]
        if name not in available(ensemble):
            raise InputError(f"The ensemble has no {name}, because its forces had none.")
        if f"sampled_{name}" in held:
            return [f"sampled_{name}"]
        tables = [name + suffix for suffix in terms if name + suffix in held]
        return ["position", "momentum", "mode_mass", *tables]
    if quantity in ENERGIES:
        if "sampled_potential_energy" in held:
            return ["sampled_kinetic_energy", "sampled_potential_energy", *_SCALES]
        potential = "sampled_potential" if "sampled_potential" in held else "potential"
        return ["position", "momentum", *_SCALES, potential]
    return [quantity]


def only_sums() -> InputError:
    return InputError("This needs samples, and the ensemble has kept only their sums.")
