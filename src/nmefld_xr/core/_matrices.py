"""Functions of stacked matrices, which lie on the last two axes."""

import numpy as np

from nmefld_xr.schema import Array


def adjoint(matrices: Array) -> Array:
    """The conjugate transpose."""
    return matrices.conj().swapaxes(-1, -2)


def square_root(matrices: Array) -> Array:
    """The Hermitian root. Rounding or interpolation can take a zero eigenvalue just below zero."""
    if matrices.shape[-1] == 1:
        return np.sqrt(np.maximum(matrices.real, 0))
    values, vectors = np.linalg.eigh(matrices)
    return vectors * np.sqrt(np.maximum(values, 0))[..., None, :] @ adjoint(vectors)
