"""The tables and keys of a study file. The stage that takes a value checks its range and unit."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, ClassVar, TypeVar

import numpy as np
import pydantic
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from nmefld_xr.errors import InputError, suggestion
from nmefld_xr.io import read_text
from nmefld_xr.study.file._ranges import with_ranges
from nmefld_xr.study.file._toml import parse
from nmefld_xr.units import to_internal

METHODS = ("markovian", "non-markovian", "path")

_SIZE_LIMIT = 10**7
_SYMBOLS = {"ω": "omega"}


def _plain(word: object) -> str:
    word = re.sub(r"[\s_-]", "", unicodedata.normalize("NFKC", str(word)).casefold())
    return _SYMBOLS.get(word, word)


def _spelled(word: Any, known: Iterable[str]) -> Any:
    """The `known` word that `word` spells in any letter case, or else `word` itself."""
    return next((each for each in known if _plain(each) == _plain(word)), word)


def _lower(word: Any) -> Any:
    if isinstance(word, dict):
        return {key: _lower(value) for key, value in word.items()}
    return re.sub(r"[\s_]", "-", word.strip().lower()) if isinstance(word, str) else word


def _whole(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("it must be a whole number")
    return value


def _methods(value: Any) -> Any:
    if not isinstance(value, str | list):
        return value
    methods = [_spelled(each, METHODS) for each in (value if isinstance(value, list) else [value])]
    for method in methods:
        if method not in METHODS:
            raise ValueError(f"there is no method {method!r}. {suggestion(method, METHODS)}")
        if methods.count(method) > 1:
            raise ValueError(f"{method!r} is listed twice")
    return methods


Word = Annotated[str, AfterValidator(_lower)]
Count = Annotated[int, BeforeValidator(_whole)]


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    #: What messages call the table.
    title: ClassVar[str]
    #: The keys in whose values a range may stand for a list.
    swept: ClassVar[tuple[str, ...]] = ()

    @model_validator(mode="before")
    @classmethod
    def _respell(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            raise InputError(f"{cls.title} must be a table, not {table!r}.")
        values: dict[str, Any] = {}
        for key, value in table.items():
            name = _spelled(key, cls.model_fields)
            if name not in cls.model_fields:
                raise InputError(f"Unknown key {key!r} in {cls.title}. {cls._advice(key)}")
            if name in values:
                raise InputError(f"{cls.title} gives {name} twice.")
            where = f"{cls.title.strip('[]')}.{name}".removeprefix("the study.")
            values[name] = with_ranges(value, where) if name in cls.swept else value
        return values

    @classmethod
    def _advice(cls, key: str) -> str:
        tables = (Dynamics, Decomposition, Forces, PathMemory, Markovian, Quantum, Rates)
        homes = [
            each.title for each in tables if _spelled(key, each.model_fields) in each.model_fields
        ]
        return (
            f"It belongs in {' or '.join(homes)}." if homes else suggestion(key, cls.model_fields)
        )

    def given(self) -> dict[str, Any]:
        """The keys that the file sets, as the keywords of a stage."""
        return {name: getattr(self, name) for name in self.model_fields_set}


_T = TypeVar("_T", bound=_Table)


class Grid(_Table):
    """Evenly spaced points, both ends included."""

    title = "a grid"
    start: Any
    stop: Any
    points: Annotated[Count, Field(ge=2, le=10**6)]


def grid(value: Any, kind: str, name: str, length_unit: str) -> Any:
    """A list as it is, and ``{start, stop, points}`` spelled out, also for each of some modes."""
    if not isinstance(value, Mapping):
        return value
    if all(isinstance(each, Mapping | list) for each in value.values()):
        return {mode: grid(each, kind, name, length_unit) for mode, each in value.items()}
    even = _validate(Grid, value, name)
    ends = to_internal([even.start, even.stop], kind, name=name, length_unit=length_unit)
    return np.linspace(ends[0], ends[1], even.points)


class Forces(_Table):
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


class Decomposition(_Table):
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


class Markovian(_Table):
    """The keywords of `markovian`."""

    title = "[markovian]"
    omega: Any = 0.0


class PathMemory(_Table):
    """The keywords of `path_memory`."""

    title = "[path]"
    tolerance: float | None = None
    states: Count | None = None
    noise: Word | None = None
    noise_poles: Count | None = None


class Quantum(_Table):
    """The keywords of `quantum_steady_state`, which runs if the table is there."""

    title = "[quantum]"
    tolerance: float | None = None
    basis: Count | None = None
    tier: Count | None = None
    poles: Count | None = None


class Rates(_Table):
    """The keywords of `reactive_flux`, which runs for each method if the table is there."""

    title = "[rates]"
    swept = ("dividing_surface",)
    dividing_surface: Any
    beads: Count | Word = 1
    trajectories: Count = 10_000
    seed: Count = 0
    duration: Any = None
    dt: Any = None


class Initial(_Table):
    """A point of phase space, or with an energy the arguments of a `Beam`."""

    title = "dynamics.initial"
    swept = ("position", "momentum", "energy")
    position: Any = None
    momentum: Any = None
    energy: Any = None
    mode: str | None = None
    direction: Count | None = None
    level: Count | None = None


class Stop(_Table):
    title = "dynamics.stop"
    below: Any = None
    above: Any = None


class Chunks(_Table):
    title = "dynamics.chunks"
    trajectory: Count | None = None
    t: Count | None = None


def _initial(value: Any) -> Any:
    return _lower(value) if isinstance(value, str) else _validate(Initial, value, Initial.title)


def _stop(value: Any) -> Any:
    """``{below, above}`` as the pair that `propagate` takes, also for each of some modes."""
    if not isinstance(value, dict):
        return value
    if value and all(isinstance(each, dict | list) for each in value.values()):
        return {mode: _stop(each) for mode, each in value.items()}
    stop = _validate(Stop, value, Stop.title)
    return stop.below, stop.above


class Dynamics(_Table):
    """The methods, the keywords of `propagate`, and how much is run and kept."""

    title = "[dynamics]"
    methods: Annotated[list[str], BeforeValidator(_methods), Field(min_length=1)] = [
        "non-markovian"
    ]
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


class Study(_Table):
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


def _validate(kind: type[_T], table: Any, *where: str) -> _T:
    try:
        return kind.model_validate(table)
    except pydantic.ValidationError as failure:
        error = failure.errors()[0]
        cause = error.get("ctx", {}).get("error")
        if isinstance(cause, InputError):
            raise cause from None
        name = ".".join([*where, *map(str, error["loc"][:2])])
        if error["type"] == "missing":
            raise InputError(f"{name} is missing.") from None
        reason = str(cause or error["msg"].replace("Input", "it"))
        ending = "" if reason.endswith((".", "?")) else "."
        raise InputError(f"{name} is {error['input']!r}, but {reason}{ending}") from None


def read_study(path: Path) -> tuple[Study, str]:
    """The study in a file, and the file's text."""
    text = read_text(path, limit=_SIZE_LIMIT)
    try:
        return _validate(Study, parse(text)), text
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
