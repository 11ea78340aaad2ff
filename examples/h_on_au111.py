"""H atoms scatter from Au(111), and lose far more energy to the electrons than to the lattice.

Run it with `python h_on_au111.py [TRAJECTORIES]`, with the extra "ase". It writes h_on_au111.png.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from ase.build import add_adsorbate, fcc111
from ase.constraints import FixAtoms

import nmefld_xr as nx
from nmefld_xr import atomistic

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("trajectories", type=int, nargs="?", default=200)
trajectories = parser.parse_args().trajectories

atoms = fcc111("Au", (6, 6, 4), a=4.201, vacuum=10.0)
atoms.set_constraint(FixAtoms(mask=atoms.get_tags() == 4))
add_adsorbate(atoms, "H", 6.0)
atoms.calc = atomistic.HydrogenOnMetal("Au")
beam = atomistic.Beam(energy="3.33 eV", angle=45)

figure, ax = plt.subplots(figsize=(6, 3.8), layout="constrained")
for label, friction in (("with friction", atoms.calc.friction), ("without friction", None)):
    ensemble = atomistic.propagate(
        atoms, friction, trajectories, temperature="300 K", initial=beam, interval="0.5 ps", seed=1
    ).compute()
    loss = nx.energy_loss(ensemble, bins=np.arange(-0.3, 3.35, 0.1)).compute()
    ends = nx.outcomes(ensemble).compute()
    print(
        f"{label}: loses {loss.mean_energy_loss:.2f} ± {loss.mean_energy_loss_error:.2f} eV, "
        f"and {ends.sticking:.0%} ± {ends.sticking_error:.0%} remain after 1 ps.",
        ends.doubt.item(),
    )
    density, error = loss.loss_density, loss.loss_density_error
    ax.step(loss.loss, density, where="mid", label=label)
    ax.fill_between(loss.loss, density - error, density + error, step="mid", alpha=0.25)
ax.set(xlabel="energy loss [eV]", ylabel="probability density [1/eV]", ylim=0)
ax.set_title("H from Au(111) at 3.33 eV, 45° and 300 K")
ax.legend()
figure.savefig("h_on_au111.png", dpi=150)
