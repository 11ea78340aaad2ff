"""Counting statistics from the hierarchy, whose generator is tilted by a counting field s.

A lead's D† and D gain the factors exp(s/2) and exp(−s/2). The eigenvalue θ(s) of the generator
that passes through zero then generates the cumulants of the charge. With its eigenvectors l and r,
and two vertices A and B, of which A acts a time t later,

    K_AB(t) = l A [exp((L − θ) t) − r l] B r.

All is expanded in s, so that the factorisations at s = 0 serve every order.
"""

import math
import operator
from collections.abc import Callable
from functools import cache

import numpy as np

from nmefld_xr.electronic.counting._series import Series, product, term
from nmefld_xr.electronic.heom import Equations, Frozen, Truncation, link_signs
from nmefld_xr.models import System
from nmefld_xr.schema import Array, ComplexArray, FloatArray

#: Where the equations are solved by iteration, the corrections need only so many digits.
_DIGITS = 1e-7


def _scale(vector: Array, factor: Array) -> Array:
    return np.multiply.outer(vector, factor)


class Tilted:
    """The hierarchy at one position. See `_inelastic.Electrons`, less its leading axis."""

    def __init__(self, frozen: Frozen) -> None:
        self._frozen, self._equations = frozen, frozen.equations
        self._resolvent = cache(
            lambda omega: frozen.resolvent(1j * omega, few=True) if omega else frozen.static
        )

    def _tilted(self, table: ComplexArray, scale: complex, lead: int, orders: int) -> Series:
        """`Equations.two_sided` as a series."""
        half = link_signs(self._equations.fock, lead) / 2
        return [
            self._equations.two_sided(table * half**order / math.factorial(order), scale).tocsr()
            for order in range(orders)
        ]

    def _traceless(self, vector: Array) -> Array:
        return vector - _scale(self._frozen.state, self._equations.trace @ vector)

    def _solve(self, omega: float, vector: Array) -> Array:
        """(iω − L)⁻¹, away from the steady state."""
        return self._resolvent(omega).solve(self._traceless(vector), tolerance=_DIGITS)

    def inelastic(self, shapes: FloatArray, frequency: FloatArray) -> dict[str, Array]:
        """See `_inelastic.Electrons`."""
        frozen, equations = self._frozen, self._equations
        gradients = np.tensordot(shapes.T, frozen.gradients, 1)
        vertices = [equations.two_sided(each, -1j).tocsr() for each in gradients]
        drive, forces = frozen.drive @ shapes, frozen.fluctuation @ shapes
        waves = np.column_stack(
            [
                self._solve(omega, np.column_stack([vertex @ frozen.state, force]))
                for omega, vertex, force in zip(frequency, vertices, forces.T, strict=True)
            ]
        )
        waves[:, ::2] -= drive
        observables = np.concatenate([frozen.current, equations.population])
        kernels = []
        for gradient, vertex in zip(gradients, vertices, strict=True):
            parts = self._solve(0.0, np.ascontiguousarray(vertex @ waves).view(float))
            kernels.append(observables @ np.ascontiguousarray(parts).view(complex))
            kernels[-1][: len(frozen.current)] += equations.currents(gradient) @ waves
        stacked = np.stack(kernels, axis=1)
        return {"moved": stacked[..., ::2], "forced": stacked[..., 1::2]}

    def _eigenvectors(self, lead: int, orders: int) -> tuple[Series, Series, Series, Series]:
        """θ, L − θ less its value at s = 0, and r and l with l r = 1."""
        frozen, trace = self._frozen, self._equations.trace
        tilt = [None, *(self._equations.counted(frozen.table, lead, n) / n for n in (1, 2))]
        rate, right, left = [None], [frozen.state], [trace]
        for order in range(1, orders + 1):
            pushed = term(tilt, right, order)
            rate.append(trace @ pushed)
            if order == orders:
                break
            right.append(self._solve(0.0, pushed - term(rate, right, order, operator.mul)))
            pulled = term(left, tilt, order) - term(left, rate, order, operator.mul)
            pulled -= trace * (pulled @ frozen.state)
            left.append(frozen.static.solve(pulled, transpose=True, tolerance=_DIGITS))
            left[-1] -= trace * term(left, right, order)
        return rate, tilt, right, left

    def static(self, lead: int) -> dict[str, Array]:
        """See `_inelastic.Electrons`."""
        rate, _, right, left = self._eigenvectors(lead, 2)
        forces = [self._tilted(each, -0.5, lead, 2) for each in self._frozen.gradients]
        return {
            "noise": 2 * rate[2],
            "force": np.array([term(left, product(each, right, 2), 1) for each in forces]),
        }

    def counted(self, lead: int, shapes: FloatArray, frequency: FloatArray) -> dict[str, Array]:
        """See `_inelastic.Electrons`."""
        frozen = self._frozen
        rate, tilt, right, left = self._eigenvectors(lead, 3)
        gradients = np.tensordot(shapes.T, frozen.gradients, 1)
        moved, forced = (
            [self._tilted(each, scale, lead, 3) for each in gradients] for scale in (-1j, -0.5)
        )

        def wave(vertex: Series, omega: float) -> Series:
            source = product(vertex, right, 3)
            mean = product(right, product(left, source, 3), 3, operator.mul)
            result: list[Array] = []
            for order in range(3):
                total = source[order] - mean[order]
                if order:
                    total = total + term(tilt, result, order)
                    total -= term(rate, result, order, operator.mul)
                result.append(self._solve(omega, total))
                result[-1] -= frozen.state * term(left, result, order)
            return result

        def kernel(vertices: list[Series], waves: list[Series], orders: int) -> Array:
            duals = [product(left, each, orders) for each in vertices]
            pairs = [[product(dual, each, orders) for each in waves] for dual in duals]
            return np.moveaxis(np.array(pairs, dtype=complex), -1, 0)

        at_rest = [wave(each, 0.0) for each in moved]
        waves = [list(map(wave, each, frequency)) for each in (moved, forced)]
        return {
            "moved_moved": kernel(moved, waves[0], 3) - kernel(moved, at_rest, 3),
            "moved_forced": kernel(moved, waves[1], 3),
            "forced_moved": kernel(forced, waves[0], 2),
            "forced_forced": kernel(forced, waves[1], 2),
        }


def by_hierarchy(
    system: System,
    x: FloatArray,
    wanted: Callable[[Tilted], dict[str, Array]],
    truncation: Truncation,
) -> dict[str, Array]:
    """What is `wanted` at the positions `x`, on a leading axis."""
    equations = Equations(system, truncation)
    parts = [wanted(Tilted(equations.at(each))) for each in x]
    return {name: np.stack([part[name] for part in parts]) for name in parts[0]}


class DrivenHierarchy:
    """The hierarchy along orbits. See `_periodic_lag.Driven`."""

    def __init__(
        self, system: System, x: FloatArray, shift: FloatArray, truncation: Truncation
    ) -> None:
        self._equations = equations = Equations(system, truncation)
        self._frozen = [list(map(equations.at, row)) for row in x]
        self._resolvents = [list(map(Frozen.resolvent, row, shift)) for row in self._frozen]
        self.state = self._each(lambda frozen: frozen.state)

    def _each(self, function: Callable[[Frozen], Array]) -> Array:
        return np.array([list(map(function, row)) for row in self._frozen])

    def solve(self, step: int, source: Array, moving: bool = True) -> Array:
        """(shift − L)⁻¹ source, or −L⁻¹ source unless `moving`."""
        resolvents = self._resolvents[step] if moving else [f.static for f in self._frozen[step]]
        pairs = zip(resolvents, source, strict=True)
        return np.array([resolvent.solve(each, tolerance=_DIGITS) for resolvent, each in pairs])

    def observe(self, unknowns: Array) -> FloatArray:
        """The currents and then the populations, on the last axis."""
        currents = np.einsum("solu,...sou->...sol", self._each(lambda f: f.current), unknowns)
        return np.concatenate([currents, unknowns @ self._equations.population.T], axis=-1)

    def force(self, unknowns: Array, mode: int) -> FloatArray:
        """The force along a mode."""
        return np.sum(self._each(lambda frozen: frozen.force[mode]) * unknowns, axis=-1)

    def fluctuation(self, state: Array, lead: int | None = None, mode: int = 0) -> Array:
        """What the current of a `lead`, or else the force along a `mode`, leaves of a state."""
        equations, result = self._equations, np.empty_like(state)
        for step, orbit in np.ndindex(state.shape[-3:-1]):
            frozen, columns = self._frozen[step][orbit], state[..., step, orbit, :].T
            if lead is None:
                vertex = equations.two_sided(frozen.gradients[mode], -0.5)
            else:
                vertex = equations.counted(frozen.table, lead, 1)
            result[..., step, orbit, :] = (vertex @ columns).T
        return result - state * (result @ equations.trace)[..., None]
