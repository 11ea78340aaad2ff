"""The molecule's many-electron states, and the charges that its Hamiltonian conserves."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.sparse.csgraph import connected_components

from nmefld_xr.errors import InputError
from nmefld_xr.models import System
from nmefld_xr.schema import Array, ComplexArray, FloatArray


def couplings(system: System, x: FloatArray) -> ComplexArray:
    """V of all the leads' channels, of shape (position, channel, site)."""
    return np.concatenate([lead.coupling(x) for lead in system.leads], axis=-2).astype(complex)


@dataclass(frozen=True)
class Fock:
    """States are bit patterns of the sites' occupations.

    Sites that exchange electrons, directly or through a channel, are of one species (a spin, for
    instance). Each species is conserved, together with the channels that carry it.
    """

    site_species: tuple[int, ...]
    channel_species: tuple[int, ...]
    channel_lead: tuple[int, ...]
    #: The exponentials that each channel has in the hierarchy besides the Fermi poles.
    band_poles: ClassVar[int] = 1

    @classmethod
    def of(cls, system: System, x: FloatArray) -> "Fock":
        """Find the species from the couplings at and near the positions `x`."""
        x = np.concatenate([x, x + 2.0**-10 * np.sqrt(np.arange(1, x.shape[1] + 1) / x.shape[1])])
        reached = np.any(couplings(system, x) != 0, axis=0)
        joined = np.any(system.hamiltonian(x) != 0, axis=0) | (reached.T @ reached)
        species = connected_components(joined, directed=False)[1]
        counts = [lead.coupling(x[:1]).shape[-2] for lead in system.leads]
        return cls(
            tuple(species.tolist()),
            tuple(species[reached.argmax(axis=1)].tolist()),
            tuple(np.repeat(np.arange(len(counts)), counts).tolist()),
        )

    @cached_property
    def occupations(self) -> Array:
        """Of shape (state, site)."""
        sites = len(self.site_species)
        return (np.arange(2**sites)[:, None] >> np.arange(sites)) & 1

    @property
    def populations(self) -> Array:
        """The sites' numbers of electrons in each state, of shape (state, site)."""
        return self.occupations

    @cached_property
    def units(self) -> Array:
        """What one electron of each species adds to the integer that encodes all charges."""
        return 64 ** np.arange(max(self.site_species) + 1)

    @cached_property
    def charges(self) -> Array:
        """Each state's encoded charges."""
        return self.occupations @ self.units[list(self.site_species)]

    @cached_property
    def annihilators(self) -> FloatArray:
        """d of shape (site, state, state), with Jordan-Wigner signs."""
        states, sites = self.occupations.shape
        state, site = np.nonzero(self.occupations)
        before = np.cumsum(self.occupations, axis=1)[state, site] - 1
        matrices = np.zeros((sites, states, states))
        matrices[site, state ^ (1 << site), state] = (-1.0) ** before
        return matrices

    def operators(self, system: System, x: FloatArray) -> ComplexArray:
        """H, then each channel's D† and D = Σ V_m d_m: (position, operator, state, state)."""
        h, v = system.hamiltonian(x), couplings(system, x)
        species = np.array(self.site_species)
        mixed = np.any(h[:, species[:, None] != species] != 0, axis=1)
        mixed |= np.any(v[:, np.array(self.channel_species)[:, None] != species] != 0, axis=1)
        if mixed.any():
            raise InputError(
                f"At x = {x[mixed.argmax()]} the model couples sites that are uncoupled at the "
                "positions for which the hierarchy was laid out. Make that coupling small there, "
                "but not zero."
            )
        return self._assemble(h, None if system.interaction is None else system.interaction(x), v)

    def gradients(self, system: System, x: FloatArray) -> ComplexArray:
        """Derivatives of the operators at one position: shape (mode, operator, state, state)."""
        return self._assemble(
            system.hamiltonian.gradient(x),
            None if system.interaction is None else system.interaction.gradient(x),
            np.concatenate([lead.coupling.gradient(x) for lead in system.leads], axis=-2),
        )

    def _assemble(self, h: Array, u: FloatArray | None, v: Array) -> ComplexArray:
        d, n = self.annihilators, self.populations
        table = np.zeros((len(h), 1 + 2 * v.shape[1], len(n), len(n)), dtype=complex)
        table[:, 0] = np.tensordot(h, d.transpose(0, 2, 1)[:, None] @ d, 2)
        if u is not None:
            diagonal = np.arange(len(n))
            table[:, 0, diagonal, diagonal] += np.einsum("am,xmn,an->xa", n, u, n) / 2
        table[:, 2::2] = np.tensordot(v, d, 1)
        table[:, 1::2] = table[:, 2::2].conj().swapaxes(-1, -2)
        return table
