"""Vibrational excitation against bias in the paper's junction, with and without memory.

Run it with `python quickstart.py`. It prints a table and writes quickstart.png.
"""

import matplotlib.pyplot as plt
import xarray as xr

import nmefld_xr as nx

# A parameter that is given as a list becomes a dimension of every result.
model = nx.donor_acceptor(delta=[-0.1, 0.1], phi=[0.0, 0.1, 0.2, 0.3, 0.4])
forces = nx.electronic_forces(model)

embeddings = {
    "path": nx.path_memory(model, forces=forces),
    "non-markovian": nx.decompose(forces, noise="filter"),
    "markovian": nx.markovian(forces),
}
results = [
    nx.steady_state(nx.propagate(embedding, trajectories=64, seed=1)).expand_dims(method=[name])
    for name, embedding in embeddings.items()
]

# Everything above is lazy. The work happens here, on all cores.
statistics = xr.concat(results, "method").compute()

columns = ["excitation", "excitation_error", "excitation_method_error", "reliable"]
print(statistics[columns].to_dataframe()[columns].round(3))
nx.plot.steady_state(nx.to_units(statistics, phi="V")).set_yscale("log")
plt.savefig("quickstart.png", dpi=150)
