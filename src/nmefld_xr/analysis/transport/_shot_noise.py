"""The electrons' own share of the current noise, averaged along trajectories. NumPy only.

Counting the charge with a field s adds s F_s to the force, s γ_s to the friction and s D_s to the
force's noise, and so changes the stationary distribution by the factor 1 + s φ. The electrons'
noise and the vibration's therefore have the cross term 2 Cov(φ, I), at equal times.

The force's part of φ is its work over the kinetic temperature. The rest depends on the energies ψ
of weakly damped normal modes, and is expanded in those and their squares. For each of them, the
diffusion must carry off what counting adds:

    ½ ⟨∂φ/∂p · D · ∂ψ/∂p⟩ = ⟨−γ_s v ∂ψ/∂p + ½ D_s ∂²ψ/∂p²⟩.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from nmefld_xr.analysis.reduce import Moments, Observer
from nmefld_xr.core import Point, Spline, fold, parity_of
from nmefld_xr.electronic.counting import NormalModes, along
from nmefld_xr.schema import Array, FloatArray

#: The tables that give the cross term. Without one of them, it is left out.
CROSS = ("current_force_correlation", "counted_friction", "counted_noise", "resonant_noise")
#: The tables whose sum is the electrons' noise along the path.
OWN = ("electronic_noise", "electronic_noise_commutator", "electronic_noise_path")
#: The most samples that are used of a trajectory in a block.
_SAMPLES = 128


class Counter:
    """Evaluates what the noise needs on the samples of one sweep point, as its `Observer`."""

    def __init__(self, boundaries: Sequence[str], observer: Observer, point: Point) -> None:
        self.point, self._boundaries, self._observer = point, tuple(boundaries), observer
        grid = point.grid
        tables = {name: point[name] for name in (*OWN, *CROSS) if name in point}
        parities = {name: parity_of(name, len(grid)) for name in tables}
        self._modes = None
        if all(name in point for name in CROSS):
            self._modes = modes = NormalModes.of(point)
            force = tables.pop("current_force_correlation")
            work = [along(force[..., i], x, i, -1) for i, x in enumerate(grid)]
            work = [each - each.take([modes.node[i]], axis=i) for i, each in enumerate(work)]
            tables |= {"work": np.stack(work, axis=-1), "potential": modes.potential}
        self._splines = {
            name: Spline(table, grid, boundaries, parities.get(name, 1.0))
            for name, table in tables.items()
        }

    def sums(self, samples: Mapping[str, Array]) -> "Sums":
        """Sum over some of the samples (component, trajectory, t). Neighbours add little news."""
        stride = -(-samples["position"].shape[-1] // _SAMPLES)
        few = {name: values[..., ::-stride] for name, values in samples.items()}
        (current,) = self._observer(few, ["full_current"])
        values = few["position"], few["momentum"], current
        with np.errstate(invalid="ignore", over="ignore"):  # trajectories that overflowed
            terms = self._terms(*(np.moveaxis(each, 0, -1) for each in values))
            return Sums(current.shape[-1], {name: each.sum(axis=1) for name, each in terms.items()})

    def _terms(self, x: Array, momentum: Array, current: FloatArray) -> dict[str, FloatArray]:
        """Terms of shape (trajectory, t, ...), from samples whose last axis is a mode or a lead."""
        x, velocity = x.astype(float), momentum / self.point["mode_mass"]
        for mode, axis in enumerate(self.point.grid):
            folded, sign = fold(x[..., mode], axis[0], axis[-1], self._boundaries[mode])
            x[..., mode] = folded.clip(axis[0], axis[-1])
            velocity[..., mode] *= sign
        table = {name: spline(x) for name, spline in self._splines.items()}
        own = table["electronic_noise"] + table.get("electronic_noise_commutator", 0.0)
        if "electronic_noise_path" in table:
            path = table["electronic_noise_path"]
            own += np.einsum("...lij,...i,...j->...l", path, velocity, velocity)
        terms = {"own": own, "current": current}
        if (modes := self._modes) is None:
            return terms

        speed = velocity @ modes.inverse.T
        harmonic = ((x - modes.centre) @ modes.inverse.T * modes.frequency) ** 2 / 2
        rest = table["potential"] - harmonic.sum(axis=-1)
        energy = speed**2 / 2 + harmonic + rest[..., None] / x.shape[-1]
        friction, counted, noise = (
            modes.shapes.T @ table[name] @ modes.shapes for name in CROSS[1:]
        )
        each = speed[..., None, :]  # for every lead
        spread = np.einsum("...kk->...k", counted) / 2
        heating = spread - each * (friction * each[..., None, :]).sum(axis=-1)
        second = heating * energy[..., None, :] + spread * each**2
        slopes = np.concatenate([speed, speed * energy], axis=-1)
        basis = np.concatenate([energy, energy**2 / 2], axis=-1)
        return terms | {
            "heating": np.concatenate([heating, second], axis=-1),
            "diffusion": np.tile(noise, (2, 2)) * slopes[..., None] * slopes[..., None, :] / 2,
            "basis": basis,
            "basis_current": basis[..., None, :] * current[..., None],
            "work": table["work"],
            "work_current": table["work"] * current[..., None],
            "temperature": velocity**2 * self.point["mode_mass"],
        }


@dataclass(frozen=True)
class Sums:
    """Each term summed over `count` times, of shape (trajectory, ...)."""

    count: int
    terms: dict[str, FloatArray]

    def __add__(self, other: "Sums") -> "Sums":
        terms = {name: values + other.terms[name] for name, values in self.terms.items()}
        return Sums(self.count + other.count, terms)


@dataclass(frozen=True)
class Averages:
    """The joint moments of all terms over the trajectories, and each term's shape."""

    moments: Moments
    shapes: dict[str, tuple[int, ...]]

    @classmethod
    def of(cls, sums: Sums) -> "Averages":
        """Reduce over the trajectories that are whole."""
        flat = [values.reshape(len(values), -1) for values in sums.terms.values()]
        values = np.concatenate(flat, axis=1).T / sums.count
        moments = Moments.of(values, np.isfinite(values).all(axis=0), joint=True)
        return cls(moments, {name: values.shape[1:] for name, values in sums.terms.items()})

    @property
    def count(self) -> int:
        return int(self.moments.count)

    def __add__(self, other: "Averages") -> "Averages":
        return Averages(self.moments + other.moments, self.shapes)

    def _estimate(self, flat: FloatArray) -> FloatArray:
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in self.shapes.values()])
        parts = zip(self.shapes.items(), np.split(flat, ends[:-1]), strict=True)
        mean = {name: part.reshape(shape) for (name, shape), part in parts}
        current, noise = mean["current"], mean["own"]
        if "heating" in mean:
            scale = np.sqrt(np.abs(np.diag(mean["diffusion"]))) + np.finfo(float).tiny ** 0.25
            inverse = np.linalg.pinv(mean["diffusion"] / np.outer(scale, scale), 1e-9)
            weights = mean["heating"] / scale @ inverse / scale
            slow = weights * (mean["basis_current"] - mean["basis"] * current[:, None])
            static = mean["work_current"] - mean["work"] * current[:, None]
            static = static / np.where(mean["temperature"] > 0, mean["temperature"], np.inf)
            noise = noise + 2 * (slow.sum(axis=1) + static.sum(axis=1))
        return np.array([noise, current])

    def result(self) -> tuple[FloatArray, FloatArray]:
        """The noise and the mean current, of shape (2, lead), and their standard errors."""
        mean, covariance = self.moments.centre, self.moments.variance
        value = self._estimate(mean)
        if self.count < 2:
            return value * (1.0 if self.count else np.nan), value * np.nan
        error = np.sqrt(np.diag(covariance))
        slopes = np.array([self._estimate(mean + step) - value for step in np.diag(1e-3 * error)])
        slopes /= np.where(error > 0, 1e-3 * error, np.inf)[:, None, None]
        variance = np.einsum("a...,ab,b...->...", slopes, covariance, slopes)
        return value, np.sqrt(np.abs(variance))
