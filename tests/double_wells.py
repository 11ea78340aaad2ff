"""Tilted double wells from tables, whose averages in equilibrium follow by quadrature."""

import numpy as np

import nmefld_xr as nx

KT, MASS = 0.025, 3e4
X = np.linspace(-2, 2, 161)


def potential(x, barrier, tilt):
    """`barrier` and the difference `tilt` between the wells at ±1 are in k_BT."""
    return KT * (barrier * (x**2 - 1) ** 2 + tilt * x / 2)


def double_well(barrier, tilt, friction=5.0, **options):
    """A Markovian embedding, with classical noise unless `noise` is given."""
    options = {"noise": "classical", "temperature": KT} | options
    forces = nx.read_forces(
        friction + 0 * X, x=X, potential=potential(X, barrier, tilt), mass=MASS, **options
    )
    return nx.markovian(forces)


def boltzmann(barrier, tilt):
    """The mean energy above the lowest point, and the probability of x > 0."""
    x = np.linspace(-2, 2, 40000)
    energy = potential(x, barrier, tilt)
    weight = np.exp((energy.min() - energy) / KT)
    weight /= weight.sum()
    return KT / 2 + weight @ (energy - energy.min()), weight[x > 0].sum()
