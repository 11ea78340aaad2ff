"""Hopping rates of H and D on Cu(111), classical and quantum, from first-principles files.

Run it with `python h_on_cu111_rates.py FOLDER`. The folder holds 16_kpts_friction.csv and
16_kpts_energies.csv from George Trenins's rpmd-gle repository. It writes h_on_cu111_rates.png.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import xarray as xr

import nmefld_xr as nx

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path)
parser.add_argument("--trajectories", type=int, default=2000)
arguments = parser.parse_args()
KELVIN = [160, 200, 300]


def embedding(mass):
    """The path runs from the fcc site to the hcp site, and goes on as its mirror image."""
    try:
        forces = nx.read_forces(
            arguments.folder / "16_kpts_friction.csv",
            potential=arguments.folder / "16_kpts_energies.csv",
            mass="1.008 u",
            temperature=[f"{each} K" for each in KELVIN],
            noise="classical",
            boundary="mirror",
        )
    except nx.InputError as error:
        parser.error(str(error))
    # The file holds the friction per mass of H. The electrons' drag is the same for any isotope.
    ratio = mass / 1.008
    forces["mode_mass"] = forces.mode_mass * ratio
    forces["mode_frequency"] = forces.mode_frequency / ratio**0.5
    # Smoothing removes the scatter of the k points.
    return nx.decompose(forces, band="0.3 eV", smoothing="20 meV")


isotopes = xr.concat([embedding(1.008), embedding(2.014)], xr.Variable("isotope", ["H", "D"]))
isotopes = isotopes.compute()
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for nuclei, beads in (("classical", 1), ("quantum", 12)):
    rates = nx.reactive_flux(isotopes, "0.752 Å", beads=beads, trajectories=arguments.trajectories)
    rates = nx.to_units(rates, rate="1/ns", time="ps").compute()
    nx.plot.arrhenius(rates.drop_vars("tst_rate"), ax=left, label=nuclei)
    coldest = rates.isel(kT=0).sel(t=slice(5))
    for isotope in ("H", "D"):
        coldest.transmission.sel(isotope=isotope).plot(ax=right, label=f"{nuclei}, {isotope}")
    print(f"{nuclei}: hops over one bridge per ns\n{'':7}{'H':>16}{'D':>16}{'H/D':>7}")
    for kelvin, (_, row) in zip(KELVIN, rates.groupby("kT"), strict=True):
        rate, error = row.rate.values.ravel(), row.rate_error.values.ravel()
        cells = "".join(f"{f'{k:.3g} ± {e:.2g}':>16}" for k, e in zip(rate, error, strict=True))
        print(f"{kelvin:5} K{cells}{rate[0] / rate[1]:7.2f}")
right.set(title=f"{KELVIN[0]} K", ylabel="transmission κ(t)", ylim=(0, 0.6))
right.legend()
figure.savefig("h_on_cu111_rates.png", dpi=150)
