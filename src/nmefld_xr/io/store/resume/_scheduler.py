"""Run a graph on the active client, or else on dask's local scheduler."""

import queue
import sys
import threading
import time
import warnings
from collections.abc import Callable, Collection
from concurrent.futures import CancelledError
from typing import Any

import dask
import dask.array as da
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.system import CPU_COUNT

from nmefld_xr.errors import StoreError
from nmefld_xr.io.store.resume._tracer import Key

#: Seconds between looks at the cluster's workers.
_WATCH = 2.0
_GO_ON = "What is written is kept: repeat the run, and it goes on from here."


class Scheduler:
    def __init__(self, arrays: list[da.Array]) -> None:
        self.get: Any = get_scheduler(collections=arrays)
        owner = getattr(self.get, "__self__", None)
        distributed = sys.modules.get("distributed")
        self.client: Any = owner if distributed and isinstance(owner, distributed.Client) else None
        self._workers: dict[str, int] = self._ask() if self.client else {}
        self._looked, self._idle = time.monotonic(), False

    @property
    def threads(self) -> int:
        if self.client is not None:
            return max(sum(self._workers.values()), CPU_COUNT)
        return int(dask.config.get("num_workers", None) or CPU_COUNT)

    def _ask(self) -> dict[str, int]:
        try:
            return dict(self.client.nthreads())
        except Exception as error:  # a closed client has several
            raise StoreError(f"The cluster's scheduler is lost: {error}. {_GO_ON}") from error

    def _watch(self) -> None:
        """Say when workers are lost. A batch system may yet bring others, so this waits on."""
        if time.monotonic() - self._looked < _WATCH:
            return
        before, self._workers, self._looked = self._workers, self._ask(), time.monotonic()
        lost = ", ".join(sorted(before.keys() - self._workers.keys()))
        if not self._workers and not self._idle:
            cause = f"has lost all its workers ({lost})" if lost else "has no workers"
            message = f"The cluster {cause}. The run waits for one, and Ctrl-C ends it."
            warnings.warn(f"{message} {_GO_ON}", stacklevel=2)
        elif lost:
            left = f"The {len(self._workers)} that it has now repeat the unfinished work."
            warnings.warn(f"The cluster has lost a worker: {lost}. {left}", stacklevel=2)
        self._idle = not self._workers

    def run(
        self,
        nodes: dict[Key, Any],
        kept: list[Key],
        ends: Collection[Key],
        report: Callable[[Key, Any], None],
    ) -> dict[Key, Any]:
        """Report the result of each of the `ends` as it comes, and return those `kept`."""
        if self.client is None:
            heard = set()

            def hear(key: Key, result: Any, *_: Any) -> None:
                if key in ends and key not in heard:
                    heard.add(key)
                    report(key, result)

            with Callback(posttask=hear):
                results = self.get(nodes, keys := [*kept, *ends])
            for key, result in zip(keys, results, strict=True):  # not every scheduler calls back
                hear(key, result)
            return dict(zip(kept, results, strict=False))
        from distributed import KilledWorker

        futures = self.client.get(nodes, [*kept, *ends], sync=False)
        try:
            self._follow(futures[len(kept) :], report)
            return dict(zip(kept, self.client.gather(futures[: len(kept)]), strict=True))
        except KilledWorker as error:
            raise StoreError(
                "Several workers died on one task, which may need more memory than they have. "
                f"Smaller chunks need less. {_GO_ON}"
            ) from error
        except CancelledError as error:
            raise StoreError(f"The cluster has dropped the work: {error}. {_GO_ON}") from error
        finally:
            if self.client.status == "running":
                self.client.cancel(futures)

    def _follow(self, futures: list[Any], report: Callable[[Key, Any], None]) -> None:
        from distributed import as_completed

        # A result may be lost with its worker, so even fetching it must not hold up the watch.
        ended: queue.SimpleQueue[Any] = queue.SimpleQueue()

        def fetch() -> None:
            try:
                for some in as_completed(futures, loop=self.client.loop).batches():
                    for future, result in zip(some, self.client.gather(some), strict=True):
                        ended.put((future.key, result))
            except BaseException as error:
                ended.put(error)

        threading.Thread(target=fetch, daemon=True).start()
        left = len(futures)
        while left:
            self._watch()
            try:
                news = ended.get(timeout=_WATCH / 4)
            except queue.Empty:
                continue
            if isinstance(news, BaseException):
                raise news
            report(*news)
            left -= 1
