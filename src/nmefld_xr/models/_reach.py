"""Whether the leads reach every state of the molecule, without which no steady state is unique."""

import numpy as np

from nmefld_xr.errors import InputError
from nmefld_xr.models._system import System
from nmefld_xr.schema import Array, FloatArray

#: A state narrower than this, in eV, counts as out of the leads' reach.
NARROWEST = 1e-10


def level_width(system: System, x: FloatArray) -> Array:
    """The leads' total Γ_mn at the centres of their bands, with the shape (..., site, site)."""
    coupling = np.concatenate([lead.coupling(x) for lead in system.leads], axis=-2)
    return coupling.conj().swapaxes(-1, -2) @ coupling


def unreachable(state: Array, where: str = "") -> InputError:
    """The error for a state, given by its amplitudes on the sites, that cannot decay."""
    sites = np.flatnonzero(abs(state) > 1e-3 * abs(state).max()).tolist()
    what = f"site {sites[0]}" if len(sites) == 1 else f"a state on the sites {sites}"
    return InputError(
        f"No lead can reach {what}{where} (sites count from 0), so there is no unique steady "
        "state. Couple it to a lead or to another site."
    )


def check_reach(system: System, x: FloatArray) -> None:
    """Refuse a molecule with a state that stays dark at all the positions x (position, mode)."""
    hamiltonian, width = system.hamiltonian(x), level_width(system, x)
    reached = abs(width).max(axis=(0, 1)) > 0
    hopping = abs(hamiltonian).max(axis=0) > 0
    for _ in range(system.sites):
        reached = reached | hopping[reached].any(axis=0)
    if not reached.all():
        raise unreachable(np.eye(system.sites)[np.argmin(reached)])
    if system.interaction is None:  # an interaction may mix a dark state with the others
        energies, states = np.linalg.eig(hamiltonian - 0.5j * width)
        if (energies.imag.max(axis=1) > -NARROWEST / 2).all():
            raise unreachable(states[0, :, energies[0].imag.argmax()])
