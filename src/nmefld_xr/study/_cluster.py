"""Where a command's work runs: on threads, on processes of its own, or on a given scheduler."""

import contextlib
import logging
import signal
import sys
import tempfile
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from typing import TYPE_CHECKING

import dask.threaded

from nmefld_xr.errors import InputError, check_count

if TYPE_CHECKING:
    from distributed import Client

#: Seconds to wait for a scheduler to answer.
_PATIENCE = 4

#: Without bokeh nobody reads these measurements, which take some percent of every core.
_UNWATCHED = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "5s",
}


def _ignore_interrupts() -> None:
    """A terminal sends Ctrl-C to the workers too. This process closes them, without tracebacks."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _silence(client: "Client") -> None:
    """A worker that is closed during a heartbeat would print a traceback after a good run."""
    with contextlib.suppress(OSError):
        client.run(logging.disable, on_error="ignore")


@contextlib.contextmanager
def cluster(
    workers: int | None, scheduler: str | None, note: Callable[[str], None]
) -> Iterator[None]:
    """Make a client the active one, if `workers` or a `scheduler` is given."""
    if workers is None and scheduler is None:
        # Left to choose, dask would import all of distributed, only to find no client.
        chosen = "distributed" in sys.modules or dask.config.get("scheduler", None)
        with dask.config.set({} if chosen else {"scheduler": dask.threaded.get}):
            yield
        return
    if workers is not None and scheduler is not None:
        raise InputError("Give either --workers or --scheduler, not both.")
    from distributed import Client, LocalCluster

    with contextlib.ExitStack() as stack:
        if scheduler is None:
            drawn = find_spec("bokeh") is not None
            stack.enter_context(dask.config.set({} if drawn else _UNWATCHED))
            local = LocalCluster(
                n_workers=check_count("--workers", workers),
                threads_per_worker=1,
                host="127.0.0.1",
                # By default the scheduler serves its dashboard to every machine.
                dashboard_address="127.0.0.1:0",
                local_directory=stack.enter_context(tempfile.TemporaryDirectory(prefix="nmefld-")),
                silence_logs=logging.ERROR,
            )
            client = stack.enter_context(Client(stack.enter_context(local)))
            stack.callback(_silence, client)
            client.run(_ignore_interrupts, on_error="ignore")
            port = local.scheduler.http_server.port
            needs = "" if drawn else " (it needs `pip install bokeh`)"
            note(f"dask's dashboard, for this machine only: http://127.0.0.1:{port}/status{needs}")
        else:
            try:
                client = stack.enter_context(Client(scheduler, timeout=_PATIENCE))
            except (OSError, ValueError) as error:
                raise InputError(
                    f"Cannot reach the --scheduler {scheduler}: {error}. Is `dask scheduler` "
                    "running there?"
                ) from None
            if not client.nthreads():
                note(f"The scheduler at {scheduler} has no workers yet. Waiting for one.")
                client.wait_for_workers(1)
        yield
