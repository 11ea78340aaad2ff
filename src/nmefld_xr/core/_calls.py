"""The call that made a dataset, so that `save` can repeat it with the defaults of an older store.

No stage reads this, and no result depends on it.
"""

import functools
import inspect
import warnings
import weakref
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ParamSpec

import xarray as xr
from dask.base import tokenize

_P = ParamSpec("_P")


@dataclass(frozen=True)
class Call:
    stage: Callable[..., xr.Dataset]
    arguments: Mapping[str, Any]
    #: The keywords whose defaults the stage chooses, and a store records.
    chosen: tuple[str, ...]

    @staticmethod
    def of(dataset: object) -> "Call | None":
        """The call that returned this very object, unless it or its input has been edited."""
        if (call := _CALLS.get(id(dataset))) is None:
            return None
        with warnings.catch_warnings():  # they have been given once
            warnings.simplefilter("ignore")
            same = tokenize(call.result()) == tokenize(dataset)
        return call if same else None

    @property
    def from_model(self) -> bool:
        """Whether it follows from a model through unedited stages alone."""
        inputs = (each for each in self.arguments.values() if isinstance(each, xr.Dataset))
        return all(call is not None and call.from_model for call in map(Call.of, inputs))

    def result(self, **changes: Any) -> xr.Dataset:
        return self.stage(**{**self.arguments, **changes})

    def with_defaults(self, choices: Mapping[str, Any]) -> "Call":
        """The call with `choices` for what it and the earlier ones have left out."""
        arguments = {
            name: call.with_defaults(choices).result() if (call := Call.of(value)) else value
            for name, value in self.arguments.items()
        }
        chosen = self.chosen if arguments.get("forces") is None else ()  # they have made the choice
        omitted = (name for name in chosen if arguments.get(name) is None)
        return replace(self, arguments=arguments | {n: choices[n] for n in omitted if n in choices})


_CALLS: dict[int, Call] = {}


def repeatable(*chosen: str) -> Callable[[Callable[_P, xr.Dataset]], Callable[_P, xr.Dataset]]:
    """Note each call of a stage for as long as its result lives."""

    def decorate(stage: Callable[_P, xr.Dataset]) -> Callable[_P, xr.Dataset]:
        signature = inspect.signature(stage)

        @functools.wraps(stage)
        def noted(*args: _P.args, **kwargs: _P.kwargs) -> xr.Dataset:
            result = stage(*args, **kwargs)
            _CALLS[id(result)] = Call(stage, signature.bind(*args, **kwargs).arguments, chosen)
            weakref.finalize(result, _CALLS.pop, id(result), None)
            return result

        return noted

    return decorate
