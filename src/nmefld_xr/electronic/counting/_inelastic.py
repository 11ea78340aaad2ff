"""Tables of the current's noise, and of what the motion adds to the current. NumPy only.

Let X be the vertex of a displacement and F that of the force, K_AB(t) their connected correlation
while the charge is counted with the field s, and k_AB(ω) = ∫₀^∞ e^{−iωt} K_AB(t) dt. A vibration of
frequency Ω and unit mass then adds to the rate θ(s) that generates the charge's cumulants

    v² Re [k_XX(Ω) − k_XX(0)] / Ω²    along its path,    and    −Im k_XF(Ω) / Ω

because its position does not commute with itself at another time. The first derivative in s belongs
to the current, and the second to the noise. The field also changes the friction and the noise of
the force, which is how the charge that has passed is correlated with the vibration's energy.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Protocol

import numpy as np

from nmefld_xr.core import Grid, Point, Spline, resample
from nmefld_xr.electronic.counting._driven_orbitals import DrivenOrbitals
from nmefld_xr.electronic.counting._keldysh import by_poles
from nmefld_xr.electronic.counting._large_orbits import Mender
from nmefld_xr.electronic.counting._normal_modes import NormalModes, along, mesh
from nmefld_xr.electronic.counting._periodic_lag import Driven, Orbits
from nmefld_xr.models import System
from nmefld_xr.schema import Array, FloatArray

if TYPE_CHECKING:
    from nmefld_xr.electronic.heom import Truncation

#: The error of the Fermi function: in the electrons' own noise, and in the corrections.
_EXACT, _ROUGH = 1e-10, 1e-5
#: Far from the well, the tables are computed at every so many nodes of a large grid.
_STRIDE, _FEW = 2, 48
#: A cold vibration stays within so many of its zero-point widths.
_COLD = 3.0
#: A current below this much of k_BT is as good as none.
_NO_CURRENT = 1e-6
#: A path's term below this much of a mean, or of the noise, needs no mending on large orbits.
_SMALL, _SMALL_NOISE = 1e-3, 2e-2
#: So many elements of density matrices are followed at once along orbits.
_AT_ONCE = 1000
_SPECTRA = ("friction_spectrum", "noise_spectrum")


class Electrons(Protocol):
    """Their kernels at fixed positions. k[j, k] has the later vertex along the normal mode j, and
    the earlier one along k, at whose frequency it is taken. k_XX(0) is subtracted from k_XX."""

    def static(self, lead: int) -> dict[str, Array]:
        """The ``noise`` θ″(0), and the derivative in s of the mean ``force``."""

    def inelastic(self, shapes: FloatArray, frequency: FloatArray) -> dict[str, Array]:
        """k_XX as ``moved`` and k_XF as ``forced``, for each current and then each population."""

    def counted(self, lead: int, shapes: FloatArray, frequency: FloatArray) -> dict[str, Array]:
        """The coefficients of the four k_AB as series in s, such as ``moved_forced`` for k_XF."""


#: Takes positions (position, mode), and evaluates a function of the electrons at each.
Solver = Callable[[FloatArray, Callable[[Electrons], dict[str, Array]]], dict[str, Array]]


def _solver(system: System, truncation: "Truncation | None", tolerance: float) -> Solver:
    """The hierarchy if there is a `truncation`, and else Green's functions."""
    if truncation is None:
        return partial(by_poles, system, tolerance=tolerance)
    from nmefld_xr.electronic.counting._tilted import by_hierarchy

    return partial(by_hierarchy, system, truncation=truncation)


def _counted_leads(system: System) -> tuple[Array, Array]:
    """For each lead, the one to count and the sign. What leaves one of two enters the other."""
    if len(system.leads) == 2:
        return np.array([0, 0]), np.array([1, -1])
    return np.arange(len(system.leads)), np.ones(len(system.leads))


def _on_grid(
    grid: Grid, modes: NormalModes, evaluate: Callable[[FloatArray], dict[str, Array]]
) -> dict[str, Array]:
    """Evaluate at all the nodes that a cold vibration reaches and some of the rest."""
    coarse = []
    for x, node, variance in zip(grid, modes.node, np.diag(modes.zero_point), strict=True):
        kept = (np.arange(len(x)) - node) % _STRIDE == 0
        kept |= ((x - x[node]) ** 2 <= _COLD**2 * variance) | (modes.potential.size <= _FEW)
        kept |= len(x) < 6 * _STRIDE
        kept[[0, -1]] = True
        coarse.append(x[kept])
    shape = tuple(map(len, coarse))
    return {
        name: resample(values.reshape(shape + values.shape[1:]), coarse, grid)
        for name, values in evaluate(mesh(coarse)).items()
    }


def _tensor(modes: NormalModes, values: Array) -> FloatArray:
    """The symmetric form in the velocities, from one in those of the normal modes."""
    form = modes.inverse.T @ values @ modes.inverse
    return (form + form.swapaxes(-1, -2)) / 2


def _path(modes: NormalModes, moved: Array) -> FloatArray:
    return _tensor(modes, moved.real / modes.frequency**2)


def _commutator(modes: NormalModes, forced: Array) -> FloatArray:
    return -np.einsum("...kk,k", forced.imag, 1 / modes.frequency)


def _centred(table: FloatArray, grid: Grid, modes: NormalModes) -> FloatArray:
    """The commutator's term, such that its mean is that over half the zero-point motion less.

    Below the threshold it takes back what zero-point motion drives. That grows with the variance
    of x, so its slope belongs at the middle of the range that is taken back.
    """
    variance, result = modes.zero_point / 2, table.copy()
    for i, j in np.ndindex(variance.shape):
        if i == j:
            curvature = along(table, grid[i], i, 2)
        else:
            curvature = along(along(table, grid[i], i, 1), grid[j], j, 1)
        result -= variance[i, j] / 2 * curvature
    return result


def static_tables(
    system: System, truncation: "Truncation | None", point: Point
) -> dict[str, Array]:
    """The electrons' own noise, and its correlation with the force."""
    leads, signs = _counted_leads(system)

    def count(electrons: Electrons) -> dict[str, Array]:
        parts = [electrons.static(lead) for lead in range(leads.max() + 1)]
        return {
            name: np.stack([parts[lead][name] for lead in leads], axis=axis)
            for name, axis in (("noise", -1), ("force", -2))
        }

    found = _solver(system, truncation, _EXACT)(mesh(point.grid), count)
    shape = (*map(len, point.grid), len(leads))
    return {
        "electronic_noise": found["noise"].reshape(shape),
        "current_force_correlation": signs[:, None] * found["force"].reshape(*shape, -1),
    }


def _mended(
    system: System,
    truncation: "Truncation | None",
    point: Point,
    second_order: Callable[[Solver, NormalModes], dict[str, Array]],
    exact: Callable[[Orbits], FloatArray],
    size: FloatArray,
) -> dict[str, Array]:
    """The tables of `second_order`, whose ``path`` is made to agree with `exact` on large orbits.

    A path's term below `size`, of shape (*grid, observable), is left as it is.
    """
    modes, grid = NormalModes.of(point), point.grid
    tables = second_order(_solver(system, truncation, _ROUGH), modes)
    path, at_once = tables["path"], _AT_ONCE // system.sites**2
    equations: Callable[..., Driven] = partial(DrivenOrbitals, system, tolerance=_ROUGH)
    if truncation is not None:
        from nmefld_xr.electronic.counting._tilted import DrivenHierarchy

        # Large orbits mend a correction, for which a shallow hierarchy is enough.
        shallow = replace(truncation, tier=min(truncation.tier, 1 if truncation.wide else 2))
        equations, at_once = partial(DrivenHierarchy, system, truncation=shallow), 0
        if shallow.tier < truncation.tier:
            path = second_order(_solver(system, shallow, _ROUGH), modes)["path"]

    def on_orbits(x: FloatArray, frequency: FloatArray, mode: int) -> FloatArray:
        groups = [slice(start, start + at_once + 1) for start in range(0, x.shape[1], at_once + 1)]
        return np.concatenate(
            [exact(Orbits(equations, x[:, g], frequency[g], mode)) for g in groups]
        )

    nearest = abs(point["omega"][:, None] - np.nan_to_num(point["mode_frequency"])).argmin(axis=0)
    each = np.arange(len(grid))
    bath = np.stack([point[name][..., nearest, each, each] for name in _SPECTRA], axis=-2)
    mender = Mender(on_orbits, *(Spline(table, grid) for table in (path, size, bath)))
    mender.mend(tables["path"], grid, modes, point["mode_mass"])
    return tables | {"commutator": _centred(tables["commutator"], grid, modes)}


def mean_tables(system: System, truncation: "Truncation | None", point: Point) -> dict[str, Array]:
    """The path's and the commutator's terms of the currents and the populations."""

    def second_order(solve: Solver, modes: NormalModes) -> dict[str, Array]:
        def evaluate(x: FloatArray) -> dict[str, Array]:
            found = solve(x, lambda each: each.inelastic(modes.shapes, modes.frequency))
            path, commutator = _path(modes, found["moved"]), _commutator(modes, found["forced"])
            return {"path": path, "commutator": commutator}

        return _on_grid(point.grid, modes, evaluate)

    current = abs(point["current"]) + _NO_CURRENT * point["thermal_energy"]
    size = np.concatenate([current, np.ones((*current.shape[:-1], system.sites))], axis=-1)
    tables = _mended(system, truncation, point, second_order, Orbits.path_terms, _SMALL * size)
    return {
        f"{name}_{kind}": part
        for kind, table in tables.items()
        for name, part in zip(
            ("current", "population"),
            np.split(table, [len(system.leads)], axis=len(point.grid)),
            strict=True,
        )
    }


def _counted(solve: Solver, modes: NormalModes, x: FloatArray, lead: int) -> dict[str, Array]:
    """``path`` holds the noise's term and the counted friction, which large orbits mend alike."""
    found = solve(x, lambda each: each.counted(lead, modes.shapes, modes.frequency))
    response = found["moved_forced"][:, 1] - found["forced_moved"][:, 1]
    path = (
        _path(modes, 2 * found["moved_moved"][:, 2]),
        _tensor(modes, response.imag / modes.frequency),
    )
    noise = _tensor(modes, 2 * found["forced_forced"].real)
    return {
        "path": np.stack(path, axis=1),
        "commutator": _commutator(modes, 2 * found["moved_forced"][:, 2]),
        "counted": noise[:, 1],
        "resonant": noise[:, 0],
    }


def noise_tables(system: System, truncation: "Truncation | None", point: Point) -> dict[str, Array]:
    """The same terms of the noise, and what counting does to the friction and the force's noise."""
    leads, signs = _counted_leads(system)
    axis = len(point.grid)

    def second_order(solve: Solver, modes: NormalModes) -> dict[str, Array]:
        def evaluate(x: FloatArray) -> dict[str, Array]:
            parts = [_counted(solve, modes, x, lead) for lead in range(leads.max() + 1)]
            found = {name: np.stack([part[name] for part in parts], axis=1) for name in parts[0]}
            return found | {"path": np.concatenate([part["path"] for part in parts], axis=1)}

        return _on_grid(point.grid, modes, evaluate)

    def exact(orbits: Orbits) -> FloatArray:
        return np.concatenate([orbits.cumulants(lead) for lead in range(leads.max() + 1)], axis=1)

    # The charge's cumulant with the power is of the size of the noise times a quantum.
    size = np.repeat(point["electronic_noise"][..., : leads.max() + 1], 2, axis=-1)
    size = _SMALL_NOISE * (abs(size) + _NO_CURRENT * point["thermal_energy"])
    size[..., 1::2] *= point["thermal_energy"] + np.nan_to_num(point["mode_frequency"]).max()
    tables = _mended(system, truncation, point, second_order, exact, size)
    odd = signs[:, None, None]
    return {
        "electronic_noise_path": tables["path"].take(2 * leads, axis),
        "electronic_noise_commutator": tables["commutator"].take(leads, axis),
        "counted_friction": odd * tables["path"].take(2 * leads + 1, axis),
        "counted_noise": odd * tables["counted"].take(leads, axis),
        "resonant_noise": tables["resonant"].take(0, axis),
    }
