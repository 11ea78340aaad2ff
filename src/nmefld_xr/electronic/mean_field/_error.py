"""How far the Hartree-Fock forces can be trusted. NumPy only."""

import numpy as np

from nmefld_xr.electronic.mean_field._self_consistent import MeanField


def expected_error(state: MeanField) -> float:
    """The relative error of the friction and the noise, of second order in U.

    The field that an electron feels fluctuates, and the mean field leaves that out. Wick's theorem
    gives the variance of each resonance's energy. It matters against the squared distance, in the
    complex plane, from that resonance to the nearest Fermi edge. Against the hierarchy, the real
    error is a tenth of that ratio up to about all of it, unless the friction nearly cancels.
    """
    sites, u, bubbles = state.fields.sites, state.interaction, state.bubbles
    filled = bubbles.density[:sites, :sites]
    empty = np.eye(sites) - filled
    moment = np.zeros_like(filled)
    for two, one in ((filled, empty), (empty, filled)):
        moment += two * (u @ (two * one.T) @ u)
        moment -= np.einsum("mk,nl,ml,kn,lk->mn", u, u, two, two, one, optimize=sites > 6)
    orbitals = bubbles.orbitals[:, :sites]
    variance = np.einsum("jm,mn,jn->j", orbitals.conj(), moment, orbitals).real
    edges = state.bare.mu + 1j * state.bare.kT
    ratio = variance / abs(bubbles.resonances[:, None] - edges).min(axis=1) ** 2
    unsettled = state.residual / -bubbles.resonances.imag.max()
    return float(min(ratio.max() + unsettled, 1.0))
