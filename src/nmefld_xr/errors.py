"""The package's errors and warnings, and the argument checks that every stage shares."""

import difflib
import numbers
import sys
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any


class InputError(ValueError):
    """An argument or a file cannot be used. The message names the cause."""


class StoreError(OSError):
    """A store cannot be read or written as asked. The message names the cause."""


class ConvergenceWarning(UserWarning):
    """A result misses its tolerance, still drifts, or lost trajectories."""


def warn(message: str) -> None:
    """Issue a `ConvergenceWarning` where the user sees it, even from a cluster's worker."""
    distributed = sys.modules.get("distributed")
    emit = warnings.warn if distributed is None else distributed.warn
    emit(message, ConvergenceWarning, stacklevel=2)


def caution(message: str) -> None:
    """Warn of input that may not mean what was intended, at the user's own line."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("nmefld_xr."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def suggestion(word: object, known: Iterable[str]) -> str:
    """A sentence that offers the nearest of the `known` words, or else lists them."""
    options = {option.lower(): option for option in known}
    nearest = difflib.get_close_matches(str(word).lower(), options, n=1)
    if nearest:
        return f"Did you mean {options[nearest[0]]!r}?"
    return f"Choose from {', '.join(map(repr, options.values()))}."


def check_choice(name: str, value: object, known: Iterable[str]) -> str:
    """Return `value` if it is one of the `known` words."""
    options = list(known)
    if not isinstance(value, str) or value not in options:
        raise InputError(f"Unknown {name} {value!r}. {suggestion(value, options)}")
    return value


def check_count(name: str, value: Any, minimum: int = 1) -> int:
    """Return `value` as an int if it is a whole number of at least `minimum`."""
    number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if number and float(value).is_integer() and value >= minimum:
        return int(value)
    raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")


def per_mode(value: Any, modes: Sequence[str], name: str) -> dict[str, Any]:
    """An argument that is given once for all modes, or as a mapping over some of them."""
    if not isinstance(value, Mapping):
        return {} if value is None else dict.fromkeys(modes, value)
    for mode in value.keys() - set(modes):
        raise InputError(f"{name} names the mode {mode!r}. {suggestion(mode, modes)}")
    return dict(value)


def check_memory(needed: float, what: str, advice: str) -> None:
    """Refuse work that needs more bytes than this machine has."""
    from distributed.system import MEMORY_LIMIT  # honours the cgroup of a batch job

    if needed > 0.8 * MEMORY_LIMIT:
        raise InputError(
            f"{what} needs about {needed / 1e9:.3g} GB, and this machine has "
            f"{MEMORY_LIMIT / 1e9:.3g} GB. {advice}"
        )
