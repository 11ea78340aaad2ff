"""One writer a store. A dead writer's lock blocks nobody.

The writer keeps a small file fresh, its lease, and finds it still its own before each commit.
Where the operating system has locks, one of those keeps others out too, and shows at once that a
writer has died.
"""

import contextlib
import errno
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import filelock
import psutil

from nmefld_xr.errors import StoreError
from nmefld_xr.io.store.backend._folder import PARTIAL, Folder

#: A local store has both. On a remote one, the first is the lease.
LOCKS = (".lock", ".lease")

#: Seconds for which a lease holds. Its writer renews it six times as often.
LEASE = 60.0
#: Seconds in which two writers that start at once see each other's files.
_SETTLING = 0.5

_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL)
#: The leases that this process holds.
_HELD: set[str] = set()


def _is_running(pid: int) -> bool:
    try:
        return bool(psutil.Process(pid).status() != psutil.STATUS_ZOMBIE)
    except psutil.NoSuchProcess:
        return False


@dataclass(frozen=True)
class Lease:
    """One writer's claim on the store in `folder`."""

    folder: Folder
    token: str
    #: Whether the writer holds a lock of the operating system too.
    flock: bool

    @property
    def file(self) -> str:
        return LOCKS[self.folder.local]

    def _claim(self) -> bytes:
        holder = {"host": socket.gethostname(), "pid": os.getpid(), "time": time.time()}
        return json.dumps(holder | {"token": self.token, "flock": self.flock}).encode()

    def _holder(self) -> dict[str, Any] | None:
        content = self.folder.read(self.file)
        try:
            return None if content is None else dict(json.loads(content))
        except ValueError:  # its writer is at work on it, or died then
            return {}

    def _is_held(self) -> bool:
        return (self._holder() or {}).get("token") == self.token

    def check(self) -> None:
        """Raise unless the store is still this writer's."""
        if not self._is_held():
            raise StoreError(
                f"This process has lost its lock on {self.folder.name}, and another may have "
                "written to it. Nothing more was changed. Repeat the run: it goes on from here."
            )

    def check_from_worker(self) -> None:
        """A worker would otherwise fill a folder or a bucket of the same name elsewhere."""
        for pause in (0.1, 0.5, 1.5, 0):  # a network disk shows a renewed file late
            with contextlib.suppress(StoreError) if pause else contextlib.nullcontext():
                if self._is_held():
                    return
            if self.token in _HELD:
                return self.check()
            time.sleep(pause)
        raise StoreError(
            f"A worker on {socket.gethostname()} cannot see this run's lock on "
            f"{self.folder.name}. The store must be on a file system that all workers share, or "
            "they must all reach the same endpoint."
        )

    def _refuse_if_alive(self, holder: dict[str, Any]) -> None:
        left = holder.get("time", 0) + LEASE - time.time()
        if left <= 0 or (self.flock and holder.get("flock")):
            return
        if holder["host"] == socket.gethostname():
            here = holder["pid"] == os.getpid()
            if not (holder.get("token") in _HELD if here else _is_running(holder["pid"])):
                return
        raise StoreError(
            f"Another process ({holder['pid']} on {holder['host']}) is writing to "
            f"{self.folder.name}. If it has died, its lock ends in {left:.0f} s."
        )

    def _create(self) -> None:
        """Write the lease unless it is there."""
        folder = self.folder
        if folder.local:
            with open(folder.path(self.file), "xb") as stream:
                stream.write(self._claim())
            return
        try:
            folder.fs.pipe_file(folder.path(self.file), self._claim(), mode="create")
        except FileExistsError:
            raise
        except Exception:  # a server without conditional writes, or else this fails too
            if self._holder() is not None and not self._is_held():
                raise FileExistsError from None
            folder.write(self.file, self._claim())
            time.sleep(_SETTLING)

    def acquire(self) -> None:
        if (holder := self._holder()) == {} and not self.flock:
            time.sleep(_SETTLING)
            holder = self._holder()
        if holder is not None:
            self._refuse_if_alive(holder)
            self.folder.remove(self.file)
        with self.folder.attempting("write"), contextlib.suppress(FileExistsError):
            self._create()
        if not self._is_held():
            raise StoreError(f"Another process is writing to {self.folder.name}.")
        for name in self.folder.entries() if self.folder.local and holder is not None else ():
            if name.startswith(self.file) and name.endswith(PARTIAL):
                self.folder.remove(name)

    def renew(self, finished: threading.Event) -> None:
        while not finished.wait(LEASE / 6):
            with contextlib.suppress(StoreError):  # the next renewal may get through
                if self._is_held():
                    self.folder.write(self.file, self._claim())

    def release(self) -> None:
        if self._is_held():
            self.folder.remove(self.file)


@contextlib.contextmanager
def _flock(folder: Folder) -> Iterator[bool]:
    """Hold the operating system's lock, if it has one here."""
    path, created = folder.path(LOCKS[0]), not os.path.exists(folder.root)
    # filelock's own stand-in is a marker that outlives a killed job.
    lock = filelock.FileLock(path, timeout=0, fallback_to_soft=False)
    with folder.attempting("write"):
        os.makedirs(folder.root, exist_ok=True)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise StoreError(f"Another process is writing to {folder.name}.") from None
        except (OSError, NotImplementedError) as error:
            if getattr(error, "errno", errno.ENOSYS) not in _NO_FLOCK:
                raise
    try:
        yield lock.is_locked
    finally:
        with contextlib.suppress(OSError):
            os.unlink(path)
        lock.release()
        if created:
            with contextlib.suppress(OSError):
                os.rmdir(folder.root)


@contextlib.contextmanager
def locked(folder: Folder) -> Iterator[Lease]:
    """Hold the store's lock, or refuse at once."""
    with _flock(folder) if folder.local else contextlib.nullcontext(False) as flock:
        lease, finished = Lease(folder, uuid.uuid4().hex, flock), threading.Event()
        renewal = threading.Thread(target=lease.renew, args=[finished], daemon=True)
        _HELD.add(lease.token)
        failed = True
        try:
            lease.acquire()
            renewal.start()
            yield lease
            failed = False
        finally:
            finished.set()
            if renewal.is_alive():
                renewal.join()
            _HELD.discard(lease.token)
            # The first error is the one that says what went wrong.
            with contextlib.suppress(StoreError) if failed else contextlib.nullcontext():
                lease.release()
