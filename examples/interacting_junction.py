"""A junction whose electrons repel each other, from the model to the vibration's steady state.

The forces come from the hierarchical equations of motion (HEOM). Langevin dynamics with and
without memory is compared with the fully quantum result. Run it with
`python interacting_junction.py`; it takes about a minute.
"""

import numpy as np

import nmefld_xr as nx

model = nx.donor_acceptor(delta=0.1, phi=0.2, interaction=0.1)

# Each position is a HEOM problem of its own, so the grid is no wider than the orbits need. Three
# methods use the forces, and `persist` computes them once.
forces = nx.electronic_forces(model, x=np.linspace(-24, 24, 33), tolerance=0.03).persist()
print(f"HEOM truncation error: {float(forces.truncation_error.max()):.1%} of the peaks")

embeddings = {
    "Markovian": nx.markovian(forces),
    "non-Markovian": nx.decompose(forces, noise="filter"),
    "path memory": nx.path_memory(model, forces=forces),
}
results = {
    name: nx.steady_state(nx.propagate(embedding, trajectories=256, seed=1))
    for name, embedding in embeddings.items()
}
results["quantum"] = nx.quantum_steady_state(model)

print(f"{'method':15}{'N_vib':>15}{'current / μA':>15}")
for name, lazy in results.items():
    result = nx.to_units(
        lazy[["excitation", "excitation_error", "current"]].compute(), current="uA"
    )
    excitation = f"{float(result.excitation):.2f} ± {float(result.excitation_error):.2f}"
    print(f"{name:15}{excitation:>15}{float(result.current.sel(lead='left')):15.3f}")
