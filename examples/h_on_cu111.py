"""H on Cu(111) with first-principles friction: the fit, positions, lifetime and hopping rate.

Run it with `python h_on_cu111.py FOLDER`. The folder holds 16_kpts_friction.csv and
16_kpts_energies.csv from George Trenins's rpmd-gle repository. It writes h_on_cu111.png.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.interpolate import CubicSpline

import nmefld_xr as nx

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path)
folder = parser.parse_args().folder


def read(temperature):
    """The path runs from one hollow site to the next, and goes on as its mirror image."""
    try:
        return nx.read_forces(
            folder / "16_kpts_friction.csv",
            potential=folder / "16_kpts_energies.csv",
            mass="1.008 u",
            temperature=temperature,
            noise="classical",
            boundary="mirror",
        )
    except nx.InputError as error:
        parser.error(str(error))


forces = read("300 K")
poles = nx.decompose(forces, band="0.3 eV").compute()
length = forces.x.values[-1]

ensemble = nx.propagate(poles, 512, initial="thermal", duration="200 ps", interval="0.1 ps")
positions = nx.histogram(ensemble, "position", bins=np.linspace(0, length, 31)).compute()

# A hop is complete at the bottom of either neighbouring well.
hops = nx.propagate(poles, 2000, initial="thermal", stop=(-length, length), duration="40 ps")
escape = nx.to_units(nx.escape_rate(hops, start="2 ps"), escape_rate="1/ps", t="ps").compute()

# In the cold the vibration stays harmonic, as linear theory assumes.
cold = nx.propagate(
    nx.decompose(read("0.01 K"), band="0.3 eV"), 512, initial="thermal", duration="50 ps"
)
lifetime = nx.to_units(nx.vibrational_lifetime(cold), time="ps").compute()
rates = nx.to_units(forces.friction_spectrum, "u/ps") / 1.008
linear = 1 / rates.isel(x=0).interp(omega=forces.mode_frequency)

print(f"hopping rate at 300 K  {escape.escape_rate:.4f} ± {escape.escape_rate_error:.4f} / ps")
print(f"vibrational lifetime   {lifetime.lifetime:.3f} ± {lifetime.lifetime_error:.3f} ps")
print(f"linear theory          {linear:.3f} ps, at Ω = {1000 * forces.mode_frequency:.0f} meV")

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
omega = forces.omega.sel(omega=slice(0.3)).values
fitted = nx.to_units(nx.reconstruct(poles, omega=omega).friction_spectrum, "u/ps") / 1.008
for index, site in ((0, "hollow"), (5, "bridge")):
    left.plot(omega, rates.isel(x=index).sel(omega=omega), ".", markersize=4, label=site)
    left.plot(omega, fitted.isel(x=index), "k", linewidth=1, label="fit" if index else None)
left.set(xlabel="ω [eV]", ylabel="friction per mass [1/ps]")

x = np.linspace(0, length, 301)
weight = np.exp(-CubicSpline(forces.x, forces.potential, bc_type="clamped")(x) / forces.kT.item())
middle.errorbar(positions.bin, positions.density, positions.density_error, fmt=".", label="sampled")
middle.plot(x, weight / np.trapezoid(weight, x), "k", linewidth=1, label="Boltzmann")
middle.set(xlabel="position [Å]", ylabel="probability density [1/Å]", yscale="log")

right.plot(escape.t, escape.survival, label="sampled")
decay = escape.survival.interp(t=2) * np.exp(-escape.escape_rate * (escape.t - 2))
right.plot(escape.t, decay, "k", linewidth=1, label="one rate")
right.set(xlabel="time [ps]", ylabel="probability of no hop", yscale="log")
for ax in (left, middle, right):
    ax.legend()
figure.savefig("h_on_cu111.png", dpi=150)
