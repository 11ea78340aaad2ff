"""Hold BLAS to one thread: dask supplies the threads, and bits must not depend on their number."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from nmefld_xr.core._interrupt import interruptible

_lock = threading.Lock()
_users = 0
_limit: Any = None


@cache
def _pools() -> ThreadpoolController:
    """NumPy's BLAS and SciPy's, which is loaded now because later it would escape the limit."""
    import scipy.linalg  # noqa: F401

    return ThreadpoolController()


def _is_limited() -> bool:
    return all(pool.get_num_threads() == 1 for pool in _pools().lib_controllers)


def _in_a_passing_thread(action: Callable[[], Any]) -> Any:
    """threadpoolctl ignores all other threads for as long as the one that set a limit lives."""
    with ThreadPoolExecutor(1) as executor:
        return executor.submit(action).result()


@contextmanager
def single_threaded() -> Iterator[None]:
    """The setting of every task: BLAS has one thread, and Ctrl-C reaches the task.

    A pool that the process shares is limited from the first entry to the last exit.
    """
    global _users, _limit
    with _lock:
        pools = _pools()
        if _users == 0 and not _is_limited():
            _limit = _in_a_passing_thread(lambda: pools.limit(limits=1))
        _users += 1
    try:
        # The second limit is for the libraries in which it belongs to each thread.
        with nullcontext() if _is_limited() else pools.limit(limits=1), interruptible():
            yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0 and _limit is not None:
                _in_a_passing_thread(_limit.restore_original_limits)
                _limit = None
