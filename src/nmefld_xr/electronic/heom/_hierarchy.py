"""The unknowns of the hierarchy, and how the Hamiltonian links them.

An auxiliary density operator ρ_{j₁…jₙ} of tier n belongs to an ordered set of the leads'
exponentials j = (channel, pole, σ). With D⁺ = D† and D⁻ = D,

    ρ̇ = −i (H◁ − H▷) ρ − Σ_k γ_{j_k} ρ,
    (H◁ ρ)_{j₁…jₙ} = H ρ_{j₁…jₙ} + Σ_j D^{−σ} ρ_{j₁…jₙ j} + Σ_k (−1)^{n−k} η_{j_k} D^σ ρ_{no j_k}.

H◁ multiplies by the total Hamiltonian from the left. Multiplication from the right is its mirror
image under Hermitian conjugation, H▷ = J H◁* J, so only H◁ is stored.
"""

import itertools
import math
from collections import Counter
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from nmefld_xr.electronic.heom._fock import Fock
from nmefld_xr.schema import Array, FloatArray


def tier_sizes(fock: Fock, poles: int, tier: int) -> list[int]:
    """The number of real unknowns in each tier, without building anything."""
    sizes = np.ones(1, dtype=object)
    channels = Counter(fock.channel_species)
    for species, sites in Counter(fock.site_species).items():
        exponentials = channels[species] * (poles + fock.band_poles)
        own = np.zeros(tier + 1, dtype=object)
        for plus in range(tier + 1):
            for minus in range(min(tier - plus, plus + sites) + 1):
                operators = math.comb(exponentials, plus) * math.comb(exponentials, minus)
                own[plus + minus] += operators * math.comb(2 * sites, sites + plus - minus)
        sizes = np.convolve(sizes, own)[: tier + 1]
    return sizes.tolist()


@dataclass(frozen=True)
class Hierarchy:
    """One unknown is the element ⟨ket|ρ|bra⟩ of one auxiliary operator, if charge allows it.

    Unknowns are ordered by tier, and `bounds` delimits the tiers. `members` lists each unknown's
    exponentials, padded with −1; exponential j has σ = + if j is even. The conjugate of an unknown
    is `sign` times the unknown `mirror`. `owner` is the first unknown of the same operator, and
    the molecule's Hamiltonian mixes only unknowns of the same `block`.

    Entry k of H◁, at (`row`, `column`), is the element `element` of the flattened table of
    operators, times `parity`, times the amplitude `link`: 0 within a tier, 1 + 2j for removing
    exponential j and 2 + 2j for adding it. Entries are ordered by row.
    """

    bounds: Array
    members: Array
    ket: Array
    bra: Array
    mirror: Array
    sign: FloatArray
    owner: Array
    block: Array
    row: Array
    column: Array
    element: Array
    parity: Array
    link: Array


class _Tier:
    """The auxiliary operators of one tier that conserve charge, and their first unknowns."""

    def __init__(self, n: int, charges: Array, allowed: dict[int, Array], start: int) -> None:
        count = math.comb(len(charges), n)
        flat = itertools.chain.from_iterable(itertools.combinations(range(len(charges)), n))
        members = np.fromiter(flat, np.int16, count * n).reshape(count, n)
        self._binomial = np.array(
            [[math.comb(j, k + 1) for k in range(n)] for j in range(len(charges))], dtype=np.int64
        )
        charge = charges[members].sum(axis=1)
        keep = np.flatnonzero(np.isin(charge, list(allowed)))
        keep = keep[np.argsort(charge[keep], kind="stable")]
        self.members, self.charge = members[keep], charge[keep]
        values, inverse = np.unique(self.charge, return_inverse=True)
        self.pairs = [allowed[q] for q in values.tolist()]
        self.sizes = np.array([len(each) for each in self.pairs], dtype=int)[inverse]
        self.counts = np.bincount(inverse)
        self.first = start + np.cumsum(self.sizes) - self.sizes
        self._lookup = np.full(count, -1)
        self._lookup[self._rank(self.members)] = self.first

    def _rank(self, members: Array) -> Array:
        return self._binomial[members, np.arange(members.shape[1])].sum(axis=1)

    def find(self, members: Array) -> Array:
        """The first unknown of the operators with these sorted members, or −1 if they vanish."""
        return self._lookup[self._rank(members)]


@lru_cache(maxsize=4)
def build(fock: Fock, poles: int, tier: int) -> Hierarchy:
    """The hierarchy up to `tier`, with `poles` Fermi poles and the band's own in each channel."""
    states = len(fock.charges)
    difference = fock.charges[:, None] - fock.charges
    allowed = {q: np.argwhere(difference == q) for q in np.unique(difference).tolist()}
    place = np.zeros((states, states), dtype=int)
    for pairs in allowed.values():
        place[tuple(pairs.T)] = np.arange(len(pairs))
    j = np.arange(2 * (poles + fock.band_poles) * len(fock.channel_species))
    channel = j // (2 * (poles + fock.band_poles))
    operator = 1 + 2 * channel + j % 2
    charges = fock.units[list(fock.channel_species)][channel] * (1 - 2 * (j % 2))
    flipped = np.bitwise_count(np.arange(states)[:, None] ^ np.arange(states))

    def template(charge: int, change: int) -> tuple[Array, Array, Array, Array]:
        """Places before and after an operator that adds `change` to the ket, and both kets."""
        ket, bra = allowed[charge].T
        before, new = np.nonzero(((difference == change) & (flipped <= 2))[:, ket].T)
        return before, place[new, bra[before]], ket[before], new

    entries: list[list[Array]] = []

    def add(*columns: Array | int) -> None:
        entries.append([each.astype(np.int32).ravel() for each in np.broadcast_arrays(*columns)])

    unknowns, bounds, tiers = [], [0], []
    for n in range(tier + 1):
        here = _Tier(n, charges, allowed, bounds[-1])
        if not len(here.members):
            break
        tiers.append(here)
        bounds.append(bounds[-1] + int(here.sizes.sum()))
        for charge in np.unique(here.charge).tolist():
            first = here.first[here.charge == charge, None]
            before, after, old, new = template(charge, 0)
            add(first + after, first + before, new * states + old, 1, 0)
        for k in range(n):
            lower, added = tiers[-2].find(np.delete(here.members, k, axis=1)), here.members[:, k]
            kinds = here.charge * (operator[-1] + 1) + operator[added]
            for kind in np.unique(kinds[lower >= 0]):
                chosen = np.flatnonzero(kinds == kind)
                one = added[chosen[0]]
                before, after, old, new = template(
                    here.charge[chosen[0]] - charges[one], charges[one]
                )
                high, low = here.first[chosen, None] + after, lower[chosen, None] + before
                parity, link = (-1) ** (n - 1 - k), 2 * added[chosen, None].astype(int)
                add(high, low, (operator[one] * states + new) * states + old, parity, link + 2)
                add(low, high, (operator[one ^ 1] * states + old) * states + new, parity, link + 1)

        # Conjugation flips every σ and reverses the order, and sorting again costs a sign.
        conjugate = here.members ^ 1
        swaps = n * (n - 1) // 2 + (np.diff(conjugate, axis=1) < 0).sum(axis=1)
        owner = np.repeat(np.arange(len(here.members)), here.sizes)
        ket, bra = np.concatenate(
            [
                np.tile(pairs, (int(count), 1))
                for pairs, count in zip(here.pairs, here.counts, strict=True)
            ]
        ).T
        members = np.pad(here.members, ((0, 0), (0, tier - n)), constant_values=-1)[owner]
        mirror = here.find(np.sort(conjugate, axis=1))[owner] + place[bra, ket]
        sector = np.unique(fock.charges, return_inverse=True)[1][ket]
        first, sign = here.first[owner], (-1.0) ** swaps[owner]
        unknowns.append([members, ket, bra, mirror, sign, first, first * states + sector])

    columns = [np.concatenate(each) for each in zip(*entries, strict=True)]
    order = np.argsort(columns[0], kind="stable")
    return Hierarchy(
        np.array(bounds),
        *(np.concatenate(each) for each in zip(*unknowns, strict=True)),
        *(each[order] for each in columns),
    )
