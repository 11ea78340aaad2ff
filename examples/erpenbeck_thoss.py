"""Scattering and current-induced dissociation in the Erpenbeck-Thoss model.

Run it with `python erpenbeck_thoss.py`. It prints two tables and writes erpenbeck_thoss.png.
The error bars are statistical. A ring marks a result that is not reliable.
"""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import nmefld_xr as nx

SYSTEM = {"mass": "10.54 u", "zero_point": "mass"}


def with_and_without_memory(model, measure):
    """The result of `measure` for both embeddings, along the dimension `friction_model`."""
    forces = nx.electronic_forces(model, transport=False)
    embeddings = {
        "path memory": nx.path_memory(model, forces=forces),
        "Markovian": nx.markovian(forces),
    }
    results = [
        measure(each).expand_dims(friction_model=[name]) for name, each in embeddings.items()
    ]
    return xr.concat(results, "friction_model").compute()


def scatter(embedding):
    """The level crosses the Fermi energy at 2 Å, which a beam reaches from about 1.6 eV on."""
    beam = nx.Beam(position="4.8 Å", energy=[1.0, 1.4, 1.6, 1.8, 2.0, 2.4, 3.0])
    ensemble = nx.propagate(embedding, 1000, initial=beam, duration="3 ps")
    losses = nx.energy_loss(ensemble, bins=np.linspace(-0.5, 1.5, 31))
    return losses.assign(nx.outcomes(ensemble)[["sticking", "sticking_error"]])


def dissociate(embedding):
    """The bond is broken once it is far down the repulsive side."""
    ensemble = nx.propagate(embedding, 1000, stop=(None, "3 Å"), duration="20 ps")
    return nx.escape_rate(ensemble, start="2 ps")


scattering = with_and_without_memory(nx.erpenbeck_thoss(gamma=1.0, **SYSTEM), scatter)
biased = nx.erpenbeck_thoss(**SYSTEM, phi=[0.5, 0.75, 1.0, 1.25, 1.5, 1.75])
dissociation = nx.to_units(with_and_without_memory(biased, dissociate), escape_rate="1/ps", phi="V")

figure, axes = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
for name in scattering.friction_model.values:
    beam, junction = (each.sel(friction_model=name) for each in (scattering, dissociation))
    fast = beam.sel(beam_energy=2.4)
    curves = (
        (beam.beam_energy, beam.mean_energy_loss, beam.mean_energy_loss_error),
        (fast.loss, fast.loss_density, fast.loss_density_error),
        (junction.phi, junction.escape_rate, junction.escape_rate_error),
    )
    verdicts = beam.reliable, True, junction.reliable
    for ax, (x, y, error), reliable in zip(axes.flat, curves, verdicts, strict=True):
        line = ax.errorbar(x, y, error, marker="o", markersize=3, label=name)[0]
        doubtful = y.where(np.logical_not(reliable))
        ax.plot(x, doubtful, "o", markersize=9, fillstyle="none", color=line.get_color())
axes[0].set(xlabel="beam energy [eV]", ylabel="mean energy loss [eV]")
axes[1].set(xlabel="energy loss at 2.4 eV [eV]", ylabel="probability density [1/eV]")
axes[2].set(xlabel="bias [V]", ylabel="dissociation rate [1/ps]", yscale="log")
axes[0].legend()
figure.savefig("erpenbeck_thoss.png", dpi=150)

for result, names in (
    (scattering, ["sticking", "mean_energy_loss"]),
    (dissociation, ["escape_rate"]),
):
    columns = [name + suffix for name in names for suffix in ("", "_error")] + ["reliable"]
    print(result[columns].to_dataframe()[columns].round(4).to_string(), end="\n\n")
