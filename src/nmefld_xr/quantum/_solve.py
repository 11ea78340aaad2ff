"""The steady state for one truncation and one basis, by preconditioned GMRES."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import LinearOperator, gmres

from nmefld_xr.electronic.heom import Equations, mean_decay
from nmefld_xr.quantum._basis import Basis
from nmefld_xr.quantum._tiers import Link, Tier, coupling_terms, parities
from nmefld_xr.schema import Array, ComplexArray, FloatArray

#: The longest Krylov space. About twenty vectors are usual.
_KRYLOV = 80
#: The residual that is sought, and the largest that is accepted. A vibration that relaxes very
#: slowly magnifies rounding errors, and then the first is out of reach.
_RESIDUAL, _ACCEPTED = 1e-8, 1e-5


@dataclass(frozen=True)
class State:
    """Observables of a steady state. `edge` is the weight of the highest basis states."""

    excitation: float
    population: FloatArray
    current: FloatArray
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


def steady_state(equations: Equations, basis: Basis) -> State:
    """Solve A y = b, where −A is the generator and b fixes the trace.

    The preconditioner M is a block factorisation over the tiers, in which each middle tier feels
    those above as a mere damping. M differs from A only in the rows of the middle tiers. So GMRES
    works on those alone, and the top tier, by far the largest, is never part of a Krylov vector.
    """
    top = len(equations.hierarchy.bounds) - 2
    parity, channel_lead = parities(equations, basis), np.array(equations.fock.channel_lead)
    damping = mean_decay(basis.left[basis.centre])
    tiers = [Tier(equations, basis, parity, n, damping * (0 < n < top)) for n in range(top + 1)]
    terms = coupling_terms(equations, basis, channel_lead >= 0)
    links = [Link(terms, *pair) for pair in pairwise(tiers)]
    core = _Core(equations, basis, parity, tiers, links[0])
    edges = np.cumsum([0] + [len(tier.rows) for tier in tiers[1:top]])

    def sweep(source: float, residual: FloatArray) -> tuple[list[ComplexArray], FloatArray]:
        """y = M⁻¹ (source b + residual) below the top tier, and (A − M) y."""
        given = residual.view(complex).reshape(-1, basis.points)
        y = [source * core.source, *(given[low:high] for low, high in pairwise(edges))]
        for n in range(top - 1, 0, -1):
            y[n] = tiers[n].solve(y[n])
            y[n - 1] = y[n - 1] - links[n - 1].down(y[n])
        y[0] = core.solve(y[0])
        defect = np.empty_like(given)
        for n in range(top):
            step = tiers[n + 1].solve(links[n].up(y[n]))
            if n > 0:
                defect[edges[n - 1] : edges[n]] = -damping * y[n] - links[n].down(step)
            if n + 1 < top:
                y[n + 1] -= step
            elif top == 1:
                y.append(-step)
        return y, defect.view(float).ravel()

    size, solved = 2 * edges[-1] * basis.points, True
    y, defect = sweep(1.0, np.zeros(size))
    if size:
        operator = LinearOperator((size, size), lambda r: r + sweep(0.0, r)[1], dtype=float)
        residual = gmres(operator, -defect, rtol=_RESIDUAL, restart=_KRYLOV, maxiter=2)[0]
        y, left = sweep(1.0, residual)
        solved = bool(np.linalg.norm(residual + left) <= _ACCEPTED * np.linalg.norm(defect))

    head = tiers[0].span
    elements = tiers[0].expand(y[0]).real
    density = equations.trace[head] @ elements
    number = equations.population[:, head].sum(axis=0)[tiers[0].rows]
    current = []
    for lead in range(len(equations.system.leads)):
        link = Link(coupling_terms(equations, basis, channel_lead == lead), tiers[0], tiers[1])
        current.append(-number @ link.down(y[1]).real @ basis.trace)
    return State(
        excitation=basis.excitation(density),
        population=equations.population[:, head] @ elements @ basis.trace,
        current=np.array(current),
        edge=float(np.abs(basis.weights(density)[-2:]).sum()),
        solved=solved,
    )
