"""Solve (s − L) y = b, using that L links only neighbouring tiers."""

import itertools
from functools import partial

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, gmres

from nmefld_xr.errors import InputError
from nmefld_xr.schema import Array

#: Unknowns of the largest dense factorisation. Beyond it iteration is faster.
DENSE = 1800
#: The same if it serves only a few right-hand sides.
_FEW_DENSE = 500


def _block_inverse(matrix: sparse.csr_array, labels: Array) -> sparse.csr_array:
    """Invert a matrix that links only indices with the same label."""
    _, labels, counts = np.unique(labels, return_inverse=True, return_counts=True)
    entries, sizes = matrix.tocoo(), counts[labels]
    order = np.argsort(labels, kind="stable")
    position = np.empty(len(labels), dtype=int)
    parts = []
    for size in np.unique(counts):
        indices = order[sizes[order] == size]
        position[indices] = np.arange(len(indices))
        own = sizes[entries.row] == size
        blocks = np.zeros((len(indices), size), dtype=matrix.dtype)
        blocks[position[entries.row[own]], position[entries.col[own]] % size] = entries.data[own]
        columns = np.repeat(indices.reshape(-1, size), size, axis=0).ravel()
        inverse = np.linalg.inv(blocks.reshape(-1, size, size)).ravel()
        parts.append((inverse, np.repeat(indices, size), columns))
    data, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csr_array((data, (rows, columns)), shape=matrix.shape)


class Resolvent:
    """(shift − L)⁻¹, for a real or complex shift.

    `bounds` delimits the tiers. The top one links only unknowns with the same of the `labels`, and
    is eliminated exactly. If the rest is small it is factorised densely. Otherwise only the lowest
    tiers are, the tiers between feel those above them as a mere `damping`, and that factorisation
    preconditions GMRES.
    """

    def __init__(
        self,
        matrix: sparse.csr_array,
        bounds: Array,
        labels: Array,
        shift: complex,
        damping: float,
        *,
        few: bool = False,
    ) -> None:
        self._full = partial(Resolvent, matrix, bounds, labels, shift, damping) if few else None
        dense = min(DENSE, _FEW_DENSE) if few else DENSE
        top = len(bounds) - 2
        core = int(np.clip(np.searchsorted(bounds, dense, side="right") - 2, 0, top - 1))
        edges = [0, *bounds[core + 1 :]]
        self._parts = parts = [slice(*pair) for pair in itertools.pairwise(edges)]
        self._matrix = (shift * sparse.eye_array(bounds[-1], format="csr") - matrix).tocsr()
        rows = [self._matrix[part] for part in parts]
        self._steps = []
        for n in range(1, len(parts)):
            own = rows[n][:, parts[n]]
            if n < len(parts) - 1:
                own = own + damping * sparse.eye_array(own.shape[0], format="csr")
            inverse = _block_inverse(own, labels[parts[n]])
            self._steps.append((rows[n - 1][:, parts[n]], inverse, rows[n][:, parts[n - 1]]))
        self._transposed = [(up.T, inverse.T, down.T) for down, inverse, up in self._steps]
        down, inverse, up = self._steps[0]
        schur = rows[0][:, parts[0]].toarray()
        schur -= (down @ (inverse @ up)).toarray()
        # The transpose has LAPACK's memory order, which saves a copy.
        self._lu = linalg.lu_factor(schur.T, overwrite_a=True, check_finite=False)

    def _sweep(self, b: Array, transpose: bool) -> Array:
        """Eliminate from the top tier down, solve the core, and substitute back up."""
        steps = self._transposed if transpose else self._steps
        y = [b[part] for part in self._parts]
        for n, (down, inverse, _) in reversed(list(enumerate(steps))):
            y[n + 1] = inverse @ y[n + 1]
            y[n] = y[n] - down @ y[n + 1]
        y[0] = linalg.lu_solve(self._lu, y[0], trans=int(not transpose), check_finite=False)
        for n, (_, inverse, up) in enumerate(steps):
            y[n + 1] -= inverse @ (up @ y[n])
        return np.concatenate(y)

    def solve(self, b: Array, *, transpose: bool = False, tolerance: float = 1e-10) -> Array:
        """(shift − L)⁻¹ b, or (shift − Lᵀ)⁻¹ b, for a vector or for the columns of a matrix."""
        if len(self._steps) == 1:
            return self._sweep(b, transpose)
        if b.ndim == 2:
            return np.column_stack(
                [self.solve(each, transpose=transpose, tolerance=tolerance) for each in b.T]
            )
        matrix = self._matrix.T if transpose else self._matrix
        operator = LinearOperator(
            matrix.shape,
            lambda r: matrix @ self._sweep(r, transpose),
            dtype=np.result_type(matrix.dtype, b.dtype),
        )
        residual, failed = gmres(operator, b, rtol=tolerance, restart=100, maxiter=10)
        if failed and self._full is not None:
            return self._full().solve(b, transpose=transpose, tolerance=tolerance)
        if failed:
            raise InputError(
                "The hierarchy's linear equations do not converge. The leads couple too strongly "
                "for this temperature, or a site is all but cut off from them."
            )
        return self._sweep(residual, transpose)
