"""The truncated hierarchy as real linear equations ẏ = L(x) y + b, in one basis for all x."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from nmefld_xr.electronic.heom._bath import Window, exponents
from nmefld_xr.electronic.heom._fock import Fock
from nmefld_xr.electronic.heom._hierarchy import build
from nmefld_xr.electronic.heom._resolvent import Resolvent
from nmefld_xr.electronic.heom._wide import WideFock, jumps
from nmefld_xr.models import System
from nmefld_xr.schema import Array, ComplexArray, FloatArray


@dataclass(frozen=True)
class Truncation:
    """Where the hierarchy of one sweep point is cut off, and the errors measured at `probes`."""

    tier: int
    poles: int
    window: Window
    fock: Fock
    probes: tuple[tuple[float, ...], ...] = ()
    errors: tuple[float, ...] = ()
    #: The (low, high) of each mode beyond which no trajectory is expected, if that is known.
    spans: tuple[tuple[float, ...], ...] = ((-np.inf, np.inf),)

    @property
    def wide(self) -> bool:
        """Whether the bands are taken as wide, so that only Fermi poles count towards the tier."""
        return isinstance(self.fock, WideFock)

    def measured(self, probes: FloatArray, errors: FloatArray) -> "Truncation":
        """The same truncation, with its `errors` at the `probes`."""
        return replace(
            self, probes=tuple(map(tuple, probes.tolist())), errors=tuple(errors.tolist())
        )

    def reached(self, x: FloatArray) -> Array:
        """Which positions lie within the `spans`, so that an error there is worth a warning."""
        low, high = np.transpose(self.spans)
        return ((low <= x) & (x <= high)).all(axis=1)

    def error(self, x: FloatArray) -> FloatArray:
        """The error at the probe nearest to each position, or NaN if none was measured."""
        if not self.errors:
            return np.full(len(x), np.nan)
        distance = np.linalg.norm(x[:, None] - np.array(self.probes), axis=-1)
        return np.array(self.errors)[distance.argmin(axis=1)]


class Equations:
    """The hierarchy of one system.

    Hermiticity makes half of the complex unknowns ρ redundant, so y = Re ρ + Im ρ holds them all.
    L is the generator plus a term that relaxes the trace to 1. It is thus stable and invertible,
    and equals the generator on everything traceless.
    """

    def __init__(self, system: System, truncation: Truncation) -> None:
        self.system, self.fock, self.poles = system, truncation.fock, truncation.poles
        self.wide = wide = truncation.wide
        self.hierarchy = hierarchy = build(self.fock, truncation.poles, truncation.tier)
        blocks = hierarchy.owner if wide else hierarchy.block
        self.blocks = np.minimum(blocks, blocks[hierarchy.mirror])
        self.size = int(hierarchy.bounds[-1])
        leads = [system.leads[lead] for lead in self.fock.channel_lead]
        if wide:
            leads = [replace(lead, bandwidth=np.inf) for lead in leads]
        baths = [exponents(lead, truncation.poles, truncation.window) for lead in leads]
        baths = [(weight[int(wide) :], rate[int(wide) :]) for weight, rate in baths]
        weight = np.repeat(np.concatenate([weight for weight, _ in baths]), 2)
        rate = np.concatenate(
            [
                (rate[:, None] + [-1j * lead.mu, 1j * lead.mu]).ravel()
                for lead, (_, rate) in zip(leads, baths, strict=True)
            ]
        )
        # Auxiliary operators are scaled so that links up and down have the same size.
        scale = np.sqrt(np.abs(weight))
        amplitude = np.append(1, np.column_stack([scale, weight / scale]))
        self.factor: ComplexArray = hierarchy.parity * amplitude[hierarchy.link]
        self.decay: ComplexArray = np.append(rate, 0)[hierarchy.members].sum(axis=1)
        self.slowest = float(rate.real.min())
        self.window = truncation.window.energy

        head = slice(hierarchy.bounds[1])
        self.trace = np.zeros(self.size)
        self.trace[head] = hierarchy.ket[head] == hierarchy.bra[head]
        self.source = self.window * self.trace / self.trace.sum()
        #: For wide bands, the jumps of an electron from and to each lead.
        self._jumps: list[list[sparse.csr_array]] = []
        if isinstance(self.fock, WideFock):
            self._widen(self.fock.channels())
        self.population = np.zeros((system.sites, self.size))
        self.population[:, head] = self.fock.populations[hierarchy.ket[head]].T * self.trace[head]

    def _widen(self, table: ComplexArray) -> None:
        self.decay = self.decay + mean_decay(table)
        for lead in range(len(self.system.leads)):
            signs, ways = link_signs(self.fock, lead).ravel(), []
            for sign in (1, -1):
                parts = [jumps(self.hierarchy, each) for each in table[signs == sign]]
                ways.append(sum(self._real(a.row, a.col, a.data / 2).tocsr() for a in parts))
            self._jumps.append(ways)

    def counted(self, table: ComplexArray, lead: int, order: int) -> sparse.csr_array:
        """The generator's derivative of this `order` ≥ 1 in the field that counts at a `lead`."""
        result = self.two_sided(table * (link_signs(self.fock, lead) / 2) ** order, -1j).tocsr()
        if self.wide:
            entering, leaving = self._jumps[lead]
            result = result + entering + (-1) ** order * leaving
        return result

    @cached_property
    def direct_currents(self) -> FloatArray | float:
        """What wide bands add to the functionals of the currents."""
        return np.array([self.trace @ (a - b) for a, b in self._jumps]) if self.wide else 0.0

    def _real(self, row: Array, column: Array, values: ComplexArray) -> sparse.coo_array:
        """M + J M* J in the real basis, for the matrix M with these entries."""
        mirror, sign = self.hierarchy.mirror, self.hierarchy.sign
        (r, c, real), (s, d, imag) = (
            (row[part != 0], column[part != 0], part[part != 0])
            for part in (values.real, values.imag)
        )
        data = np.concatenate([real, real * sign[r] * sign[c], imag * sign[d], -imag * sign[s]])
        rows = np.concatenate([r, mirror[r], s, mirror[s]])
        columns = np.concatenate([c, mirror[c], mirror[d], d])
        return sparse.coo_array((data, (rows, columns)), shape=(self.size, self.size))

    def two_sided(self, table: ComplexArray, scale: complex, tier: int = -2) -> sparse.coo_array:
        """The rows up to `tier` of ρ ↦ s A ρ + s* ρ A, where A is built from `table` like H."""
        hierarchy = self.hierarchy
        used = slice(np.searchsorted(hierarchy.row, hierarchy.bounds[tier + 1]))
        values = (scale * table).ravel()[hierarchy.element[used]] * self.factor[used]
        return self._real(hierarchy.row[used], hierarchy.column[used], values)

    def currents(self, table: ComplexArray) -> FloatArray:
        """The functionals (lead, unknown) of the currents through the couplings in `table`."""
        number, head = self.trace.copy(), slice(self.hierarchy.bounds[1])
        number[head] *= self.fock.occupations.sum(axis=1)[self.hierarchy.ket[head]]
        return np.array(
            [
                self.two_sided(table * abs(link_signs(self.fock, lead)), -1j, 0).T @ number
                for lead in range(len(self.system.leads))
            ]
        )

    @cached_property
    def _constant(self) -> sparse.csr_array:
        every = np.arange(self.size)
        restoring = sparse.csr_array(self.source[:, None]) @ sparse.csr_array(self.trace[None])
        constant = self._real(every, every, -self.decay / 2).tocsr() - restoring
        return sum((a + b for a, b in self._jumps), constant)

    def at(self, x: FloatArray) -> "Frozen":
        """The equations at the position `x`, of shape (mode,)."""
        table = self.fock.operators(self.system, x[None])[0]
        matrix = self.two_sided(table, -1j).tocsr() + self._constant
        return Frozen(self, table, self.fock.gradients(self.system, x), matrix)


def link_signs(fock: Fock, lead: int) -> Array:
    """The electrons that each operator of a table takes from `lead`: 1 for D†, −1 for D, or 0."""
    own = np.array(fock.channel_lead) == lead
    return np.append(0, np.outer(own, [1, -1]))[:, None, None]


def mean_decay(table: ComplexArray) -> float:
    """The rate at which wide leads damp an operator of the molecule, on average: Tr Γ / 2."""
    return float(np.sum(np.abs(table[2::2]) ** 2) / table.shape[-1])


@dataclass(frozen=True)
class Frozen:
    """The equations at one position. `matrix` is L(x)."""

    equations: Equations
    table: ComplexArray
    gradients: ComplexArray
    matrix: sparse.csr_array

    def resolvent(self, shift: complex, few: bool = False) -> Resolvent:
        """(shift − L)⁻¹, factorised for many right-hand sides, or for a `few`."""
        equations, wide = self.equations, self.equations.wide
        bounds, damping = equations.hierarchy.bounds, 0.0 if wide else mean_decay(self.table)
        # Wide bands damp each tier exactly, so that iteration converges in a few steps.
        return Resolvent(self.matrix, bounds, equations.blocks, shift, damping, few=few and wide)

    @cached_property
    def static(self) -> Resolvent:
        """−L⁻¹."""
        return self.resolvent(0.0, few=True)

    @cached_property
    def state(self) -> FloatArray:
        """The steady state y_ss."""
        return self.static.solve(self.equations.source)

    @cached_property
    def drive(self) -> FloatArray:
        """∂y_ss/∂x, of shape (unknown, mode)."""
        pushes = [self.equations.two_sided(each, -1j) @ self.state for each in self.gradients]
        return self.static.solve(np.column_stack(pushes))

    @cached_property
    def lag(self) -> FloatArray:
        """The change of y per velocity in slow motion, L⁻¹ ∂y_ss/∂x."""
        return -self.static.solve(self.drive)

    @cached_property
    def force(self) -> FloatArray:
        """The functional c of the force c·y, of shape (mode, unknown)."""
        equations = self.equations
        return np.array(
            [equations.two_sided(each, -0.5, 0).T @ equations.trace for each in self.gradients]
        )

    @cached_property
    def fluctuation(self) -> FloatArray:
        """½{δF, ρ}, of shape (unknown, mode)."""
        products = [self.equations.two_sided(each, -0.5) @ self.state for each in self.gradients]
        return np.column_stack(products) - np.outer(self.state, self.force @ self.state)

    @cached_property
    def current(self) -> FloatArray:
        """The functionals of the currents into the molecule, of shape (lead, unknown)."""
        return self.equations.currents(self.table) + self.equations.direct_currents
