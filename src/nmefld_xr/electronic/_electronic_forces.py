"""The forces dataset: labels and laziness around the two solvers."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from nmefld_xr import units
from nmefld_xr.core import Point, map_points, point_objects, repeatable
from nmefld_xr.electronic import counting, negf
from nmefld_xr.electronic.counting import mesh
from nmefld_xr.electronic.survey import Survey, frequencies, survey, times, visited
from nmefld_xr.errors import InputError, check_choice, check_memory, suggestion, warn
from nmefld_xr.models import Model, System, check_model
from nmefld_xr.schema import Array, FloatArray, Layout

_BARE = ("potential", "bare_force")
_STATIONARY = (
    "adiabatic_force",
    "current",
    "population",
    "current_response",
    "population_response",
)
_KERNELS = ("friction", "correlation")
_SPECTRA = ("friction_spectrum", "friction_spectrum_imag", "noise_spectrum", "noise_spectrum_imag")
#: The tables of transport, by the function that computes them together.
_TRANSPORT = {
    "static_tables": ("electronic_noise", "current_force_correlation"),
    "mean_tables": (
        "current_path",
        "current_commutator",
        "population_path",
        "population_commutator",
    ),
    "noise_tables": (
        "electronic_noise_path",
        "electronic_noise_commutator",
        "counted_friction",
        "counted_noise",
        "resonant_noise",
    ),
}
#: Positions in one task.
_CHUNK = {"negf": 96, "heom": 4}


def bare(system: System, x: FloatArray) -> dict[str, Array]:
    """The potential and its force at the positions (position, mode)."""
    return {"potential": system.potential(x), "bare_force": -system.potential.gradient(x)}


@dataclass(frozen=True)
class _Hierarchy:
    """HEOM's settings. Unless it is `forced`, a point without interaction needs no hierarchy."""

    tolerance: float | None
    tier: int | None
    poles: int | None
    forced: bool

    @property
    def automatic(self) -> bool:
        """Whether nothing is asked for, so that any method may stand in for the hierarchy."""
        return self == _Hierarchy(None, None, None, False)

    def applies(self, system: System) -> bool:
        return self.forced or system.interaction is not None

    def check(self, model: Model, x: FloatArray) -> None:
        from nmefld_xr.electronic import heom, mean_field

        for system in filter(self.applies, map(model._at, model._points())):
            if self.automatic:
                mean_field.Fields.of(system, x)
            else:
                heom.check(system, x, self.tolerance, self.tier, self.poles)

    def plan(self, model: Model, default_grid: bool, point: Point) -> Any:
        from nmefld_xr.electronic import _automatic, heom

        system = model._at(point.parameters)
        if not self.applies(system):
            return None
        if self.automatic:
            vibrations = point["mode_frequency"]
            return _automatic.choose(system, mesh(point.grid), vibrations, _spans(model, system))
        spans = visited(model, system)[1] if default_grid else None
        return heom.plan(system, mesh(point.grid), self.tolerance, self.tier, self.poles, spans)


def _spans(model: Model, system: System) -> FloatArray | None:
    try:
        return visited(model, system)[1]
    except InputError:  # the model holds only on the grid that was given
        return None


def _hierarchy_size(point: Point) -> dict[str, int]:
    truncation = point["truncation"].item()
    tier, poles = (0, 0) if truncation is None else (truncation.tier, truncation.poles)
    return {"hierarchy_tier": tier, "fermi_poles": poles}


def _interacting(part: str, system: System, method: Any, point: Point) -> dict[str, Array]:
    """The hierarchy's kernels come with its spectra. The mean field's cost extra, and wait."""
    from nmefld_xr.electronic import heom, mean_field

    x, t = mesh(point.grid), point["t"]
    if part == "heom" and method.tier:
        return heom.solve(system, x, point["omega"], t, method)
    if part == "heom":
        later = dict.fromkeys(_KERNELS, np.zeros((len(x), len(t), x.shape[1], x.shape[1])))
        return {**method.spectra(system, x, point["omega"]), **later}
    return mean_field.kernels(system, x, t)


def _compute(part: str, model: Model, point: Point) -> dict[str, Array]:
    system, x = model._at(point.parameters), mesh(point.grid)
    method = point["truncation"].item() if "truncation" in point else None
    results: dict[str, Array] = {}
    if part == "bare":
        results = bare(system, x)
    elif part == "transform" and (method is None or method.tier):
        return {name: point[name] for name in _KERNELS}
    elif method is not None:
        results = _interacting(part, system, method, point)
    else:
        results["truncation_error"] = np.zeros(len(x))
        try:
            if part != "kernels":
                results |= negf.spectra(system, x, point["omega"])
            if part != "spectra":
                results |= negf.kernels(system, x, point["t"])
        except InputError as error:
            raise InputError(f"{error}{point.where and f' This is{point.where}.'}") from None
    shape = tuple(map(len, point.grid))
    return {name: values.reshape(shape + values.shape[1:]) for name, values in results.items()}


def _transport(part: str, model: Model, point: Point) -> dict[str, Array]:
    truncation = point["truncation"].item() if "truncation" in point else None
    system = model._at(point.parameters)
    if truncation is not None and not truncation.tier:
        from nmefld_xr.electronic.mean_field import in_its_field

        grid = None if part == "static_tables" else point.grid
        system, truncation = in_its_field(system, grid), None
    tables: dict[str, Array] = getattr(counting, part)(system, truncation, point)
    return tables


def _read_grid(value: Any, kind: str, name: str, length_unit: str) -> FloatArray:
    grid = np.atleast_1d(units.to_internal(value, kind, name=name, length_unit=length_unit))
    if grid.ndim != 1 or not grid.size or not np.isfinite(grid).all():
        raise InputError(f"{name} must be a flat list of finite numbers, with at least one.")
    for index in np.flatnonzero(np.diff(grid) <= 0)[:1]:
        raise InputError(
            f"{name} must be sorted in increasing order without duplicates, "
            f"but {grid[index + 1]:g} follows {grid[index]:g}."
        )
    if kind != "length" and grid[0] < 0:
        raise InputError(f"{name} must not be negative, but starts at {grid[0]:g}.")
    return grid


def _read_positions(model: Model, x: Any) -> dict[str, FloatArray]:
    if not isinstance(x, Mapping):
        if x is not None and len(model.modes) > 1:
            raise InputError(f"x must map the modes {model.modes} to their grids.")
        x = {} if x is None else {"x": x}
    for name in x.keys() - set(model.modes):
        raise InputError(f"x names {name!r}, which is not a mode. {suggestion(name, model.modes)}")
    return {
        mode: _read_grid(grid, "length", "x" if mode == "x" else f"x[{mode!r}]", model._length_unit)
        for mode, grid in x.items()
    }


def _check_size(lengths: list[int], modes: int, columns: int) -> None:
    """Later stages hold one sweep point's spectra at once, with a few working copies."""
    needed = 4 * 8.0 * math.prod(lengths) * modes**2 * 4 * columns
    if needed > 5e8:
        check_memory(
            needed,
            f"A grid of {' × '.join(map(str, lengths))} positions and {columns} frequencies",
            "Give smaller grids in x= and omega=, or use on_the_fly(model), which computes only "
            "the cells that trajectories visit.",
        )


def _positions(model: Model, found: Survey, given: dict[str, FloatArray]) -> dict[str, xr.Variable]:
    layout, grids = Layout.of(found.dataset), {}
    for index, mode in enumerate(model.modes):
        nodes = given.get(mode, np.array(sorted(found.nodes[index])))
        boundary, limits = found.boundaries[index], model._limits[index]
        if boundary in ("periodic", "mirror") and not np.allclose(nodes[[0, -1]], limits or 0):
            boundary = "closed"  # a part of the period does not repeat
        if mode in found.unresolved - given.keys():
            warn(
                f"The default grid of {mode} stops at {len(nodes)} points, short of resolving the "
                "sharpest features of the forces. Give a finer or a shorter one in x=."
            )
        grids[mode] = layout.grid(mode, nodes, boundary)
    return grids


@repeatable("x", "omega", "t", "solver")
def electronic_forces(
    model: Model,
    *,
    x: Any = None,
    omega: Any = None,
    t: Any = None,
    solver: str = "auto",
    tolerance: float | None = None,
    tier: int | None = None,
    poles: int | None = None,
    transport: bool = True,
) -> xr.Dataset:
    """The adiabatic force, friction and noise of the electrons' steady state at each position.

    With F = −∂H/∂x and S(ω) = ∫ dt e^{iωt} ⟨δF(t) δF(0)⟩, for one mode::

        D̃(ω) = (S(ω) + S(−ω)) / 2        Re γ̃(ω) = (S(ω) − S(−ω)) / 2ω

    Green's functions are exact without interactions, to about 1e-7 of each peak (1e-5 for a wide
    band). The hierarchical equations of motion (HEOM) also hold with interactions.

    Parameters
    ----------
    model
        A `Model`, such as `donor_acceptor` returns.
    x, omega, t
        Increasing grids, which may be uneven. With several modes, `x` maps their names to grids.
        What is left out follows from a quick survey of the model.
    solver
        ``"negf"``, ``"heom"``, or ``"auto"``. With an interaction and none of the next three
        options, ``"auto"`` takes the cheapest of Hartree-Fock theory and two tiers of HEOM that is
        good to 1%, or else the best that takes under about a minute.
    tolerance, tier, poles
        For HEOM at any cost: the error relative to each peak (by default 1e-2, or 5e-4 without
        interaction), from which the tier and the number of Fermi poles follow unless given.
    transport
        Whether to add the tables from which `steady_state` takes the inelastic terms of the current
        and the populations, and `current_noise` the total noise. They are computed only if used.

    Returns
    -------
    xarray.Dataset
        Lazy over x and every swept parameter: `adiabatic_force`, `friction` and `correlation` in
        time, `friction_spectrum` and `noise_spectrum` with their imaginary parts, `current` and
        `population` with their responses to the velocity, the bare `potential`, and for HEOM the
        `truncation_error`, `hierarchy_tier` and `fermi_poles`. Among the tables of `transport` are
        `electronic_noise`, the current's noise at zero frequency, and `current_force_correlation`.

    Examples
    --------
    >>> import nmefld_xr as nx
    >>> forces = nx.electronic_forces(nx.donor_acceptor(delta=0.1, phi=[0.0, 0.4]))
    >>> forces.friction_spectrum.sel(x=0, omega=0.03).values.round(5)
    array([ 0.00257, -0.00632])
    """
    check_model(model)
    check_choice("solver", solver, ("auto", "negf", "heom"))
    if solver == "negf" and model._interacting:
        raise InputError(
            "solver='negf' is exact only without interactions, and this model's interaction is "
            "not zero. Use solver='heom' or 'auto'."
        )
    hierarchy = _Hierarchy(tolerance, tier, poles, forced=solver == "heom")
    settings = {"tolerance": tolerance, "tier": tier, "poles": poles}
    settings = {name: value for name, value in settings.items() if value is not None}
    if solver == "negf" and settings:
        raise InputError(f"{' and '.join(settings)} can be set for HEOM only, not for 'negf'.")
    if settings:
        from nmefld_xr.electronic.heom import check_settings

        check_settings(tolerance, tier, poles)
    solver = "heom" if hierarchy.forced or model._interacting else "negf"
    unit, modes = model._length_unit, model.modes
    given = _read_positions(model, x)
    omega = None if omega is None else _read_grid(omega, "energy", "omega", unit)
    t = None if t is None else _read_grid(t, "time", "t", unit)
    if len(given) == len(modes):
        _check_size(
            [len(each) for each in given.values()], len(modes), 64 if omega is None else len(omega)
        )

    found = survey(model, given, coarse=solver == "heom")
    if omega is None:
        omega = frequencies(found.resolutions, found.dataset["mode_frequency"].values)
    if t is None:
        t = times(found.resolutions, 1024 if len(modes) == 1 else 128)
    grids = _positions(model, found, given)
    lengths = [each.size for each in grids.values()]
    _check_size(lengths, len(modes), max(len(omega), len(t) // 2))
    positions = mesh(tuple(each.values for each in grids.values()))
    model._check_entries(positions)

    layout = Layout.of(found.dataset)
    axes = {"omega": layout.coordinate("omega", omega), "t": layout.coordinate("t", t)}
    dataset = found.dataset.assign_coords(grids | axes)
    split = {modes[0]: max(1, _CHUNK[solver] // math.prod(lengths[1:]))}
    spectra = [*_STATIONARY, *_SPECTRA[: 3 + (len(modes) > 1)]]

    def lazy(part: str, source: xr.Dataset, inputs: list[str], outputs: Any) -> dict[str, Any]:
        kernel = partial(_compute, part, model)
        return map_points(kernel, source, inputs, outputs, name=f"forces-{part}", split=split)

    variables = lazy("bare", dataset, [], _BARE)
    attrs: dict[str, Any] = {"stage": "forces", "forces_solver": solver}
    planned, plan = dataset, []
    if solver == "negf":
        variables |= lazy("spectra", dataset, ["omega"], spectra)
        variables |= lazy("kernels", dataset, ["t"], _KERNELS)
    else:
        hierarchy.check(model, positions)
        choose = partial(hierarchy.plan, model, not given)
        plans = point_objects(choose, dataset, ["mode_frequency"], name="forces-plan")
        planned = dataset.assign(truncation=(tuple(Layout.of(dataset).sweep), plans))
        plan, outputs = ["truncation"], [*spectra, *_KERNELS, "truncation_error"]
        variables |= lazy("heom", planned, ["omega", "t", "truncation"], outputs)
        if hierarchy.automatic:
            attrs["forces_truncation"] = "auto"
            inputs = ["t", "truncation", *_KERNELS]
            variables |= lazy("transform", planned.assign(variables), inputs, _KERNELS)
        sizes = ["hierarchy_tier", "fermi_poles"]
        variables |= map_points(_hierarchy_size, planned, ["truncation"], sizes, name="forces-size")
        attrs |= {f"forces_{name}": value for name, value in settings.items()}
    for part, names in _TRANSPORT.items() if transport else ():
        # The terms of the motion need the whole grid, for the frequency that the well really has.
        whole = part != "static_tables"
        inputs = [*plan, *counting.INPUTS, "current", "omega", *_SPECTRA[:3]]
        inputs += ["electronic_noise"] * (part == "noise_tables")
        known, inputs = planned.assign(variables), inputs if whole else plan
        kernel, pieces = partial(_transport, part, model), None if whole else split
        variables |= map_points(kernel, known, inputs, names, name=f"forces-{part}", split=pieces)
    return dataset.assign(variables).assign_attrs(attrs)
