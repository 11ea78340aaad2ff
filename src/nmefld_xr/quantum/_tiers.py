"""The hierarchy with a quantised vibration, as operators on each tier. No matrix is stored.

A tier's values have the shape (unknown, point): the electronic unknowns of the hierarchy, each at
every point of the vibrational basis. Of two blocks that are Hermitian conjugates, one is kept.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from nmefld_xr.electronic.heom import Equations
from nmefld_xr.quantum._basis import Basis
from nmefld_xr.schema import Array, ComplexArray, FloatArray


def _product(values: ComplexArray, matrix: Array) -> ComplexArray:
    """`values` @ `matrix`, at half the cost if the matrix is real."""
    if np.iscomplexobj(matrix):
        return values @ matrix
    parts = np.concatenate([values.real, values.imag]) @ matrix
    result = np.empty((len(values), matrix.shape[1]), dtype=complex)
    result.real, result.imag = np.split(parts, 2)
    return result


def parities(equations: Equations, basis: Basis) -> Array:
    """Whether each electronic unknown is an even (1) or odd (−1) function of (x, x′)."""
    hierarchy, fock = equations.hierarchy, equations.fock
    if basis.signs is None:
        return np.ones(equations.size, dtype=int)
    sites, channels = np.split(basis.signs, [len(fock.site_species)])
    states = np.prod(sites**fock.occupations, axis=1)
    exponentials = np.append(np.repeat(channels, 2 * (equations.poles + 1)), 1)
    return states[hierarchy.ket] * states[hierarchy.bra] * exponentials[hierarchy.members].prod(1)


class Tier:
    """One tier's kept unknowns, and the inverse of its own part A = i[H, ·] + Σγ + `damping`."""

    def __init__(
        self, equations: Equations, basis: Basis, parity: Array, n: int, damping: float
    ) -> None:
        hierarchy, charges = equations.hierarchy, equations.fock.charges
        self.span = span = slice(*hierarchy.bounds[n : n + 2])
        self._basis = basis
        own = np.arange(span.start, span.stop)
        block, partner = hierarchy.block[own], hierarchy.block[hierarchy.mirror[own]]
        excess = charges[hierarchy.ket[own]] - charges[hierarchy.bra[own]]
        kept = own[(excess > 0) | ((excess == 0) & (block <= partner))]

        # Blocks with the same elements and parities share their eigenvectors.
        kept = kept[np.argsort(hierarchy.block[kept], kind="stable")]
        _, first, sizes = np.unique(hierarchy.block[kept], return_index=True, return_counts=True)
        kinds = np.column_stack(
            [each[kept[first]] for each in (hierarchy.ket, hierarchy.bra, parity)]
        )
        kind = np.unique(kinds, axis=0, return_inverse=True)[1].ravel()
        self._groups, rows, start = [], [], 0
        for each in range(kind.max() + 1):
            members = kept[first[kind == each, None] + np.arange(sizes[kind == each][0])]
            elements = hierarchy.ket[members[0]], hierarchy.bra[members[0]], parity[members[0]]
            decay = equations.decay[members[:, :1]] + damping
            self._groups.append((slice(start, start + members.size), elements, decay))
            rows.append(members.ravel())
            start += members.size
        self.rows = np.concatenate(rows)
        self._local = self.rows - span.start
        self._mirror = hierarchy.mirror[self.rows] - span.start
        self.sign = hierarchy.sign[self.rows, None] * np.where(
            basis.folded, parity[self.rows, None], 1
        )
        #: A block that is its own conjugate counts half, and its mirror image adds the other half.
        self.share = np.where((block == partner)[self._local], 0.5, 1.0)

    def _conjugate(self, values: ComplexArray) -> ComplexArray:
        return self.sign * values.conj()[:, self._basis.swap]

    def expand(self, values: ComplexArray) -> ComplexArray:
        """All unknowns of the tier, from the kept ones."""
        full = np.empty((self.span.stop - self.span.start, values.shape[1]), dtype=complex)
        full[self._mirror] = self._conjugate(values)
        full[self._local] = values
        return full

    def fold(self, full: ComplexArray) -> ComplexArray:
        """The kept unknowns of `full` plus its Hermitian conjugate."""
        return full[self._local] + self._conjugate(full[self._mirror])

    def solve(self, values: ComplexArray) -> ComplexArray:
        """A⁻¹ `values`."""
        result = np.empty_like(values)
        for rows, elements, decay in self._groups:
            energies, vectors = self._basis.eigen(*elements)
            rotated = _product(values[rows].reshape(len(decay), -1), vectors.conj())
            rotated /= decay + 1j * energies
            result[rows] = _product(rotated, vectors.T).reshape(-1, values.shape[1])
        return result

    def inverses(self) -> Iterator[tuple[slice, ComplexArray]]:
        """Each block's rows, and its part of A⁻¹ with the shape (row, point, row, point)."""
        for rows, elements, decay in self._groups:
            energies, vectors = self._basis.eigen(*elements)
            size = len(elements[0])
            for start, rate in zip(range(rows.start, rows.stop, size), decay, strict=True):
                inverse = _product(vectors / (rate + 1j * energies), vectors.conj().T)
                yield slice(start, start + size), inverse.reshape((size, self._basis.points) * 2)


def coupling_terms(
    equations: Equations, basis: Basis, factors: Array
) -> list[tuple[sparse.csr_array, FloatArray]]:
    """i[H_coupling, ·], as a sum of electronic matrices times functions of point.

    Each operator of the table is multiplied by its factor. Constant couplings give one term.
    """
    hierarchy = equations.hierarchy
    mask = factors * (np.arange(len(factors)) > 0)[:, None, None]
    tables = np.stack([basis.left * mask, basis.right * mask], axis=1)
    flat = tables.reshape(basis.points, -1).view(float)
    used = np.flatnonzero(flat.any(axis=0))
    functions, strength, patterns = np.linalg.svd(flat[:, used], full_matrices=False)
    row, column, mirror = hierarchy.row, hierarchy.column, hierarchy.mirror
    indices = np.concatenate([row, mirror[row]]), np.concatenate([column, mirror[column]])
    terms = []
    for k in range(max(1, int(np.sum(strength > 1e-12 * strength.max(initial=0))))):
        table = np.zeros(flat.shape[1])
        table[used] = strength[k] * patterns[k]
        left, right = table.view(complex).reshape(2, -1)[:, hierarchy.element] * equations.factor
        right = right.conj() * hierarchy.sign[row] * hierarchy.sign[column]
        matrix = sparse.csr_array((1j * np.append(left, -right), indices), (equations.size,) * 2)
        matrix.eliminate_zeros()
        terms.append((matrix, functions[:, k]))
    return terms


class Link:
    """The leads' coupling between a tier and the one above it."""

    def __init__(
        self, terms: list[tuple[sparse.csr_array, FloatArray]], lower: Tier, upper: Tier
    ) -> None:
        self._lower = lower
        share = sparse.diags_array(upper.share)
        self.terms = [
            (matrix[lower.span][:, upper.rows] @ share, matrix[upper.rows][:, lower.span], function)
            for matrix, function in terms
        ]

    def up(self, values: ComplexArray) -> ComplexArray:
        """What the lower tier's `values` add to the upper tier's equations."""
        full = self._lower.expand(values)
        first, *others = (up @ (full * function) for _, up, function in self.terms)
        return sum(others, first)

    def down(self, values: ComplexArray) -> ComplexArray:
        """What the upper tier's `values` add to the lower tier's equations."""
        first, *others = ((down @ values) * function for down, _, function in self.terms)
        return self._lower.fold(sum(others, first))
