"""The argument `initial` of `propagate`: checked, and laid out beside the embedding."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from nmefld_xr.dynamics.start._beam import Beam
from nmefld_xr.dynamics.start._bounds import Bounds
from nmefld_xr.dynamics.start._initial import DISTRIBUTIONS, Incoming, InTheWell, Sampler, given
from nmefld_xr.dynamics.start._preparation import STEADY, Preparation, settled
from nmefld_xr.errors import InputError, check_choice, check_count
from nmefld_xr.schema import Layout
from nmefld_xr.units import to_internal

_SCALES = ("mode_mass", "mode_frequency", "equilibrium_position", "thermal_energy")


@dataclass(frozen=True)
class Start:
    """A sampler, the dataset that it reads, and a description for the ensemble's attributes."""

    sampler: Sampler
    dataset: xr.Dataset
    description: str
    #: For a beam, the shortest time to cross one cell and the longest to cross the grid.
    flight: tuple[float, float] | None = None
    #: The variables to integrate in place of the embedding's, and those that the ensemble gains.
    changes: Mapping[str, xr.Variable] = field(default_factory=dict)
    record: Mapping[str, xr.Variable] = field(default_factory=dict)


def _distribution(name: str, dataset: xr.Dataset, bounds: Bounds) -> Start:
    advice = "Give a position and a momentum, or a Beam."
    if not (dataset["mode_frequency"] > 0).all():
        raise InputError(
            f"initial={name!r} needs a well, and a mode's potential has none. {advice}"
        )
    if name.startswith("thermal") and not (dataset["thermal_energy"] >= 0).all():
        raise InputError(
            f"initial={name!r} needs a temperature, and the forces have none. {advice}"
        )
    modes = Layout.of(dataset).modes
    rest = dataset["equilibrium_position"].transpose(..., "mode", missing_dims="ignore").values
    for mode, x, (low, high) in zip(
        modes, rest.reshape(-1, len(modes)).T, bounds.ends, strict=True
    ):
        if np.any((x <= low) | (x >= high)):
            raise InputError(
                f"initial={name!r} starts in the well, which is not inside the grid of {mode} from "
                f"{low:g} to {high:g}. Widen the grid, or give the forces boundary='mirror' or "
                "'periodic' if the path goes on beyond its ends."
            )
    gridded = "potential" in dataset.data_vars
    sampler = InTheWell("wigner" if name in STEADY else name, bounds.boundaries if gridded else ())
    return Start(sampler, dataset, "wigner" if name == "auto" else name)


def _labelled(value: Any, name: str, kind: str, layout: Layout) -> xr.DataArray:
    """The values, with the dimension ``mode`` and any of ``trajectory`` and the sweep's."""
    modes = list(layout.modes)
    if isinstance(value, Mapping):
        if sorted(value) != sorted(modes):
            raise InputError(f"{name} names the modes {list(value)}, and there are {modes}.")
        alone = Layout(("x",), layout.sweep, layout.parameters, layout.length_unit)
        each = xr.broadcast(
            *(_labelled(value[m], name, kind, alone).squeeze("mode", drop=True) for m in modes)
        )
        return xr.concat(each, "mode").assign_coords(mode=modes)
    value = to_internal(value, kind, name=name, length_unit=layout.length_unit)
    if not isinstance(value, xr.DataArray):
        dims = ("trajectory", "mode") if len(modes) > 1 else ("trajectory",)
        if np.ndim(value) > len(dims):
            raise InputError(f"{name} must have at most the axes {dims}.")
        value = xr.DataArray(value, dims=dims[len(dims) - np.ndim(value) :])
    if "mode" not in value.dims:
        value = value.drop_vars("mode", errors="ignore").expand_dims(mode=modes)
    found = list(value["mode"].values) if "mode" in value.coords else modes
    if value.sizes["mode"] != len(modes) or sorted(found) != sorted(modes):
        raise InputError(f"{name} needs one value for each of the modes {modes}.")
    return value.assign_coords(mode=found).sel(mode=modes)


def _given(initial: Mapping[str, Any], dataset: xr.Dataset, count: int, bounds: Bounds) -> Start:
    layout, kinds = Layout.of(dataset), {"position": "length", "momentum": "momentum"}
    for key in initial:
        check_choice("key of initial", key, kinds)
    description: dict[str, Any] = {}
    for key, kind in kinds.items():
        name = f"the initial {key}"
        if key not in initial:
            raise InputError(f"initial needs a position and a momentum, and lacks the {key}.")
        value = _labelled(initial[key], name, kind, layout).reset_coords(drop=True).compute()
        sizes = {"trajectory": count, "mode": len(layout.modes), **layout.sweep}
        for dim, size in value.sizes.items():
            if sizes.get(str(dim)) != size:
                expected = f"must have {sizes[str(dim)]}" if dim in sizes else "the run has none"
                raise InputError(f"{name} has {size} values along {dim!r}, and {expected}.")
            if dim in layout.sweep and dim in value.coords:
                if set(value[dim].values) != set(dataset[dim].values):
                    raise InputError(f"{name} has other values of {dim} than the embedding.")
                value = value.sel({dim: dataset[dim].values})
        if not np.isfinite(value).all():
            raise InputError(f"{name} must be finite.")
        values = np.ascontiguousarray(value.transpose(..., "mode").values)
        if key == "position":
            bounds.check_start(layout.modes, values, name)
        digest = hashlib.sha256(values.tobytes()).hexdigest()[:16]
        description[key] = values.tolist() if values.ndim == 1 else f"sha256:{digest}"
        variable = value.variable.set_dims({"trajectory": count, **value.sizes})
        single = len(layout.modes) == 1
        dataset = dataset.assign(
            {f"initial_{key}": variable.squeeze("mode") if single else variable}
        )
    return Start(given, dataset, json.dumps(description))


def _parameter(name: str, values: Any, attrs: dict[str, str]) -> xr.Variable:
    values = np.asarray(values)
    if values.ndim > 1 or values.size == 0 or len(np.unique(values)) < values.size:
        raise InputError(f"{name} must be one value, or a list of different values.")
    return xr.Variable((name,) * values.ndim, values, attrs)


def _beam(beam: Beam, dataset: xr.Dataset, bounds: Bounds) -> Start:
    layout = Layout.of(dataset)
    modes = layout.modes
    candidates = [m for m, b in zip(modes, bounds.boundaries, strict=True) if b == "open"] or modes
    if beam.mode is None and len(candidates) > 1:
        raise InputError(f"The Beam must name its mode, one of {list(modes)}.")
    mode = check_choice("mode of the Beam", beam.mode or candidates[0], modes)
    index, name = modes.index(mode), "the Beam's position"
    position = to_internal(beam.position, "length", name=name, length_unit=layout.length_unit)
    if np.ndim(position) or not np.isfinite(position):
        raise InputError(f"{name} must be one finite number.")
    bounds.check_start(
        modes, np.where(np.arange(len(modes)) == index, position, np.nan)[None], name
    )
    if beam.direction not in (-1, 1):
        raise InputError(f"The Beam's direction must be -1 or 1, not {beam.direction!r}.")
    energy = to_internal(beam.energy, "energy", name="the Beam's energy")
    if not np.all(np.isfinite(energy) & (np.asarray(energy) > 0)):
        raise InputError(f"The Beam's energy must be positive, not {beam.energy!r}.")
    attrs = {"units": "eV", "long_name": "incident energy"}
    dataset = dataset.assign_coords(beam_energy=_parameter("beam_energy", energy, attrs))
    levels = [check_count("The Beam's level", n, 0) for n in np.ravel(beam.level).tolist()]
    if len(modes) > 1:
        attrs = {"units": "1", "long_name": "initial vibrational level"}
        level = _parameter("beam_level", np.reshape(levels, np.shape(beam.level)), attrs)
        dataset = dataset.assign_coords(beam_level=level)
    elif any(levels):
        raise InputError("A Beam's level needs a second mode, which vibrates.")

    mass = dataset["mode_mass"].sel(mode=mode) if len(modes) > 1 else dataset["mode_mass"]
    speed = np.sqrt((2 * dataset["beam_energy"] / mass).values)
    flight = None
    if mode in dataset.dims:
        grid = dataset[mode].values
        flight = np.median(np.diff(grid)) / speed.max(), np.ptp(grid) / speed.min()
    description = {"beam": mode, "position": position, "direction": int(beam.direction)}
    sampler = Incoming(index, position, int(beam.direction))
    return Start(sampler, dataset, json.dumps(description), flight)


def plan_start(initial: Any, embedding: xr.Dataset, trajectories: int, bounds: Bounds) -> Start:
    """Check `initial`. The dataset has all the embedding's parameters, and those of a beam."""
    layout = Layout.of(embedding)
    names = {*layout.parameters, *layout.modes, "mode"} & set(map(str, embedding.coords))
    coordinates = {name: embedding[name].variable for name in embedding.coords if name in names}
    dataset = embedding[list(_SCALES)].assign_coords(coordinates).compute()
    gridded = "adiabatic_force" in embedding.data_vars
    stopped = bool(np.isfinite(bounds.stops).any())
    if isinstance(initial, Beam):
        start, purpose = _beam(initial, dataset, bounds), "passage"
    elif isinstance(initial, Mapping):
        start, purpose = _given(initial, dataset, trajectories, bounds), "given"
    else:
        purpose = check_choice("initial", initial, (*DISTRIBUTIONS, *STEADY))
        if initial == "stationary" and (stopped or not gridded):
            raise InputError("initial='stationary' needs an embedding on a grid, and no stop.")
        if gridded:
            dataset = dataset.assign(potential=embedding["potential"].variable)
        start = _distribution(initial, dataset, bounds)
    if not gridded:
        return start
    purpose = "passage" if stopped else purpose
    preparation = Preparation.of(embedding, purpose)
    start = replace(start, changes=preparation.changes, record=preparation.record)
    if purpose not in STEADY:
        return start
    planned = start.dataset.assign(plan=preparation.plan)
    return replace(start, sampler=partial(settled, start.sampler), dataset=planned)
