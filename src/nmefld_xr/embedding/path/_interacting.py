"""The hierarchical equations of motion at one position, as balanced truncation reads them."""

import numpy as np

from nmefld_xr.electronic.heom import Equations
from nmefld_xr.schema import ComplexArray, FloatArray


class Hierarchy:
    """The equations at the position `x`. See `_path_reduce.Local`."""

    def __init__(self, equations: Equations, x: FloatArray) -> None:
        self._frozen = frozen = equations.at(x)
        self.drive = frozen.drive
        # The deviation from the steady state has no trace, so this only keeps it out of the basis.
        self.output = frozen.force - np.outer(frozen.force @ frozen.state, equations.trace)

    def apply(self, block: FloatArray) -> FloatArray:
        return self._frozen.matrix @ block

    def snapshots(self, omega: FloatArray) -> tuple[ComplexArray, ComplexArray]:
        right, left = [], []
        for each in omega:
            resolvent = self._frozen.resolvent(1j * each if each else 0.0)
            right.append(resolvent.solve(self.drive, tolerance=1e-6))
            left.append(resolvent.solve(self.output.T, transpose=True, tolerance=1e-6))
        return np.array(right, dtype=complex), np.array(left, dtype=complex)
