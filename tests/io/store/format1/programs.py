"""What the archived stores were saved from. The first release and every later one run these."""

import numpy as np

import nmefld_xr as nx

CHUNKS = {"trajectory": 16, "t": 16}


def chosen(phi=(0.0, 0.1 + 0.2), trajectories=16, samples=48):
    """An ensemble for which the program makes every choice."""
    forces = nx.electronic_forces(nx.donor_acceptor(delta=0.1, phi=list(phi)), x=np.r_[-16:17:2.0])
    times = {"duration": 100 * (samples - 1), "dt": 2, "interval": 100}
    options = {"initial": {"position": 1.0, "momentum": 0.0}, "seed": 1, "chunks": CHUNKS}
    return nx.propagate(nx.markovian(forces), trajectories, **times, **options)


def defaults(trajectories=16, samples=128):
    """An ensemble on the default grid, with the default step and start."""
    white = nx.markovian(nx.electronic_forces(nx.donor_acceptor(delta=0.1, phi=[0.0, 0.2])))
    return nx.propagate(white, trajectories, duration=100 * (samples - 1), seed=1, chunks=CHUNKS)


def forces(gate=(0.0, 0.1), slope=0.02):
    """Forces of a model with a function in it."""
    model = nx.Model(
        hamiltonian=lambda x, gate: gate + slope * x,
        leads=nx.Lead(gamma=0.1, kT="300 K"),
        potential=nx.harmonic(0.03),
        parameters={"gate": list(gate)},
    )
    return nx.electronic_forces(model, x=np.r_[-4:5:2.0], omega=np.r_[0:0.5:0.05], t=[0, 10])


def _coarse(phi):
    model = nx.donor_acceptor(delta=0.1, phi=phi)
    return model, nx.electronic_forces(model, x=np.r_[-16:17:4.0], t=[0, 10])


def hot(trajectories=16, samples=32, seed=1):
    """An ensemble whose default step was 4, and is smaller today."""
    times = {"duration": 100 * (samples - 1), "interval": 100}
    white = nx.markovian(_coarse(0.7)[1])
    return nx.propagate(white, trajectories, **times, seed=seed, chunks=CHUNKS)


def memory(phi=(0.4,)):
    """Path memory, some of whose states have the other sign today."""
    model, forces = _coarse(list(phi))
    return nx.path_memory(model, forces=forces, states=12, tolerance=0.05)


def remembering(samples=16):
    """An ensemble whose checkpoints hold those states."""
    times = {"duration": 100 * (samples - 1), "dt": 2, "interval": 100}
    return nx.propagate(memory(), 16, **times, seed=1, chunks=CHUNKS)


def drifted(phi=(0.4,), samples=48):
    """The same, for so long that rounding parts two releases' trajectories."""
    times = {"duration": 1e4 * (samples - 1), "dt": 4, "interval": 1e4}
    return nx.propagate(memory(phi), 16, **times, seed=1, chunks=CHUNKS)
