"""One writer a store. A dead writer's lock blocks nobody."""

import contextlib
import json
import os
import socket
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import filelock
import psutil

from nmefld_xr.errors import StoreError
from nmefld_xr.io.store.backend._folder import Folder, writing

LOCK = ".lock"

#: Seconds for which a lease on a remote store holds. Its writer renews it six times as often.
LEASE = 60.0


@contextlib.contextmanager
def locked(folder: Folder) -> Iterator[None]:
    """Hold the store's lock, or refuse at once."""
    with _file_lock(folder) if folder.local else _lease(folder):
        yield


@contextlib.contextmanager
def _file_lock(folder: Folder) -> Iterator[None]:
    """The operating system releases this lock when its process dies."""
    path = Path(folder.path(LOCK))
    created = not path.parent.exists()
    lock = filelock.FileLock(path, timeout=0)
    with writing(folder.name):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise StoreError(f"Another process is writing to {folder.name}.") from None
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            path.unlink()
            if created:
                path.parent.rmdir()
        lock.release()


def _claim() -> bytes:
    holder = {"host": socket.gethostname(), "pid": os.getpid(), "time": time.time()}
    return json.dumps(holder).encode()


def _is_running(pid: int) -> bool:
    try:
        return bool(psutil.Process(pid).status() != psutil.STATUS_ZOMBIE)
    except psutil.NoSuchProcess:
        return False


@contextlib.contextmanager
def _lease(folder: Folder) -> Iterator[None]:
    """Object stores have no locks, so the writer keeps a file fresh."""
    if held := folder.read(LOCK):
        holder = json.loads(held)
        left = holder["time"] + LEASE - time.time()
        if left > 0 and (holder["host"] != socket.gethostname() or _is_running(holder["pid"])):
            raise StoreError(
                f"Another process ({holder['pid']} on {holder['host']}) is writing to "
                f"{folder.name}. If it has died, its lock ends in {left:.0f} s."
            )
        folder.remove(LOCK)
    with writing(folder.name):
        try:
            folder.fs.pipe_file(folder.path(LOCK), _claim(), mode="create")
        except FileExistsError:
            raise StoreError(f"Another process is writing to {folder.name}.") from None
    finished = threading.Event()

    def renew() -> None:
        while not finished.wait(LEASE / 6):
            with contextlib.suppress(OSError):  # the next renewal may get through
                folder.write(LOCK, _claim())

    thread = threading.Thread(target=renew, daemon=True)
    thread.start()
    try:
        yield
    finally:
        finished.set()
        thread.join()
        folder.remove(LOCK)
