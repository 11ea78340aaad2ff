"""Bands that are far wider than the molecule's energies, treated exactly and outside the tiers.

In a wide band, the band's own exponential is a δ function. Summed to all orders, it is a lead at
infinite temperature, which adds to the equation of an auxiliary operator of tier n

    ½ Σ_channels [(−1)ⁿ (D† ρ D + D ρ D†) − {D†, D} ρ].

Only the Fermi poles are left to the hierarchy, so tier n does what tier 2n otherwise would: without
interaction, tier 2 is exact.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from nmefld_xr.electronic.heom._fock import Fock, couplings
from nmefld_xr.electronic.heom._hierarchy import Hierarchy
from nmefld_xr.models import System
from nmefld_xr.schema import Array, ComplexArray, FloatArray

#: A band counts as wide if its half width is this many times the level widths and the bias.
_WIDER = 4.0


def is_wide(system: System, x: FloatArray) -> bool:
    """Whether `WideFock` can stand for the leads. A Lorentzian must not join two sites."""
    v = couplings(system, x[:1])[0]
    span = np.ptp([lead.mu for lead in system.leads]) + np.sum(abs(v) ** 2, axis=0).max()
    for lead in system.leads:
        joins = np.count_nonzero(lead.coupling(x[:1])[0], axis=1).max(initial=0) > 1
        narrow = lead.bandwidth < _WIDER * (span + lead.kT)
        if not lead.coupling.constant or narrow or (joins and np.isfinite(lead.bandwidth)):
            return False
    return True


@dataclass(frozen=True)
class WideFock(Fock):
    """The operators of the molecule in wide bands that stand for Lorentzian ones.

    About the middle of the bias window, a Lorentzian's self-energy is a constant plus a real term
    linear in E. That term only rescales the fields: d → √Z d, and n − ½ → Z (n − ½).
    """

    weight: FloatArray = field(compare=False)  # Z of each site
    shift: FloatArray = field(compare=False)  # of each site's level
    height: FloatArray = field(compare=False)  # of each channel's band, where it is expanded
    coupling: ComplexArray = field(compare=False)  # V (channel, site), before it is rescaled
    band_poles = 0

    @classmethod
    def around(cls, fock: Fock, system: System, x: FloatArray) -> "WideFock":
        """The states of `fock`, for couplings that are those at the first of the positions `x`."""
        mu, band = np.array([(a.mu, a.bandwidth) for a in system.leads])[list(fock.channel_lead)].T
        middle = (mu.min() + mu.max()) / 2
        coupling = couplings(system, x[:1])[0]
        offset, half = (middle - mu) / band, abs(coupling) ** 2 / 2
        height = 1 / (1 + offset**2)
        slope = ((1 - offset**2) * height**2 / band) @ half
        shift = (offset * height) @ half - slope * middle
        layout = fock.site_species, fock.channel_species, fock.channel_lead
        return cls(*layout, 1 / (1 - slope), shift, height, coupling)

    def channels(self) -> ComplexArray:
        """The table of operators, which but for H is the same at every position."""
        sites = len(self.weight)
        return self._assemble(np.zeros((1, sites, sites)), None, self.coupling[None])[0]

    @property
    def populations(self) -> Array:
        return 0.5 + self.weight * (self.occupations - 0.5)

    def operators(self, system: System, x: FloatArray) -> ComplexArray:
        table = super().operators(system, x)
        table[:, 0] += np.diag(self.populations @ self.shift)
        return table

    def _assemble(self, h: Array, u: FloatArray | None, v: Array) -> ComplexArray:
        root = np.sqrt(self.weight)
        table = super()._assemble(h * np.outer(root, root), u, v * np.outer(self.height**0.5, root))
        vacuum = np.einsum("xmm,m->x", h, (1 - self.weight) / 2)
        table[:, 0] += np.multiply.outer(vacuum, np.eye(table.shape[-1]))
        return table


def jumps(hierarchy: Hierarchy, operator: ComplexArray) -> sparse.coo_array:
    """ρ ↦ ½ (−1)ⁿ A ρ A† in every auxiliary operator, for a lead's D† or D."""
    states, size = len(operator), len(hierarchy.ket)
    moved = sparse.csc_array(operator)
    counts = np.diff(moved.indptr)
    kets, bras = counts[hierarchy.ket], counts[hierarchy.bra]
    column = np.repeat(np.arange(size), kets * bras)
    rank = np.arange(len(column)) - np.repeat(np.cumsum(kets * bras) - kets * bras, kets * bras)
    left = moved.indptr[hierarchy.ket[column]] + rank // bras[column]
    right = moved.indptr[hierarchy.bra[column]] + rank % bras[column]
    # Unknowns are in the order of their operator, ket and bra.
    owner = hierarchy.owner * states**2
    wanted = owner[column] + moved.indices[left] * states + moved.indices[right]
    row = np.searchsorted(owner + hierarchy.ket * states + hierarchy.bra, wanted)
    tier = np.searchsorted(hierarchy.bounds, column, side="right") - 1
    values = (-1.0) ** tier / 2 * moved.data[left] * moved.data[right].conj()
    return sparse.coo_array((values, (row, column)), shape=(size, size))
