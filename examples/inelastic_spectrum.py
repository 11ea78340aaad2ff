"""Inelastic tunnelling spectroscopy: the step at eV = ħΩ, and the heating above it.

Electrons pass from donor to acceptor only by emitting or absorbing a quantum, so the current sets
in where the bias reaches ħΩ = 0.1 eV. Run it with `python inelastic_spectrum.py`; it takes about a
minute, and writes inelastic_spectrum.png.
"""

import matplotlib.pyplot as plt
import numpy as np

import nmefld_xr as nx

model = nx.donor_acceptor(
    delta=0.0, frequency=0.1, gamma=0.5, kT=0.008, coupling=0.02, phi=np.linspace(0.02, 0.197, 60)
)
# A second derivative magnifies whatever differs between neighbouring biases. So their fits are
# tight, and they all share their random numbers.
memory = nx.path_memory(model, tolerance=0.002)
run = nx.propagate(memory, 256, seed=1, common_noise="phi", initial="stationary")
result = nx.steady_state(run).compute()
derivatives = nx.conductance(result)

slope = derivatives.conductance_slope
peak = derivatives.sel(phi=slope.idxmax())
ratio = float(peak.conductance_slope / derivatives.conductance_slope_error.median())
print(f"d²I/dV² peaks at {1e3 * float(peak.phi):.0f} mV, at {ratio:.0f} times the median error")

result = nx.to_units(result, current="nA", phi="mV")
derivatives = nx.to_units(derivatives, conductance="G0", conductance_slope="G0/V", phi="mV")
figure, axes = plt.subplots(2, 2, figsize=(9, 6), sharex=True, layout="constrained")
nx.plot.steady_state(result, "current", ax=axes[0, 0])
nx.plot.steady_state(result, "excitation", ax=axes[1, 0])
nx.plot.conductance(derivatives, ax=axes[0, 1])
nx.plot.conductance(derivatives, "conductance_slope", ax=axes[1, 1])
figure.savefig("inelastic_spectrum.png", dpi=110)
