"""Energies, currents and populations of samples. NumPy only."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import product

import numpy as np

from nmefld_xr.analysis.reduce._splines import Lookup
from nmefld_xr.core import Point, Spline, fold, parity_of
from nmefld_xr.dynamics.tables import potential_shares
from nmefld_xr.errors import InputError
from nmefld_xr.schema import Array, FloatArray

ENERGIES = ("excitation", "vibrational_energy", "kinetic_energy", "potential_energy")
ELECTRONIC = ("current", "population")
QUANTITIES = ("position", "momentum", "stochastic_force", *ENERGIES, *ELECTRONIC)
#: The tables Y + suffix that add up to each form of an electronic quantity Y, and the power of the
#: velocity that each is multiplied by.
_TERMS = {
    "adiabatic_{}": {"": 0},
    "{}_correction": {"_response": 1},
    "{}": {"": 0, "_response": 1},
    "full_{}": {"": 0, "_response": 1, "_path": 2, "_commutator": 0},
}
#: For each of those forms, the quantity Y and the terms.
FORMS = {form.format(y): (y, terms) for form, terms in _TERMS.items() for y in ELECTRONIC}
_TABLES = ("potential", *(y + suffix for y in ELECTRONIC for suffix in _TERMS["full_{}"]))

#: Samples that are worked on at a time, so that the temporaries stay in the cache.
_SLAB = 16384


def pieces(length: int, width: int) -> Iterator[slice]:
    """Cut `length` rows of `width` samples into slabs."""
    step = max(_SLAB // width, 1)
    return (slice(start, start + step) for start in range(0, length, step))


def per_quantum(frequency: FloatArray) -> FloatArray:
    """1/Ω, or NaN for a mode that has no well."""
    return 1 / np.where(frequency > 0, frequency, np.nan)


class Observer:
    """Evaluates quantities on the samples of one sweep point.

    `point` holds the scales, and those tables that the quantities need. `boundaries` is empty for
    an ensemble without a grid.
    """

    def __init__(self, point: Point, boundaries: Sequence[str] = ()) -> None:
        self.point = point
        self._boundaries = tuple(boundaries)
        splines: dict[str, Spline] = {}
        self._columns: dict[str, slice] = {}
        used = 0
        for name in _TABLES:
            if name not in point:
                continue
            table, parity = point[name], parity_of(name, len(point.grid))
            if not np.isfinite(table).all():
                raise InputError(f"The table {name} is not finite{point.where}.")
            if name == "potential":
                table = potential_shares(point, boundaries)
            splines[name] = Spline(table, point.grid, boundaries, parity, calm=True)
            width = math.prod(table.shape[len(point.grid) :])
            self._columns[name] = slice(used, used + width)
            used += width
        self._lookup = Lookup(list(splines.values())) if splines else None

    def folded(self, x: FloatArray) -> tuple[FloatArray, dict[int, FloatArray]]:
        """Positions mapped back onto periodic and mirrored grids, and those modes' signs."""
        x, signs = x.copy(), {}
        for m, (axis, kind) in enumerate(zip(self.point.grid, self._boundaries, strict=True)):
            if kind in ("periodic", "mirror"):
                x[m], signs[m] = fold(x[m], axis[0], axis[-1], kind)
        return x, signs

    def _tables(self, x: FloatArray, velocity: FloatArray) -> dict[str, FloatArray]:
        """Each table along the samples, times the velocities that go with it."""
        assert self._lookup is not None
        x, signs = self.folded(x)
        for m, sign in signs.items():
            velocity[m] *= sign
        for m, axis in enumerate(self.point.grid):
            low, high = axis[0], axis[-1]
            # A trajectory's last sample may lie half a step beyond the grid.
            margin = 0.05 * (high - low)
            if np.any(x[m] < low - margin) or np.any(x[m] > high + margin):
                raise InputError(
                    f"The trajectories reach beyond the grid from {low:g} to {high:g}"
                    f"{self.point.where}. Do not select along an ensemble's grid."
                )
        table = self._lookup(x)
        values = {name: table[columns] for name, columns in self._columns.items()}
        for y, (suffix, power) in product(ELECTRONIC, _TERMS["full_{}"].items()):
            for _ in range(power if y + suffix in values else 0):
                factors = values[y + suffix].reshape(-1, *x.shape)
                values[y + suffix] = factors[:, 0] * velocity[0]
                for m in range(1, len(x)):
                    values[y + suffix] += factors[:, m] * velocity[m]
        return values

    def _recorded_shares(self, x: FloatArray, total: FloatArray) -> FloatArray:
        """Each mode's harmonic energy, plus an equal share of what is left of the total."""
        stiffness = self.point["mode_mass"] * self.point["mode_frequency"] ** 2
        offset = x - self.point["equilibrium_position"][:, None, None]
        harmonic = 0.5 * np.nan_to_num(stiffness)[:, None, None] * offset**2
        return harmonic + (total - harmonic.sum(axis=0)) / len(x)

    def __call__(self, samples: Mapping[str, Array], names: Sequence[str]) -> list[FloatArray]:
        """The quantities `names`, which like the `samples` are on (component, trajectory, t)."""
        values = {name: np.array(block, dtype=float, order="C") for name, block in samples.items()}
        with np.errstate(invalid="ignore", over="ignore"):  # trajectories that overflowed
            tables = {}
            if "momentum" in values and "mode_mass" in self.point:
                velocity = values["momentum"] * (1 / self.point["mode_mass"])[:, None, None]
                values["kinetic_energy"] = 0.5 * values["momentum"] * velocity
                if self._lookup is not None:
                    tables = self._tables(values["position"], velocity)
            if "potential" in tables:
                values["potential_energy"] = tables["potential"]
            if "sampled_potential" in values:
                total = values["sampled_potential"]
                values["potential_energy"] = self._recorded_shares(values["position"], total)
            for name in ("kinetic_energy", "potential_energy"):
                if f"sampled_{name}" in values:
                    values[name] = values[f"sampled_{name}"]
            for name in FORMS.keys() & names:
                y, terms = FORMS[name]
                parts = [tables[y + suffix] for suffix in terms if y + suffix in tables]
                values[name] = sum(parts[1:], parts[0]) if parts else values[f"sampled_{y}"]
            if "vibrational_energy" in names or "excitation" in names:
                values["vibrational_energy"] = values["kinetic_energy"] + values["potential_energy"]
            if "excitation" in names:
                quanta = per_quantum(self.point["mode_frequency"])[:, None, None]
                values["excitation"] = values["vibrational_energy"] * quanta
        return [values[name] for name in names]
