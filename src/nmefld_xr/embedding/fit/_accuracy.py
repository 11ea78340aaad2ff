"""How far a fit is from its target, on the nodes of a grid and between them. NumPy only."""

import numpy as np

from nmefld_xr.core import Grid, Spline, parity_of, semidefinite
from nmefld_xr.embedding.fit._least_squares import FrictionPoles, OrnsteinUhlenbeck, Scheme
from nmefld_xr.embedding.fit._target import Target, size
from nmefld_xr.schema import Array, ComplexArray, FloatArray


def misses(
    scheme: Scheme,
    target: Target,
    weights: Array,
    rates: Array,
    values: Array,
    doubt: Array | int = 0,
) -> FloatArray:
    """How far each node is from `values`: at most within the band, and then at each vibration."""
    arrays = {scheme.weight: weights, scheme.rate: rates}
    count = min(1 + values.size // 2**17, len(target.omega))
    pieces = np.array_split(np.arange(len(target.omega)), count)
    missed = [size(scheme.spectrum(arrays, target.omega[i]) - values[:, i]) for i in pieces]
    beyond = np.maximum(np.hstack(missed) - doubt, 0)
    largest = np.column_stack(
        [beyond[:, target.inside].max(axis=1), beyond[:, target.at_vibrations]]
    )
    return np.where(np.all(rates.real > 0, axis=-1, keepdims=True), largest, np.inf)


def relative(missed: FloatArray, peak: float, reference: FloatArray) -> FloatArray:
    """From `misses`, the errors (2, node) relative to the peak and at the vibrations."""
    return np.array([missed[:, 0] / peak, np.max(missed[:, 1:] / reference, axis=1, initial=0)])


class Between:
    """The centres of a grid's cells, where a fit is checked against a spline of the data."""

    def __init__(self, scheme: Scheme, target: Target, grid: Grid, boundaries: tuple[str, ...]):
        self._scheme, self._target, self._grid, self._boundaries = scheme, target, grid, boundaries
        self._shape = tuple(map(len, grid))
        self._centres = [(x[1:] + x[:-1]) / 2 if len(x) > 1 else x for x in grid]
        self._values = self._inside(target.values, "noise_spectrum")
        reference = target.reference.reshape(*self._shape, len(target.vibrations))
        for axis, centres in enumerate(self._centres):
            corners = (np.arange(len(centres)) + side for side in (0, 1))
            reference = np.mean([reference.take(i, axis, mode="clip") for i in corners], axis=0)
        self._reference = reference.reshape(len(self._values), len(target.vibrations))
        self._doubt = np.zeros(())
        if not isinstance(scheme, FrictionPoles):
            # Sparse data do not say whether a noise or its amplitude is the smoother one.
            roots = self._inside(np.sqrt(target.sizes))
            self._doubt = np.abs(self._inside(target.sizes) - roots**2)

    def _inside(self, values: Array, name: str | None = None) -> Array:
        parity = parity_of(name, len(self._grid)) if name else 1.0
        table = values.reshape(*self._shape, *values.shape[1:])
        spline = Spline(table, self._grid, self._boundaries, parity)
        return spline.on(self._centres).reshape(-1, *values.shape[1:])

    def errors(self, weights: Array, rates: ComplexArray) -> FloatArray:
        """Each node's largest errors over the cells that it touches."""
        weights = self._inside(weights, self._scheme.weight)
        if isinstance(self._scheme, OrnsteinUhlenbeck):
            weights = semidefinite(weights)
        rates = self._inside(rates) if rates.ndim > 1 else rates
        missed = misses(self._scheme, self._target, weights, rates, self._values, self._doubt)
        errors = relative(missed, self._target.peak, self._reference)
        errors = errors.reshape(2, *map(len, self._centres))
        for axis, length in enumerate(self._shape, start=1):
            cell = np.arange(length)
            errors = np.maximum(*(errors.take(i, axis, mode="clip") for i in (cell - 1, cell)))
        return errors.reshape(2, -1)
