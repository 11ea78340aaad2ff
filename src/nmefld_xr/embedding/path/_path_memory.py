"""Path memory: labels, laziness and checks around the reduction of the electrons' equations."""

import math
import numbers
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from nmefld_xr.core import Point, map_points, repeatable
from nmefld_xr.electronic import electronic_forces, mesh
from nmefld_xr.embedding.common import (
    REACH_INPUTS,
    Reach,
    place,
    reconciled,
    spectral_inputs,
    spectrum,
)
from nmefld_xr.embedding.fit import noise_embedding
from nmefld_xr.embedding.path._orbitals import Orbitals
from nmefld_xr.embedding.path._quantum_heat import quantum_heat
from nmefld_xr.embedding.path._reduced import Electrons
from nmefld_xr.embedding.path._reduction import everywhere, within_reach
from nmefld_xr.embedding.path._yardstick import Target
from nmefld_xr.errors import InputError, check_count, check_memory, warn
from nmefld_xr.models import Model, System, check_model
from nmefld_xr.schema import (
    FRICTION,
    NOISE,
    QUANTUM_HEAT,
    SCALES,
    Array,
    FloatArray,
    Layout,
    require,
)

_TOLERANCE = 1e-2
#: The memory is accurate up to this many times the vibration's frequency. A large orbit sweeps the
#: levels so fast that it excites such harmonics.
_BAND = 10
#: The error is measured at no more than this many of the forces' frequencies.
_CHECKED = 24
#: If the damping at Ω and on orbits is right, only a miss of so many tolerances gives a warning.
_UNFELT = 5

_TRUNCATION = ("hierarchy_tier", "fermi_poles")
_WELL = ("mode_mass", "mode_frequency", "potential", "bare_force", "adiabatic_force")
_TABLES = (
    "memory_drift",
    "memory_input",
    "memory_output",
    "memory_decay_rate",
    "friction_error",
    "friction_vibration_error",
)


def _interacting(
    system: System, x: FloatArray, top: float, automatic: bool, point: Point
) -> Electrons:
    """The equations that gave the forces: the mean field's, or the HEOM with that truncation."""
    from nmefld_xr.electronic.heom import Equations, lay_out, widened
    from nmefld_xr.embedding.path._interacting import Hierarchy
    from nmefld_xr.embedding.path._mean_field import ScreenedOrbitals

    tier, poles = (int(point[name]) for name in _TRUNCATION)
    if not tier:
        return ScreenedOrbitals(system, x, top)
    truncation = (widened if automatic else lay_out)(system, x, tier, poles)
    return Hierarchy(Equations(system, truncation), x)


def _target(point: Point, top: float, boundaries: tuple[str, ...]) -> Target:
    omega, frequency = point["omega"], point["mode_frequency"]
    inside = max(1, int(np.sum(omega <= top)))
    spread = np.linspace(0, inside - 1, _CHECKED).round().astype(int)
    chosen = np.union1d(spread, np.abs(omega[:, None] - frequency).argmin(axis=0))
    friction = spectrum(point, "friction_spectrum")[..., chosen, :, :]
    return Target(
        omega[chosen],
        friction.reshape(-1, *friction.shape[-3:]),
        point.grid,
        point["potential"],
        point["adiabatic_force"],
        point["mode_mass"],
        frequency,
        float(point["thermal_energy"]),
        Reach.of(point, boundaries),
        set(boundaries) == {"closed"},
    )


def _check_unedited(point: Point, target: Target, nodes: list[int], exact: Array) -> None:
    """Refuse forces whose friction at the `nodes` is not the `exact` one of the equations."""
    given, exact = (each[:, target.omega > 0] for each in (target.spectrum, exact))
    allowed = 0.01 + 10 * np.max(point.arrays.get("truncation_error", 0.0))
    scale = abs(exact).max(initial=0) + 1e-2 * abs(given).max(initial=0)
    if abs(given[nodes] - exact).max(initial=0) > allowed * scale:
        raise InputError(
            f"friction_spectrum is not that of the model{point.where}, and path memory follows the "
            "model's own equations. To use an edited friction, call decompose or markovian."
        )


def _memory(
    model: Model,
    boundaries: tuple[str, ...],
    sizes: range,
    tolerance: float,
    automatic: bool,
    point: Point,
) -> dict[str, Any]:
    shape, x = point["potential"].shape, mesh(point.grid)
    low, top = point["mode_frequency"].min(), _BAND * point["mode_frequency"].max()
    omega = np.r_[0, np.geomspace(low, top, 1 + round(math.log(top / low, 2.2)))]
    system, target = model._at(point.parameters), _target(point, top, boundaries)
    if system.interaction is not None or (_TRUNCATION[0] in point and point[_TRUNCATION[0]]):
        electrons = _interacting(system, x, top, automatic, point)
    else:
        electrons = Orbitals(system, x, top)
        if any(math.isinf(each.bandwidth) and not each.coupling.constant for each in system.leads):
            # The forces of such a band are good to 1e-5 of their peak, which is too coarse a
            # yardstick where the friction is weak.
            lags = (electrons.snapshots(index, target.omega)[0] for index in range(len(x)))
            exact = list(map(np.matmul, electrons.output, lags))
            _check_unedited(point, target, list(range(len(x))), np.array(exact))
            target = replace(target, spectrum=np.array(exact))
    found = everywhere(electrons, omega, target, sizes, tolerance)
    found = found or within_reach(electrons, omega, target, sizes, tolerance)
    damping = target.vibration_error(found.memory)
    if found.worst > tolerance or damping.max() > 2 * tolerance:
        node = int(np.argmax(found.importance * np.maximum(found.error, damping)))
        own = electrons.output[node] @ electrons.snapshots(node, target.omega)[0]
        _check_unedited(point, target, [node], own[None])
    felt = max((found.importance * damping).max(), found.path_error)
    if found.worst > tolerance * (_UNFELT if target.closed and felt <= tolerance else 1):
        worst = int(np.argmax(found.importance * found.error))
        warn(
            f"The path memory of {found.memory.states} states{point.where} misses the tolerance "
            f"{tolerance:g}: its error is {found.error[worst]:.3g} at "
            f"{place(point, np.unravel_index(worst, shape))}, and {found.path_error:.2g} on "
            "orbits. Give more states."
        )
    memory = found.memory.padded(sizes[-1])
    values = memory.drift, memory.drive, memory.output, found.decay, found.error, damping
    return {"path_error": found.path_error} | {
        name: each.reshape(shape + each.shape[1:])
        for name, each in zip(_TABLES, values, strict=True)
    }


def _quantum_heat(model: Model, boundary: str, point: Point) -> dict[str, float]:
    return quantum_heat(model._at(point.parameters), boundary, point)


def _check_forces(model: Model, forces: xr.Dataset) -> list[str]:
    """Check that `forces` belong to `model`, and list what the kernel reads from them."""
    inputs = spectral_inputs(forces, ["friction_spectrum"])
    needed = ["friction_spectrum_imag", *REACH_INPUTS, *SCALES]
    if forces.attrs.get("forces_solver") == "heom":
        needed += _TRUNCATION
    require(forces, needed, "forces from electronic_forces")
    if forces.attrs.get("model") != model._description():
        raise InputError("forces were computed from another model. Use electronic_forces(model).")
    for name, values in model._coordinates().items():
        if name not in forces.coords:
            raise InputError(f"forces have lost the parameter {name}. Select without drop=True.")
        if not np.isin(forces[name].values, values.values).all():
            raise InputError(
                f"forces have {name}={forces[name].values.tolist()}, and the model has "
                f"{name}={values.values.tolist()}."
            )
    return [*inputs, *needed]


@repeatable("solver")
def path_memory(
    model: Model,
    *,
    x: Any = None,
    solver: str = "auto",
    forces: xr.Dataset | None = None,
    tolerance: float | None = None,
    states: int | None = None,
    noise: str = "filter",
    noise_poles: int | None = None,
) -> xr.Dataset:
    """An embedding whose friction remembers the path, and not only the present position.

    The electrons obey linear equations ẏ = L(x) y + b, and exert the force c(x)·y. Their lag u
    behind the steady state y_ss(x) then obeys, exactly,

        u̇ = L(x) u + (∂y_ss/∂x) ẋ,        friction force = −c(x)·u.

    These equations are reduced to a few stable states, on one basis for all x, at a cost that grows
    as the cube of the number of sites. The noise remains that of the steady state at the present
    position. For a linear coupling of one mode without interactions, the embedding also records
    how far its steady state is from the quantum one, which a default run of `propagate` corrects.

    Parameters
    ----------
    model
        A `Model`. Its y is the one-particle density matrix, or with interactions the HEOM.
    x, solver
        As in `electronic_forces`.
    forces
        Instead of `x` and `solver`: the result of `electronic_forces` for this model, to reuse it
        or to choose its other settings. It may be a selection of the sweep.
    tolerance
        The error of γ̃(x, ω) up to 10 Ω, and of the friction over a cycle, relative to the largest
        friction on the way to x; by default 0.01. The smallest stable memory that meets it is
        taken. If none does, it applies to the damping at Ω where trajectories are expected. It
        also applies to the noise, as in `decompose`.
    states
        A fixed number of states. The cost of a step of `propagate` grows as its square.
    noise, noise_poles
        As in `decompose`.

    Returns
    -------
    xarray.Dataset
        A lazy embedding for `propagate`: `memory_drift`, `memory_input` and `memory_output`, padded
        with unused states, and the noise. `friction_error`, `friction_vibration_error` and
        `memory_decay_rate` are the errors and the slowest rate of decay at each x, and `path_error`
        is the error on orbits, estimated from a larger memory. A tolerance that is missed where
        trajectories are expected gives a warning when the dataset is computed.

    Examples
    --------
    The exact N_vib of this junction is 40.6.

    >>> import nmefld_xr as nx
    >>> memory = nx.path_memory(nx.donor_acceptor(delta=0.1, phi=0.4))
    >>> round(float(nx.energy_balance(memory).excitation))
    41
    """
    check_model(model)
    number = isinstance(tolerance, numbers.Real) and not isinstance(tolerance, bool)
    if tolerance is not None and not (number and 0 < tolerance < 1):
        raise InputError(f"tolerance must lie between 0 and 1, not {tolerance!r}.")
    goal = float(tolerance or _TOLERANCE)
    attrs = {"stage": "embedding", "embedding_method": "path", "embedding_friction_tolerance": goal}
    sizes = range(1, 25 + 8 * len(model.modes))
    if states is not None:
        attrs["embedding_states"] = states = check_count("states", states)
        sizes = range(states, states + 1)
    if forces is None:
        forces = electronic_forces(model, x=x, solver=solver)
    elif x is not None or solver != "auto":
        raise InputError("Give either forces, or x and solver: the forces already fix both.")
    else:
        forces = reconciled(forces)
    inputs = _check_forces(model, forces)
    positions = math.prod(forces.sizes[mode] for mode in Layout.of(forces).modes)
    if (needed := 64.0 * positions * sizes[-1] ** 2) > 5e8:
        check_memory(
            needed,
            f"A path memory of up to {sizes[-1]} states at {positions} positions",
            "Give fewer states or a smaller grid, or use on_the_fly(model).",
        )
    embedding = noise_embedding(forces, noise=noise, tolerance=tolerance, noise_poles=noise_poles)
    automatic = "forces_truncation" in forces.attrs
    memory = map_points(
        partial(_memory, model, Layout.of(forces).boundaries(forces), sizes, goal, automatic),
        forces,
        inputs,
        (*_TABLES, "path_error"),
        name="path-memory",
        sizes=dict.fromkeys(("state", "state_other"), sizes[-1]),
    )
    embedding = embedding.assign(memory)
    if len(model.modes) == 1:
        read = [name for name in (*_WELL, *FRICTION, *NOISE) if name in embedding]
        (boundary,) = Layout.of(forces).boundaries(forces)
        kernel = partial(_quantum_heat, model, boundary)
        embedding = embedding.assign(
            map_points(kernel, embedding, read, tuple(QUANTUM_HEAT), name="quantum-heat")
        )
    return embedding.assign_attrs(attrs)
