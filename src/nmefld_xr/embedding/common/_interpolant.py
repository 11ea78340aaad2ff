"""An embedding between its grid points, as the integrator feels it. NumPy only.

Splines of the variables alone would break the fluctuation-dissipation relation on a coarse grid:
friction is linear in its weights and a filter's noise is quadratic, and noise cannot follow a
friction that rings below zero. So the friction and the noise at the vibration are joined by one and
the same linear rule, and the variables are corrected where they miss it.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from nmefld_xr.core import Grid, Spline, parity_of, rough_cells, semidefinite
from nmefld_xr.embedding.common._spectra import friction_spectrum, noise_spectrum
from nmefld_xr.schema import FRICTION, NOISE, Array, FloatArray

#: A miss below this share of the local value is left alone, and one of twice that is removed.
_ACCEPTED = 0.005
#: A level of a tensor below this share of its size counts as zero.
_FLOOR = 1e-3


def _norm(matrices: Array) -> FloatArray:
    return np.sqrt((matrices**2).sum(axis=(-1, -2), keepdims=True))


def _symmetric(matrices: Array) -> FloatArray:
    return (matrices + matrices.swapaxes(-1, -2)).real / 2


def _power(matrices: FloatArray, exponent: float) -> FloatArray:
    levels, vectors = np.linalg.eigh(matrices)
    return (vectors * levels[..., None, :] ** exponent) @ vectors.swapaxes(-1, -2)


class Interpolant:
    """The friction and noise variables of one sweep point, at any positions.

    `arrays` holds them on the `grid`, with `memory_parity` if there is one, and `frequencies` are
    those of the modes. `splines` has the variables that vary, before any correction.
    """

    def __init__(
        self, arrays: Mapping[str, Array], grid: Grid, boundaries: Sequence[str], frequencies: Array
    ) -> None:
        modes, known = len(grid), np.asarray(frequencies)[np.isfinite(frequencies)]
        self._omega = np.array([known.mean() if known.size else 0.0])
        self._arrays = {name: arrays[name] for name in (*FRICTION, *NOISE) if name in arrays}
        self._origin = (0,) * modes
        self._references: list[tuple[Spline, Spline]] = []
        rough = None
        # States are left to their splines. Friction and noise that share a factor agree for any
        # interpolation of it, and path memory has no friction at a fixed position to correct.
        if "memory_drift" not in arrays:
            nodal = self._at_vibration(self._arrays)
            rough = np.logical_or(*(rough_cells(each, grid, boundaries) for each in nodal))
            parity = parity_of("markovian_friction", modes)
            self._references = [
                (
                    Spline(each, grid, boundaries, parity, straight=rough),
                    Spline(_norm(each), grid, boundaries, straight=np.ones_like(rough)),
                )
                for each in nodal
            ]
            levels = np.linalg.eigvalsh(nodal[0])
            self._passive = bool(levels.min() >= -_FLOOR * (modes > 1) * levels.max())
        mirrored = [boundary == "mirror" for boundary in boundaries]
        self.splines: dict[str, Spline] = {}
        for name, array in self._arrays.items():
            parity = parity_of(name, modes, arrays.get("memory_parity"))
            if name != "filter_rate" and (
                np.any(array != array[self._origin]) or np.any(parity[mirrored] < 0)
            ):
                self.splines[name] = Spline(array, grid, boundaries, parity, straight=rough)

    def _at_vibration(self, arrays: Mapping[str, Array]) -> list[FloatArray]:
        spectra = friction_spectrum(arrays, self._omega), noise_spectrum(arrays, self._omega)
        return [_symmetric(spectrum[..., 0, :, :]) for spectrum in spectra]

    def _corrections(
        self, arrays: dict[str, Array], evaluate: Callable[[Spline], Array]
    ) -> dict[str, Array]:
        found, shifts, sizes = self._at_vibration(arrays), [], []
        for got, (reference, norm) in zip(found, self._references, strict=True):
            size = evaluate(norm)
            miss = evaluate(reference) - got
            share = np.divide(_norm(miss), _ACCEPTED * size, out=0 * size, where=size > 0)
            shifts.append(miss * np.clip(share - 1, 0, 1))
            sizes.append(size)
        changed = {}
        drag = shifts[0]
        if self._passive:  # as the noise does, the friction loses what dips below zero
            total = found[0] + drag
            dips = np.linalg.eigvalsh(total)[..., :1, None] < 0
            drag = np.where(dips, semidefinite(total) - found[0], drag)
        if np.any(drag):
            changed["markovian_friction"] = arrays.get("markovian_friction", 0) + drag
        weight = "filter_weight" if "filter_weight" in arrays else "noise_weight"
        missed = _norm(shifts[1])[..., 0, 0] > 0
        if weight in self.splines and missed.any():
            have = np.broadcast_to(found[1], shifts[1].shape)[missed]
            floor = _FLOOR * sizes[1][missed] * np.eye(have.shape[-1])
            wanted = semidefinite(have + shifts[1][missed])
            gain = _power(wanted + floor, 0.5) @ _power(semidefinite(have) + floor, -0.5)
            gain = gain[:, None]
            scaled = gain @ arrays[weight][missed]
            changed[weight] = arrays[weight].copy()
            changed[weight][missed] = (
                scaled if weight == "filter_weight" else scaled @ gain.swapaxes(-1, -2)
            )
        return changed

    def _evaluated(self, evaluate: Callable[[Spline], Array]) -> dict[str, Array]:
        varying = {name: evaluate(spline) for name, spline in self.splines.items()}
        if not (self._references and varying):
            return varying
        return varying | self._corrections(self._completed(varying, ()), evaluate)

    def _completed(self, varying: Mapping[str, Array], shape: tuple[int, ...]) -> dict[str, Array]:
        """The `varying` variables and the constant ones, which are repeated over `shape`."""
        result = dict(self._arrays)
        for name in result.keys() - {"filter_rate"}:
            first = result[name][self._origin]
            result[name] = np.broadcast_to(first, shape + first.shape)
        result |= varying
        for name in varying.keys() & {"noise_weight", "markovian_noise"}:
            result[name] = semidefinite(result[name])
        return result

    def varying_on(self, grid: Grid) -> dict[str, Array]:
        """The variables that are not constant, on a tensor grid."""
        return self._evaluated(lambda spline: spline.on(grid))

    def on(self, grid: Grid) -> dict[str, Array]:
        """All variables on a tensor grid. There may be a Markovian friction beside the poles."""
        return self._completed(self.varying_on(grid), tuple(map(len, grid)))

    def __call__(self, points: Array) -> dict[str, Array]:
        """All variables at `points` of shape (..., mode)."""
        return self._completed(self._evaluated(lambda spline: spline(points)), points.shape[:-1])
