"""End a computation's running tasks when the computation itself has ended, as by Ctrl-C.

dask only stops waiting for them. They would hold their threads, and with them the next
computation and the interpreter's exit, for as long as they take.
"""

import ctypes
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from dask.callbacks import Callback

#: Compiled code should return to Python about this often, in seconds.
_SLICE = 0.1


class Abandoned(BaseException):
    """Ends a task whose result nobody waits for."""


class _Computation:
    """The threads that are at work for one call of a local scheduler."""

    def __init__(self) -> None:
        self.owner = threading.get_ident()
        self.threads: set[int] = set()
        self.failed = False
        self.lock = threading.Lock()


# dask's threads inherit the context of the one that started the computation.
_current: ContextVar[_Computation | None] = ContextVar("computation", default=None)


def _raise_in(thread: int, exception: type[BaseException] | None) -> None:
    """Raise in another thread, as Ctrl-C does in the main one. None takes a pending one back."""
    argument = None if exception is None else ctypes.py_object(exception)
    ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread), argument)


def _start(_graph: Any) -> None:
    if _current.get() is None:
        _current.set(_Computation())


def _finish(_graph: Any, _state: Any, failed: bool) -> None:
    computation = _current.get()
    if computation is not None and computation.owner == threading.get_ident():
        _current.set(None)
        with computation.lock:
            computation.failed = failed
            for thread in computation.threads if failed else ():
                _raise_in(thread, Abandoned)


_WATCH = Callback(start=_start, finish=_finish)


def watch_computations() -> None:
    """Hear of each computation's end. Computations that overlap can make dask drop callbacks."""
    _WATCH.register()


@contextmanager
def interruptible() -> Iterator[None]:
    """The body may end at any point of its Python code, once its computation has failed."""
    computation, thread = _current.get(), threading.get_ident()
    if computation is None or thread == computation.owner or thread in computation.threads:
        yield
        return
    with computation.lock:
        if computation.failed:
            raise Abandoned
        computation.threads.add(thread)
    try:
        yield
    finally:
        with computation.lock:
            computation.threads.discard(thread)
            if computation.failed:
                _raise_in(thread, None)


def _cancelled() -> bool:
    """Whether this is a task on a cluster's worker that is no longer wanted."""
    if (distributed := sys.modules.get("distributed")) is None:
        return False
    try:
        worker = distributed.get_worker()
        task = worker.state.tasks.get(worker.get_current_task())
    except (ValueError, KeyError):
        return False
    return getattr(task, "state", None) == "cancelled" or worker.status.name.startswith("clos")


def slices(first: int, last: int, size: int = 64) -> Iterator[tuple[int, int]]:
    """Cut the steps from `first` to `last` into pieces that each take about a tenth of a second.

    Compiled code cannot be interrupted. The first piece has `size` steps, and there is always one.
    """
    while True:
        end, start = min(first + size, last), time.perf_counter()
        yield first, end
        if end == last:
            return
        elapsed = time.perf_counter() - start
        if elapsed > _SLICE / 4 and _cancelled():
            raise RuntimeError("The task was cancelled.")
        first, size = end, max(1, int(size * min(16, _SLICE / max(elapsed, 1e-9))))
