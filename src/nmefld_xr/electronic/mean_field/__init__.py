"""Hartree-Fock theory and its linear response, for an interaction that is weak against Γ."""

from nmefld_xr.electronic.mean_field._forces import kernels, spectra
from nmefld_xr.electronic.mean_field._self_consistent import Fields, MeanField, in_its_field

__all__ = ["Fields", "MeanField", "in_its_field", "kernels", "spectra"]
