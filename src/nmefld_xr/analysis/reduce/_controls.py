"""Take out of a trajectory's averages the fluctuation that its control variates explain."""

import numpy as np

from nmefld_xr.schema import Array, FloatArray

#: The run is cut into this many parts, long against a relaxation time, to fit the coefficients.
_PARTS = 4
#: With fewer trajectories the coefficients would add more noise than they remove.
_FEWEST = 12
#: The share of the fluctuation that is taken out. Rare excursions would dominate what is left of
#: all of it, and a run that happens to have none would claim far too small an error.
_SHARE = 0.9


def controlled(sums: FloatArray, controls: FloatArray, edges: Array) -> FloatArray:
    """`sums` less a multiple of the `controls`, which have the mean zero. NumPy only.

    Both are (column, trajectory, bin), over the bins of `edges`, and zero for a trajectory that is
    left out. Each trajectory gets the coefficients that fit all the others, so nothing is biased.
    They fit the changes along a trajectory, which do not depend on the well that it is in.
    """
    if np.any(controls, axis=(0, 2)).sum() < _FEWEST:
        return sums
    cuts = np.linspace(len(edges) // 8, len(edges) - 1, _PARTS + 1).astype(int)
    counts = np.diff(edges[cuts])

    def changes(values: FloatArray) -> FloatArray:
        parts = np.add.reduceat(values, cuts[:-1], axis=-1)
        return np.moveaxis(parts - parts.sum(axis=-1, keepdims=True) * counts / counts.sum(), 1, 0)

    x, y = changes(controls), changes(sums)
    gram, overlap = x @ x.swapaxes(1, 2), x @ y.swapaxes(1, 2)
    inverse = np.linalg.pinv(gram.sum(axis=0) - gram, rcond=1e-8, hermitian=True)
    factors = _SHARE * inverse @ (overlap.sum(axis=0) - overlap)
    return sums - np.einsum("nky,knb->ynb", factors, controls)
