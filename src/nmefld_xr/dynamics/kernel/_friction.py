"""Friction with memory, in one step of the integrator.

The force over a step has two parts. `release` gives the part that the memory already holds. The
other is proportional to the step's mean velocity, so it acts like a Markovian friction, and
`tabulate` hands it to the integrator as one. `drive` then feeds the mean momentum to the memory.
"""

from collections.abc import Sequence

import numpy as np

from nmefld_xr.dynamics.kernel._lookup import MAP_TILE
from nmefld_xr.dynamics.kernel._scheme import (
    Arrays,
    Frame,
    Scheme,
    as_reals,
    decay_of,
    relax,
    times,
)
from nmefld_xr.dynamics.kernel._simd import Value, dot
from nmefld_xr.schema import Array, FloatArray

#: With fewer states, most of each tile of a ``friction_map`` would be empty.
_FEWEST_MAPPED = 4


class NoMemory(Scheme):
    """Markovian friction alone. The other schemes override its methods."""

    def size(self, count: int, modes: int) -> int:
        return 0

    def tabulate(self, values: Arrays, dt: float, mass: FloatArray) -> tuple[Arrays, Array]:
        """The coefficients at each node, and the friction on the step's own velocity."""
        return {}, np.zeros((1, len(mass), len(mass)))

    def start(self, coefficients: Arrays, momentum: FloatArray) -> FloatArray:
        """The memory of a momentum that has always been the same, so that u̇ = 0."""
        return np.zeros((len(momentum), 0))

    def release(self, frame: Frame) -> list[Value]:
        """Let the memory decay for a step. Returns the drag at its start plus that at its end."""
        return []

    def drive(self, frame: Frame, momentum: Sequence[Value]) -> None:
        """Add the response to the step's mean momentum."""
        if self.dimension:
            modes, drive = frame.modes, frame.coefficients["friction_drive"]
            with frame.code.loop(self._rows(frame)) as row:
                factors = [(drive + row * modes)[mode] for mode in range(modes)]
                frame.state[row] = dot(factors, momentum, frame.state[row])

    def _rows(self, frame: Frame) -> Value:
        return frame.count


class Poles(NoMemory):
    """The paper's scheme: u̇_k = −b_k u_k + a_k v, with the drag Re Σ u_k."""

    variables = ("friction_weight", "friction_rate")
    dimension = "pole"

    def size(self, count: int, modes: int) -> int:
        return 2 * count * modes

    def _rows(self, frame: Frame) -> Value:
        return frame.count * (2 * frame.modes)

    def tabulate(self, values: Arrays, dt: float, mass: FloatArray) -> tuple[Arrays, Array]:
        decay = decay_of(values["friction_rate"], dt)
        response = dt * (1 + decay / 2)[..., None, None] * values["friction_weight"]
        drive = np.stack([response.real, response.imag], axis=-2) / mass
        return {"friction_decay": decay, "friction_drive": drive}, response.real.sum(axis=1) / 2

    def start(self, coefficients: Arrays, momentum: FloatArray) -> FloatArray:
        parts = times(coefficients["friction_drive"], momentum[:, None, None])
        return as_reals(
            -(parts[..., 0] + 1j * parts[..., 1]) / coefficients["friction_decay"][..., None]
        )

    def release(self, frame: Frame) -> list[Value]:
        drag = frame.zeros()
        with frame.code.loop(frame.count) as pole:
            decay = frame.coefficients["friction_decay"] + 2 * pole
            for mode in range(frame.modes):
                u = frame.state + 2 * (pole * frame.modes + mode)
                old = u[0], u[1]
                u[0], u[1] = new = relax(decay, old, old)
                drag[mode] = drag[mode] + (old[0] + new[0])
        return [drag[mode] for mode in range(frame.modes)]


class StateSpace(NoMemory):
    """Path memory: u̇ = L u + B v, with the drag C u. Compiled for each number of states.

    A large L that varies is tabulated as ``friction_map``: one matrix, which takes u to its decay
    and to the drag. The look-up applies it, and so the step sees only that product.
    """

    variables = ("memory_input", "memory_output", "memory_drift")
    dimension = "state"

    def __init__(self, states: int = 0, mapped: bool = False) -> None:
        self.states, self.mapped = states, mapped

    def size(self, count: int, modes: int) -> int:
        return count

    @staticmethod
    def used(values: Arrays) -> Array:
        """Which states are driven, by the velocity or by another state."""
        into, drift = values["memory_input"], values["memory_drift"]
        coupled = np.any(drift != 0, axis=0) & ~np.eye(drift.shape[1], dtype=bool)
        return np.any(into != 0, axis=(0, 2)) | coupled.any(axis=1)

    def prune(self, values: Arrays) -> Arrays:
        into, out, drift = (values[name] for name in self.variables)
        used = self.used(values)
        pruned = into[:, used], out[:, :, used], drift[:, used][:, :, used]
        return dict(zip(self.variables, pruned, strict=True))

    def tabulate(self, values: Arrays, dt: float, mass: FloatArray) -> tuple[Arrays, Array]:
        into, out, drift = (values[name] for name in self.variables)
        resolvent = np.linalg.inv(np.eye(drift.shape[1]) - dt / 2 * drift)
        response = dt * resolvent @ into
        decay, (nodes, states, _) = dt * resolvent @ drift, drift.shape
        coefficients = {"friction_drive": response / mass}
        if nodes > 1 and states >= _FEWEST_MAPPED:
            unused = np.zeros((nodes, -(states + len(mass)) % MAP_TILE, states))
            matrix = np.hstack([decay, 2 * out + out @ decay, unused])
            coefficients["friction_map"] = np.swapaxes(matrix, 1, 2)
        else:
            coefficients |= {"friction_decay": decay, "friction_output": np.swapaxes(out, 1, 2)}
        return coefficients, out @ response / 2

    def start(self, coefficients: Arrays, momentum: FloatArray) -> FloatArray:
        source = times(coefficients["friction_drive"], momentum)
        if self.mapped:
            decay = np.swapaxes(coefficients["friction_map"], 1, 2)[:, : self.states]
        else:
            decay = coefficients["friction_decay"]
        return -np.linalg.solve(decay, source[..., None])[..., 0]

    def release(self, frame: Frame) -> list[Value]:
        drag, u = frame.zeros(), frame.state
        if self.mapped:
            product = frame.coefficients["friction_map"]
            for state in range(self.states):
                u[state] = u[state] + product[state]
            return [product[self.states + mode] for mode in range(frame.modes)]
        old = [u[state] for state in range(self.states)]
        with frame.code.loop(self.states) as row:
            decay = frame.coefficients["friction_decay"] + row * self.states
            output = frame.coefficients["friction_output"] + row * frame.modes
            before = u[row]
            u[row] = after = dot([decay[state] for state in range(self.states)], old, before)
            for mode in range(frame.modes):
                drag[mode] = drag[mode] + output[mode] * (before + after)
        return [drag[mode] for mode in range(frame.modes)]


#: In order of precedence.
FRICTION_SCHEMES: dict[str, type[NoMemory]] = {
    "states": StateSpace,
    "poles": Poles,
    "none": NoMemory,
}
