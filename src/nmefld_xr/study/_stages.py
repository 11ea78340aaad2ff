"""A study's stages as lazy datasets. Building them checks every setting, and computes nothing."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import nmefld_xr as nx
from nmefld_xr.analysis.reduce import summed
from nmefld_xr.dynamics import default_initial
from nmefld_xr.errors import InputError
from nmefld_xr.io import read_text
from nmefld_xr.io.forces.parsing import parse_table, split_heading
from nmefld_xr.models import Model, model_from_table, potential_from_table
from nmefld_xr.schema import COUNTING, INELASTIC, SCALES, FloatArray, Layout
from nmefld_xr.study.file import Initial, Study, grid

_KINDS = {"x": "length", "omega": "energy", "t": "time"}


def _columns(path: Path, modes: Sequence[str]) -> list[tuple[str, str | None, FloatArray]]:
    table = parse_table(str(path), read_text(path), names=modes)
    pairs = zip(table.headings, table.values.T, strict=True)
    return [(*split_heading(heading), values) for heading, values in pairs]


def _initial(table: Initial) -> Any:
    given = table.given()
    if given.keys() <= {"position", "momentum"}:
        return given
    if "momentum" in given or not {"position", "energy"} <= given.keys():
        raise InputError(
            "dynamics.initial needs a position and a momentum, or for a beam a position and an "
            "energy."
        )
    return nx.Beam(**given)


class Stages:
    """The stages of `study`, whose files are relative to `folder`."""

    def __init__(self, study: Study, folder: Path) -> None:
        self.study, self._folder = study, folder
        table = study.model
        self.model = None if table is None else model_from_table(table, folder, _columns)
        unit = "angstrom" if self.model is None else self.model._length_unit
        self._options = study.forces.given()
        for name in _KINDS.keys() & self._options.keys():
            self._options[name] = grid(self._options[name], _KINDS[name], f"forces.{name}", unit)

    def keep(self, options: Mapping[str, Any]) -> None:
        """Take the forces' `options` that a store has recorded, unless the study has its own."""
        if self.model is not None and self.model._interacting and options.keys() - self._options:
            self._options |= options
            vars(self).pop("default_forces", None)

    def _source(self, value: Any) -> Any:
        """A file or folder beside the study, a standard potential, or numbers."""
        if isinstance(value, list):
            return [self._source(each) for each in value]
        if isinstance(value, dict):
            return potential_from_table(value, "forces.potential")
        return self._folder / Path(value).expanduser() if isinstance(value, str) else value

    def _model_forces(self, model: Model, options: Mapping[str, Any]) -> xr.Dataset:
        forces = nx.electronic_forces(model, **options)
        # The current's noise needs samples, and its tables are much of the cost of the forces.
        noise = (*COUNTING, *(name for name in INELASTIC if "noise" in name))
        unused = () if self.study.dynamics.keeps_samples else noise
        return forces.drop_vars([name for name in unused if name in forces.data_vars])

    @cached_property
    def default_forces(self) -> xr.Dataset:
        """The forces on the grids that the study gives, and on the default ones otherwise."""
        options = dict(self._options)
        if self.model is not None:
            return self._model_forces(self.model, options)
        for name in {"friction", "potential", "noise"} & options.keys():
            word = name == "noise" and str(options[name]).lower() in ("quantum", "classical")
            options[name] = options[name].lower() if word else self._source(options[name])
        return nx.read_forces(**options)

    @property
    def free_grids(self) -> list[str]:
        """The dimensions whose grids the study leaves to the program."""
        if self.model is None:
            return []
        x = self._options.get("x", {})
        given = {*self._options.keys() - {"x"}, *(x if isinstance(x, Mapping) else ["x"])}
        return [dim for dim in (*self.model.modes, "omega", "t") if dim not in given]

    def forces(self, grids: Mapping[str, FloatArray]) -> xr.Dataset:
        """The forces with `grids` in place of default ones."""
        default = self.default_forces
        if self.model is None or all(np.array_equal(grids[dim], default[dim]) for dim in grids):
            return default
        axes: dict[str, Any] = {
            dim: default[dim].values for dim in (*self.model.modes, "omega", "t")
        } | dict(grids)
        axes["x"] = {mode: axes.pop(mode) for mode in self.model.modes}
        options: dict[str, Any] = self._options | axes
        forces = self._model_forces(self.model, options)
        # The scales must not change with the grid, since stored sweep points have them too.
        return forces.assign({name: default[name].variable for name in SCALES})

    def embedding(self, method: str, forces: xr.Dataset) -> xr.Dataset:
        if method == "markovian":
            return nx.markovian(forces, **self.study.markovian.given())
        if method == "path" and self.model is not None:
            return nx.path_memory(self.model, forces=forces, **self.study.path.given())
        return nx.decompose(forces, **self.study.decomposition.given())

    @cached_property
    def _dynamics(self) -> dict[str, Any]:
        """The keywords of `propagate` that the study gives."""
        dynamics, own = self.study.dynamics, ("methods", "target_error", "samples")
        options = {name: value for name, value in dynamics.given().items() if name not in own}
        if isinstance(dynamics.initial, Initial):
            options["initial"] = _initial(dynamics.initial)
        if dynamics.chunks is not None:
            options["chunks"] = dynamics.chunks.given()
        return options

    @property
    def trajectories(self) -> int:
        """Their number at each point. With a target, it is enough for any probability."""
        dynamics = self.study.dynamics
        if dynamics.target_error is None or "outcomes" not in self.statistics:
            return dynamics.trajectories
        if "trajectories" in self._dynamics:
            raise InputError("With a beam or a stop, target_error stands in place of trajectories.")
        return 16 * math.ceil(0.25 / dynamics.target_error**2 / 16)

    def _options_with(self, chosen: Mapping[str, Any]) -> dict[str, Any]:
        # It is decided here, since an extension gives `propagate` the duration that was kept.
        given = self.study.dynamics
        initial = default_initial(given.duration, given.interval, given.stop, given.record_force)
        defaults = {"trajectories": self.trajectories, "initial": initial}
        return {**defaults, **chosen, **self._dynamics}

    def ensemble(self, embedding: xr.Dataset, chosen: Mapping[str, Any]) -> xr.Dataset:
        """The ensemble as it is stored, with `chosen` values for what the study leaves out."""
        options = self._options_with(chosen)
        span = options.pop("span", None)
        ensemble = nx.propagate(embedding, **options)
        return ensemble if self.study.dynamics.keeps_samples else summed(ensemble, span)

    def one_trajectory(self, embedding: xr.Dataset, chosen: Mapping[str, Any]) -> xr.Dataset:
        """An ensemble with the study's times and sweep, whose graph is small."""
        options = self._options_with(chosen)
        options["trajectories"] = 1
        options.pop("span", None)
        if isinstance(options["initial"], dict):  # it may list a state for each trajectory
            options["initial"] = {"position": embedding["equilibrium_position"], "momentum": 0.0}
        return nx.propagate(embedding, **options)

    @property
    def propagates(self) -> bool:
        """Whether there are ensembles. Beside [rates], naming the methods does not ask for any."""
        return self.study.rates is None or bool(self.study.dynamics.model_fields_set - {"methods"})

    def rates(self, embedding: xr.Dataset, t: FloatArray | None = None) -> xr.Dataset:
        """The study's rates, on the times `t` that a store has chosen before."""
        assert self.study.rates is not None
        rates = nx.reactive_flux(embedding, **self.study.rates.given())
        return rates if t is None else rates.reindex(t=t, method="ffill")

    @property
    def summaries(self) -> list[str]:
        """The groups that hold the results of all methods."""
        return [*self.statistics, *["rates"] * (self.study.rates is not None)]

    @property
    def statistics(self) -> dict[str, Callable[[xr.Dataset], xr.Dataset]]:
        """The groups that sum up the ensembles. A beam has no steady state."""
        if not self.propagates:
            return {}
        if isinstance(self._dynamics.get("initial"), nx.Beam):
            return {"outcomes": nx.outcomes}
        stops = {"outcomes": nx.outcomes} if "stop" in self._dynamics else {}
        return stops | {"steady_state": nx.steady_state}

    @cached_property
    def quantum(self) -> xr.Dataset | None:
        """The fully quantum steady state, if the study asks for it."""
        if self.model is None or self.study.quantum is None:
            return None
        result = nx.quantum_steady_state(self.model, **self.study.quantum.given())
        # A study has no noise to compare it with, and it would double the time.
        return result.drop_vars([n for n in result if str(n).startswith(("total_noise", "fano"))])

    @property
    def widenable(self) -> list[str]:
        """The modes whose range is the program's to choose."""
        if self.model is None:
            return []
        boundaries = Layout.of(self.default_forces).boundaries(self.default_forces)
        modes = zip(self.model.modes, boundaries, self.model._limits, strict=True)
        return [
            m for m, ends, fixed in modes if m in self.free_grids and ends == "closed" and not fixed
        ]
