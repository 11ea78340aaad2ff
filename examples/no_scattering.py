"""Vibrationally excited NO scatters off Au(111), with and without memory in the friction.

Run it with `python no_scattering.py`. It prints a table and writes no_scattering.png.
"""

import matplotlib.pyplot as plt
import numpy as np

import nmefld_xr as nx

# The bond length r and the height z are coupled through one level, so the friction is a tensor.
grid = {"r": np.linspace(0.8, 2.4, 65), "z": np.linspace(0.75, 6, 36)}
model = nx.no_au111()
forces = nx.electronic_forces(model, x=grid, transport=False)
embeddings = {
    "path memory": nx.path_memory(model, forces=forces),
    "Markovian": nx.markovian(forces),
}
beam = nx.Beam(position="5 Å", energy="1 eV", mode="z", level=[3, 16])

figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for name, embedding in embeddings.items():
    ensemble = nx.propagate(embedding, 1000, initial=beam, duration="1 ps")
    levels = nx.vibrational_distribution(ensemble, mode="r", levels=40)
    result = levels.assign(nx.outcomes(ensemble)[["sticking", "sticking_error"]]).compute()
    for ax, start in zip(axes, result.beam_level.values, strict=True):
        one = result.sel(beam_level=start)
        print(
            f"{name:12} v = {start:2} → {one.mean_level:5.2f} ± {one.mean_level_error:.2f}, "
            f"sticking {one.sticking:.4f} ± {one.sticking_error:.4f}",
            one.doubt.item(),
        )
        curve = one.vibrational_level, one.level_probability, one.level_probability_error
        ax.errorbar(*curve, marker="o", markersize=4, label=name)
        ax.set(title=f"from v = {start}", xlabel="final level v", xlim=(-0.5, start + 5.5))
        ax.locator_params(axis="x", integer=True)
axes[0].set(ylabel="probability")
axes[0].legend()
figure.savefig("no_scattering.png", dpi=150)
