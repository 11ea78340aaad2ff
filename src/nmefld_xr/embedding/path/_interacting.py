"""The hierarchical equations of motion on a grid, as a reduction reads them."""

from collections.abc import Callable
from functools import partial

import numpy as np

from nmefld_xr.electronic.heom import Equations
from nmefld_xr.embedding.path._reduced import affine
from nmefld_xr.schema import ComplexArray, FloatArray

#: The relative residual of a snapshot, and the largest Krylov space that is spent on it.
_TOLERANCE, _LARGEST = 1e-5, 60


def _at_all(
    solve: Callable[[FloatArray], FloatArray], offsets: ComplexArray, start: FloatArray
) -> ComplexArray:
    """(shift + offset − L)⁻¹ start for every offset, from one `solve` with (shift − L)⁻¹ = R.

    That is (1 + offset R)⁻¹ R start, and one Krylov space of R serves them all.
    """
    basis, hessenberg = np.zeros((_LARGEST + 1, len(start))), np.zeros((_LARGEST + 1, _LARGEST))
    first = solve(start)
    if (norm := np.linalg.norm(first)) == 0:
        return np.zeros((len(offsets), len(start)), dtype=complex)
    basis[0] = first / norm
    for size in range(1, _LARGEST + 1):
        vector = solve(basis[size - 1])
        for _ in range(2):
            overlap = basis[:size] @ vector
            vector -= overlap @ basis[:size]
            hessenberg[:size, size - 1] += overlap
        hessenberg[size, size - 1] = length = np.linalg.norm(vector)
        unit = np.eye(size)
        shares = np.linalg.inv(unit + offsets[:, None, None] * hessenberg[:size, :size])[..., 0]
        if length * abs(offsets * shares[:, -1]).max() < _TOLERANCE:
            break
        basis[size] = vector / length
    return np.asarray(norm * shares @ basis[:size], dtype=complex)


class Hierarchy:
    """The equations at the positions `x`. See `Electrons`."""

    dissipative = False

    def __init__(self, equations: Equations, x: FloatArray) -> None:
        self._equations, self._x = equations, x
        drives, outputs = [], []
        for frozen in map(equations.at, x):
            drives.append(frozen.drive)
            # The lag behind the steady state has no trace, so this keeps that out of the basis.
            outputs.append(frozen.force - np.outer(frozen.force @ frozen.state, equations.trace))
        self.drive, self.output = np.array(drives), np.array(outputs)
        # The hierarchy's own scaling makes its links between tiers nearly antisymmetric.
        self.metric = np.ones(equations.size)

    def project(self, trial: FloatArray, test: FloatArray) -> FloatArray:
        """testᵀ L trial at every position. L is affine in the molecule's operators."""
        equations = self._equations
        tables = equations.fock.operators(equations.system, self._x)
        shares, parts = affine(tables - tables[0])
        first = test.T @ (equations.at(self._x[0]).matrix @ trial)
        changes = [test.T @ (equations.two_sided(part, -1j).tocsr() @ trial) for part in parts]
        return first + np.tensordot(shares, np.reshape(changes, (-1, *first.shape)), 1)

    def snapshots(self, index: int, omega: FloatArray) -> tuple[ComplexArray, ComplexArray]:
        """(iω − L)⁻¹ drive and (iω − Lᵀ)⁻¹ outputᵀ, each of shape (omega, unknown, mode)."""
        shift = 0.5 * omega.max()
        resolvent = self._equations.at(self._x[index]).resolvent(shift)
        sides = []
        for starts, transpose in ((self.drive[index].T, False), (self.output[index], True)):
            solve = partial(resolvent.solve, transpose=transpose, tolerance=_TOLERANCE / 10)
            sides.append(np.stack([_at_all(solve, 1j * omega - shift, b) for b in starts], axis=2))
        return sides[0], sides[1]
