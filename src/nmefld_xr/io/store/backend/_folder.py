"""A folder of files, on a local disk or at any fsspec URL, whose writes are atomic.

A name is always literal. fsspec's ``rm``, ``mv`` and ``cat`` take it as a pattern, so they are
never used.
"""

import contextlib
import errno
import os
import shutil
import uuid
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import fsspec
from fsspec.implementations.local import LocalFileSystem

from nmefld_xr.errors import InputError, StoreError

Location = str | os.PathLike[str]

#: The ending of a file that is still being written.
PARTIAL = ".partial"

#: Requests to a remote store that are under way at once.
_REQUESTS = 16
#: Bytes in one write. A larger one has Linux take huge pages for its cache, which a virtual machine
#: must first fetch from its host, at three times the cost of the write.
_PIECE = 2**18


@contextlib.contextmanager
def attempting(action: str, what: object, errors: type[Exception] = OSError) -> Iterator[None]:
    """Turn the system's errors into ones that name the file and the way on."""
    try:
        yield
    except StoreError:
        raise
    except errors as error:
        full = getattr(error, "errno", 0) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        advice = " Free some space and repeat the same run: it goes on from here." if full else ""
        cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
        raise StoreError(f"Cannot {action} {what}: {cause.rstrip('.')}.{advice}") from error


def _partial(path: object) -> str:
    return f"{path}.{uuid.uuid4().hex[:12]}{PARTIAL}"


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary file that takes the place of `path` once it is whole."""
    partial = Path(_partial(path))
    try:
        with attempting("write", path):
            path.parent.mkdir(parents=True, exist_ok=True)
            yield partial
            partial.replace(path)
    except BaseException:
        with contextlib.suppress(OSError):
            partial.unlink()
        raise


@dataclass(frozen=True)
class Folder:
    """Files under `root`, named by relative paths with forward slashes."""

    fs: fsspec.AbstractFileSystem
    root: str
    #: What messages call it.
    name: str

    @classmethod
    def at(cls, path: Location, options: Mapping[str, Any] | None = None) -> "Folder":
        """The folder at a path or URL. It need not exist."""
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise InputError(f"path must be a file name or a URL, not {path!r}.")
        name = os.fspath(path)
        try:
            # Workers write to the same store, so a cached listing would be stale.
            remote = {"use_listings_cache": False} if "://" in name else {}
            fs, root = fsspec.url_to_fs(name, **remote | dict(options or {}))
        except (ImportError, ValueError, OSError, zipfile.BadZipFile) as error:
            raise StoreError(f"Cannot open {name}: {error}") from error
        return cls(fs, root.rstrip("/"), name.rstrip("/"))

    def unzipped(self) -> "Folder":
        """The store inside this zip file, at its top or in one folder."""
        try:
            if self.local:
                fs = fsspec.filesystem("zip", fo=self.root, skip_instance_cache=True)
            else:
                fs = fsspec.filesystem(
                    "zip",
                    fo=self.fs.unstrip_protocol(self.root),
                    target_options=self.fs.storage_options,
                    skip_instance_cache=True,
                )
        except zipfile.BadZipFile as error:
            raise StoreError(f"{self.name} is not a whole zip file.") from error
        except ValueError as error:  # a server that cannot send a part of a file
            raise StoreError(f"Cannot open {self.name}: {error} Download it first.") from error
        documents = [name for name in fs.find("") if name.rpartition("/")[2] == "zarr.json"]
        return Folder(fs, min(documents, key=len, default="").rpartition("/")[0], self.name)

    @property
    def local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

    def __truediv__(self, child: str) -> "Folder":
        return Folder(self.fs, self.path(child), f"{self.name}/{child}") if child else self

    def path(self, file: str) -> str:
        return f"{self.root}/{file}" if self.root else file

    def attempting(self, action: str, file: str = "") -> contextlib.AbstractContextManager[None]:
        """Each remote file system has errors of its own, which need not be `OSError`s."""
        return attempting(action, f"{self.name}/{file}".rstrip("/"), Exception)

    def each(self, function: Callable[..., Any], *arguments: Iterable[Any]) -> list[Any]:
        """`map`, with the waits for a server side by side."""
        if not self.fs.async_impl:
            return list(map(function, *arguments))
        with ThreadPoolExecutor(_REQUESTS) as pool:
            return list(pool.map(function, *arguments))

    def read(self, file: str, start: int = 0) -> bytes | None:
        """The file's content from the byte `start` on, or None if it is absent."""
        with self.attempting("read", file):
            try:
                if not self.local:
                    return self.fs.cat_file(self.path(file), start=start or None)
                with open(self.path(file), "rb", buffering=0) as stream:
                    stream.seek(start)
                    return stream.read()
            except (FileNotFoundError, NotADirectoryError, IsADirectoryError, KeyError):
                return None

    def is_file(self) -> bool:
        with self.attempting("read"):
            return bool(self.fs.isfile(self.root))

    def _create(self, file: str, make: Callable[[str], object]) -> None:
        """Have `make` fill a temporary file, which then takes the name `file`."""
        partial = _partial(path := self.path(file))
        try:
            try:
                make(partial)
            except FileNotFoundError:
                os.makedirs(os.path.dirname(path), exist_ok=True)
                make(partial)
            os.replace(partial, path)
        except BaseException:
            with contextlib.suppress(OSError):
                os.unlink(partial)
            raise

    def write(self, file: str, *parts: bytes | memoryview) -> None:
        """Write the file whole or not at all."""

        def fill(path: str) -> None:
            with open(path, "wb") as stream:
                for part in (memoryview(each) for each in parts):
                    stream.writelines(part[i : i + _PIECE] for i in range(0, len(part), _PIECE))

        with self.attempting("write", file):
            if self.local:
                self._create(file, fill)
            else:  # an object store shows an object only once its upload has ended
                self.fs.pipe_file(self.path(file), b"".join(parts))

    def copy(self, source: str, target: str) -> None:
        def link(path: str) -> None:
            try:
                os.link(self.path(source), path)
            except OSError:  # not every file system has links
                shutil.copyfile(self.path(source), path)

        with self.attempting("write", target):
            if self.local:
                self._create(target, link)
            else:
                self.fs.cp_file(self.path(source), self.path(target))

    def move(self, source: str, target: str) -> None:
        if not self.local:
            self.copy(source, target)
            self.remove(source)
            return
        with self.attempting("write", target):
            os.makedirs(os.path.dirname(self.path(target)), exist_ok=True)
            os.replace(self.path(source), self.path(target))

    def remove(self, file: str) -> None:
        """Remove a file, if it is there."""
        absent = contextlib.suppress(FileNotFoundError, NotADirectoryError)
        with self.attempting("delete", file), absent:
            (os.unlink if self.local else self.fs.rm_file)(self.path(file))

    def clear(self) -> None:
        """Remove this folder and all in it."""
        self.each(self.remove, [file for file, _ in self.files()])
        self.prune()

    def prune(self) -> None:
        """Remove empty folders, which could stand where a file is to go."""
        if self.local:
            for folder, _, files in os.walk(self.root, topdown=False):
                with contextlib.suppress(OSError):
                    if not files:
                        os.rmdir(folder)

    def entries(self) -> list[str]:
        """The names of the files and folders directly inside."""
        with self.attempting("list"), contextlib.suppress(FileNotFoundError):
            if self.local and not os.path.isfile(self.root):
                return os.listdir(self.root)
            paths = self.fs.ls(self.root, detail=False)
            return [path.rstrip("/").rpartition("/")[2] for path in paths]
        return []

    def files(self) -> list[tuple[str, int]]:
        """Every file below, with its size."""
        with self.attempting("list"):
            if not self.local:
                found = self.fs.find(self.root, detail=True).items()
                sizes = ((n.removeprefix(self.root).lstrip("/"), i["size"]) for n, i in found)
                return [(name, size) for name, size in sizes if name]
            files, folders = [], [""]
            while folders:
                # A writer may be at work.
                inside, gone = folders.pop(), (FileNotFoundError, NotADirectoryError)
                with contextlib.suppress(*gone), os.scandir(self.path(inside)) as entries:
                    for entry in entries:
                        if entry.is_dir(follow_symlinks=False):
                            folders.append(f"{inside}{entry.name}/")
                        else:
                            with contextlib.suppress(*gone):
                                files.append((inside + entry.name, entry.stat().st_size))
            return files

    def check_space(self, needed: float) -> None:
        """Refuse to start on more bytes than the disk has free."""
        if self.local:
            path = Path(self.root)
            free = shutil.disk_usage(next(p for p in (path, *path.parents) if p.exists())).free
            if needed > free:
                raise StoreError(
                    f"{self.name} needs {needed / 1e9:.3g} GB more, and its disk has "
                    f"{free / 1e9:.3g} GB free. Choose another disk, fewer trajectories, "
                    "a shorter duration or a longer interval."
                )
