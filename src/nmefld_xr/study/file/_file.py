"""The tables and keys of a study file. The stage that takes a value checks its range and unit."""

import re
from pathlib import Path
from typing import Annotated, Any, ClassVar

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from nmefld_xr.errors import InputError, suggestion
from nmefld_xr.io import read_text
from nmefld_xr.study.file._ranges import with_sweeps
from nmefld_xr.study.file._table import Count, Table, spelled
from nmefld_xr.study.file._toml import parse

METHODS = ("markovian", "non-markovian", "path")

_SIZE_LIMIT = 10**7


def _lower(word: Any) -> Any:
    if isinstance(word, dict):
        return {key: _lower(value) for key, value in word.items()}
    return re.sub(r"[\s_]", "-", word.strip().lower()) if isinstance(word, str) else word


def _methods(value: Any) -> Any:
    if not isinstance(value, str | list):
        return value
    methods = [spelled(each, METHODS) for each in (value if isinstance(value, list) else [value])]
    for method in methods:
        if method not in METHODS:
            raise ValueError(f"there is no method {method!r}. {suggestion(method, METHODS)}")
        if methods.count(method) > 1:
            raise ValueError(f"{method!r} is listed twice")
    return methods


Word = Annotated[str, AfterValidator(_lower)]


class _Section(Table):
    """A table that holds the keywords of a stage."""

    #: The keys in whose values a range may stand for a list.
    swept: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def _expanded(cls, name: str, value: Any) -> Any:
        where = f"{cls.title.strip('[]')}.{name}".removeprefix("the study.")
        return with_sweeps(value, where) if name in cls.swept else value

    @classmethod
    def _advice(cls, key: str) -> str:
        tables = (Dynamics, Decomposition, Forces, PathMemory, Markovian, Quantum, Rates)
        homes = [t.title for t in tables if spelled(key, t.model_fields) in t.model_fields]
        return f"It belongs in {' or '.join(homes)}." if homes else super()._advice(key)


class Forces(_Section):
    """The keywords of `electronic_forces`, or without a model those of `read_forces`."""

    title = "[forces]"
    swept = ("mass", "temperature")
    x: Any = None
    omega: Any = None
    t: Any = None
    solver: Word = "auto"
    transport: bool = True
    tolerance: float | None = None
    tier: Count | None = None
    poles: Count | None = None
    friction: str | float | list[Any] | None = None
    potential: str | dict[str, Any] | list[Any] | None = None
    noise: str | float | list[Any] | None = None
    mass: Any = None
    temperature: Any = None
    boundary: Annotated[Any, AfterValidator(_lower)] = None
    units: dict[str, str] | None = None
    columns: dict[str, str | list[str]] | list[str] | None = None
    components: str | list[str] | None = None


_GRIDS = {"x", "omega", "t"}
_SOLVER = {"solver", "transport", "tolerance", "tier", "poles"}


class Decomposition(_Section):
    """The keywords of `decompose`."""

    title = "[decomposition]"
    tolerance: float | None = None
    friction_poles: Count | None = None
    noise_poles: Count | None = None
    noise: Word | None = None
    friction_rates: Word | None = None
    band: Any = None
    smoothing: Any = None
    window: Any = None


class Markovian(_Section):
    """The keywords of `markovian`."""

    title = "[markovian]"
    omega: Any = 0.0


class PathMemory(_Section):
    """The keywords of `path_memory`."""

    title = "[path]"
    tolerance: float | None = None
    states: Count | None = None
    noise: Word | None = None
    noise_poles: Count | None = None


class Quantum(_Section):
    """The keywords of `quantum_steady_state`, which runs if the table is there."""

    title = "[quantum]"
    tolerance: float | None = None
    basis: Count | None = None
    tier: Count | None = None
    poles: Count | None = None


class Rates(_Section):
    """The keywords of `reactive_flux`, which runs for each method if the table is there."""

    title = "[rates]"
    swept = ("dividing_surface",)
    dividing_surface: Any
    beads: Count | Word = 1
    trajectories: Count = 10_000
    seed: Count = 0
    duration: Any = None
    dt: Any = None


class Initial(_Section):
    """A point of phase space, or with an energy the arguments of a `Beam`."""

    title = "dynamics.initial"
    swept = ("position", "momentum", "energy")
    position: Any = None
    momentum: Any = None
    energy: Any = None
    mode: str | None = None
    direction: Count | None = None
    level: Count | None = None


class Stop(_Section):
    title = "dynamics.stop"
    below: Any = None
    above: Any = None


class Chunks(_Section):
    title = "dynamics.chunks"
    trajectory: Count | None = None
    t: Count | None = None


def _initial(value: Any) -> Any:
    return _lower(value) if isinstance(value, str) else Initial.read(value, Initial.title)


def _stop(value: Any) -> Any:
    """``{below, above}`` as the pair that `propagate` takes, also for each of some modes."""
    if not isinstance(value, dict):
        return value
    if value and all(isinstance(each, dict | list) for each in value.values()):
        return {mode: _stop(each) for mode, each in value.items()}
    stop = Stop.read(value, Stop.title)
    return stop.below, stop.above


class Dynamics(_Section):
    """The methods, the keywords of `propagate`, and how much is run and kept."""

    title = "[dynamics]"
    methods: Annotated[list[str], BeforeValidator(_methods)] = Field(
        default=["non-markovian"], min_length=1
    )
    trajectories: Annotated[Count, Field(ge=1)] = 500
    seed: Count = 0
    duration: Any = None
    dt: Any = None
    interval: Any = None
    initial: Annotated[Any, AfterValidator(_initial)] = None
    stop: Annotated[Any, AfterValidator(_stop)] = None
    record_force: bool = False
    precision: Word = "single"
    chunks: Chunks | None = None
    beads: Count | Word = 1
    common_noise: str | None = None
    target_error: Annotated[float, Field(ge=1e-4, lt=1)] | None = None
    samples: bool | None = None

    @property
    def keeps_samples(self) -> bool:
        """By default yes, unless the study asks only for an error bar."""
        return self.target_error is None if self.samples is None else self.samples

    @model_validator(mode="after")
    def _one_size(self) -> "Dynamics":
        if self.target_error and {"trajectories", "duration"} <= self.model_fields_set:
            raise InputError(
                "dynamics.target_error stands in place of a size. Leave out trajectories, "
                "duration or both."
            )
        if self.record_force and not self.keeps_samples:
            raise InputError("dynamics.record_force needs samples = true.")
        return self


class Study(_Section):
    title = "the study"
    swept = ("model",)
    model: dict[str, Any] | None = None
    forces: Forces = Forces()
    decomposition: Decomposition = Decomposition()
    markovian: Markovian = Markovian()
    path: PathMemory = PathMemory()
    dynamics: Dynamics = Dynamics()
    quantum: Quantum | None = None
    rates: Rates | None = None

    @model_validator(mode="after")
    def _one_source(self) -> "Study":
        given = self.forces.model_fields_set
        if self.model is not None:
            if files := sorted(given - _GRIDS - _SOLVER):
                raise InputError(f"forces.{files[0]} is for files, and cannot go with a [model].")
        elif self.forces.friction is None:
            raise InputError("A study needs a [model] table, or [forces] with a friction file.")
        elif solver := sorted(given & _SOLVER):
            raise InputError(f"forces.{solver[0]} needs a [model]. It does not apply to files.")
        elif "path" in self.dynamics.methods:
            raise InputError("The method 'path' needs a [model]: files do not hold its equations.")
        elif self.quantum is not None:
            raise InputError("[quantum] needs a [model]: files do not hold its equations.")
        return self


def read_study(path: Path) -> tuple[Study, str]:
    """The study in a file, and the file's text."""
    text = read_text(path, limit=_SIZE_LIMIT)
    try:
        return Study.read(parse(text)), text
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
