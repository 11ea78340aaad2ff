"""The steady state for one truncation and one basis, by preconditioned GMRES."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import LinearOperator, gmres

from nmefld_xr.electronic.heom import Equations, link_signs, mean_decay
from nmefld_xr.quantum._basis import Basis
from nmefld_xr.quantum._tiers import Link, Tier, coupling_terms, parities
from nmefld_xr.schema import Array, ComplexArray, FloatArray

#: The longest Krylov space. About twenty vectors are usual.
_KRYLOV = 80
#: The residual that is sought, and the largest that is accepted. A vibration that relaxes very
#: slowly magnifies rounding errors, and then the first is out of reach.
_RESIDUAL, _NOISE_RESIDUAL, _ACCEPTED = 1e-8, 1e-6, 1e-5


@dataclass(frozen=True)
class State:
    """Observables of a steady state. `edge` is the weight of the highest basis states."""

    excitation: float
    population: FloatArray
    current: FloatArray
    noise: FloatArray  # zero unless it was asked for
    edge: float
    solved: bool


class _Core:
    """Tier 0, with tier 1 eliminated, factorised densely in real form.

    It is a complete, if crude, master equation for the molecule. So it holds the vibration's slow
    relaxation, which iteration alone would take thousands of steps to find.
    """

    def __init__(
        self, equations: Equations, basis: Basis, parity: Array, tiers: list[Tier], link: Link
    ) -> None:
        hierarchy, self._tier = equations.hierarchy, tiers[0]
        head = self._tier.span
        shape = (head.stop, basis.points)
        half = 0.5j * basis.commutator(hierarchy.ket[head], hierarchy.bra[head], parity[head])
        blocks = half.reshape(shape * 2)
        down = np.sum([each.toarray()[..., None] * f for each, _, f in link.terms], axis=0)
        up = np.sum([each.toarray()[..., None] * f for _, each, f in link.terms], axis=0)
        for rows, inverse in tiers[1].inverses():
            for a, m in np.argwhere(down[:, rows].any(axis=-1)):
                scaled = down[a, rows][m][:, None, None] * inverse[m]
                for n, b in np.argwhere(up[rows].any(axis=-1)):
                    blocks[a, :, b] -= scaled[:, n] * up[rows][n, b]

        # As for the forces, Re ρ + Im ρ holds all of a Hermitian ρ.
        mirror = (hierarchy.mirror[head, None] * basis.points + basis.swap).ravel()
        sign = np.where(basis.folded, parity[head, None], 1.0).ravel()
        real = half.real + half.imag[:, mirror] * sign
        other = half.real[:, mirror] * sign - half.imag
        del half, blocks
        real += other[mirror] * sign[:, None]
        # The trace relaxes to 1, which removes the zero eigenvalue.
        trace = np.outer(equations.trace[head], basis.trace).ravel()
        source = basis.frequency * trace / (trace @ trace)
        real += np.outer(source, trace)
        self.source = source.reshape(shape)[self._tier.rows].astype(complex)
        self._lu = linalg.lu_factor(real.T, overwrite_a=True, check_finite=False)

    def solve(self, values: ComplexArray) -> ComplexArray:
        full = self._tier.expand(values)
        real = linalg.lu_solve(self._lu, (full.real + full.imag).ravel(), 1, check_finite=False)
        return self._tier.fold((0.5 + 0.5j) * real.reshape(full.shape))


class _System:
    """A y = b, where −A is the generator, with a term that relaxes the trace.

    The preconditioner M is a block factorisation over the tiers, in which each middle tier feels
    those above as a mere damping. M differs from A only in the rows of the middle tiers. So GMRES
    works on those alone, and the top tier, by far the largest, is never part of a Krylov vector.
    """

    def __init__(self, equations: Equations, basis: Basis) -> None:
        self._equations, self._basis = equations, basis
        self._top = top = len(equations.hierarchy.bounds) - 2
        parity = parities(equations, basis)
        self._damping = damping = mean_decay(basis.left[basis.centre])
        self.tiers = [
            Tier(equations, basis, parity, n, damping * (0 < n < top)) for n in range(top + 1)
        ]
        self._links = self._coupling(np.ones((basis.left.shape[1], 1, 1)))
        self.core = _Core(equations, basis, parity, self.tiers, self._links[0])
        self._edges = np.cumsum([0] + [len(tier.rows) for tier in self.tiers[1:top]])

    def _coupling(self, factors: Array, count: int | None = None) -> list[Link]:
        terms = coupling_terms(self._equations, self._basis, factors)
        return [Link(terms, *pair) for pair in list(pairwise(self.tiers))[:count]]

    def _sweep(
        self, source: ComplexArray, residual: FloatArray
    ) -> tuple[list[ComplexArray], FloatArray]:
        """y = M⁻¹ b below the top tier, and (A − M) y. b is `source`, and then `residual`."""
        tiers, links, edges, top = self.tiers, self._links, self._edges, self._top
        given = residual.view(complex).reshape(-1, self._basis.points)
        y = [source, *(given[low:high] for low, high in pairwise(edges))]
        for n in range(top - 1, 0, -1):
            y[n] = tiers[n].solve(y[n])
            y[n - 1] = y[n - 1] - links[n - 1].down(y[n])
        y[0] = self.core.solve(y[0])
        defect = np.empty_like(given)
        for n in range(top):
            step = tiers[n + 1].solve(links[n].up(y[n]))
            if n > 0:
                defect[edges[n - 1] : edges[n]] = -self._damping * y[n] - links[n].down(step)
            if n + 1 < top:
                y[n + 1] -= step
            elif top == 1:
                y.append(-step)
        return y, defect.view(float).ravel()

    def solve(self, b: list[ComplexArray], digits: float) -> tuple[list[ComplexArray], bool]:
        """y below the top tier, and at least up to tier 1. Tiers that `b` lacks are zero."""
        size, solved, top = 2 * self._edges[-1] * self._basis.points, True, self._top
        given, highest = np.zeros(size), None
        if len(b) > top:
            highest = self.tiers[top].solve(b[top])
            b = [*b[: top - 1], b[top - 1] - self._links[top - 1].down(highest)]
        if len(b) > 1:
            given = np.concatenate(b[1:]).view(float).ravel()
        y, defect = self._sweep(b[0], given)
        if size:
            zero = np.zeros_like(b[0])
            operator = LinearOperator(
                (size, size), lambda r: r + self._sweep(zero, r)[1], dtype=float
            )
            residual = gmres(operator, -defect, rtol=digits, restart=_KRYLOV, maxiter=2)[0]
            y, left = self._sweep(b[0], given + residual)
            solved = bool(np.linalg.norm(residual + left) <= _ACCEPTED * np.linalg.norm(defect))
        elif highest is not None:
            y[1] += highest
        return y, solved

    def _trace(self, values: ComplexArray) -> float:
        elements = self.tiers[0].expand(values).real
        return float(self._equations.trace[self.tiers[0].span] @ elements @ self._basis.trace)

    def _counting(self, lead: int, count: int | None = None) -> list[Link]:
        """∂A/∂s, where the field s counts the electrons that leave a lead."""
        return self._coupling(link_signs(self._equations.fock, lead) / 2, count)

    def current(self, y: list[ComplexArray], lead: int) -> float:
        """The slope in s of the generator's eigenvalue."""
        return -self._trace(self._counting(lead, 1)[0].down(y[1]))

    def noise(self, y: list[ComplexArray], lead: int) -> float:
        """Its curvature, from the steady state's change with s. NaN if that is not found."""
        top, links, current = self._top, self._counting(lead), self.current(y, lead)
        if len(y) == top:
            y = [*y, -self.tiers[top].solve(self._links[top - 1].up(y[top - 1]))]
        b = [-current * each for each in y]
        for n, link in enumerate(links):
            b[n] -= link.down(y[n + 1])
            b[n + 1] -= link.up(y[n])
        change, solved = self.solve(b, _NOISE_RESIDUAL)
        return -2 * self._trace(links[0].down(change[1])) if solved else np.nan


def steady_state(equations: Equations, basis: Basis, noise: bool = False) -> State:
    """The steady state's observables, if asked with each lead's current noise at ω = 0."""
    system, leads = _System(equations, basis), range(len(equations.system.leads))
    y, solved = system.solve([system.core.source], _RESIDUAL)
    head = system.tiers[0].span
    elements = system.tiers[0].expand(y[0]).real
    density = equations.trace[head] @ elements
    noises = []
    if noise:  # what leaves the first of two leads enters the second
        noises = [system.noise(y, lead) for lead in leads[: 1 if len(leads) == 2 else None]]
    return State(
        excitation=basis.excitation(density),
        population=equations.population[:, head] @ elements @ basis.trace,
        current=np.array([system.current(y, lead) for lead in leads]),
        noise=np.resize(noises, len(leads)),
        edge=float(np.abs(basis.weights(density)[-2:]).sum()),
        solved=solved,
    )
