"""Compilation with numba, as every kernel of the package wants it."""

import contextlib
import warnings
from collections.abc import Callable
from typing import Any


class _ForgivingCache:
    """numba's cache on disk, whose faults cost a compilation and not the run."""

    def __init__(self, cache: Any) -> None:
        self._cache = cache

    def __getattr__(self, name: str) -> Any:
        return getattr(self._cache, name)

    def _warn(self, fault: str, error: Exception) -> None:
        warnings.warn(
            f"The cache of compiled code in {self._cache.cache_path} {fault} ({error!r:.100}). "
            "The run goes on, with the same results. NUMBA_CACHE_DIR names another folder.",
            stacklevel=2,
        )

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return self._cache.load_overload(*arguments)
        except Exception as error:  # unpickling what is damaged can raise anything
            self._warn("is damaged", error)
            with contextlib.suppress(OSError):
                self._cache.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        try:
            self._cache.save_overload(*arguments)
        except Exception as error:
            self._warn("cannot be written", error)


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` without the GIL, and cached on disk wherever a folder can be written to."""
    import numba

    try:
        dispatcher = numba.njit(nogil=True, cache=True, error_model="numpy")(function)
    except (RuntimeError, OSError):
        return numba.njit(nogil=True, error_model="numpy")(function)
    if hasattr(dispatcher, "_cache"):  # numba has no public hook
        dispatcher._cache = _ForgivingCache(dispatcher._cache)
    return dispatcher
