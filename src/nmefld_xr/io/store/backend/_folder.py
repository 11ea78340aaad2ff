"""A folder of files, on a local disk or at any fsspec URL, whose writes are atomic."""

import contextlib
import errno
import os
import shutil
import uuid
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import fsspec
from fsspec.implementations.local import LocalFileSystem

from nmefld_xr.errors import InputError, StoreError

Location = str | os.PathLike[str]

#: The ending of a file that is still being written.
PARTIAL = ".partial"


@contextlib.contextmanager
def writing(what: object) -> Iterator[None]:
    """Turn the system's errors into ones that name the file and the way on."""
    try:
        yield
    except StoreError:
        raise
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        advice = " Free some space and repeat the same run: it goes on from here." if full else ""
        raise StoreError(f"Cannot write {what}: {error.strerror or error}.{advice}") from error


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary file that takes the place of `path` once it is whole."""
    partial = path.with_name(f"{path.name}.{uuid.uuid4().hex[:12]}{PARTIAL}")
    try:
        with writing(path):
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

    def read(self, file: str) -> bytes | None:
        """The file's content, or None if it is absent."""
        try:
            return self.fs.cat_file(self.path(file))
        except (FileNotFoundError, NotADirectoryError, KeyError):
            return None
        except Exception as error:  # each file system has its own errors
            raise StoreError(f"Cannot read {self.name}/{file}: {error}") from error

    def write(self, file: str, *parts: bytes | memoryview) -> None:
        """Write the file whole or not at all."""
        if self.local:
            with replacing(Path(self.path(file))) as partial, partial.open("wb") as stream:
                stream.writelines(parts)
        else:
            # An object store shows an object only once its upload has ended.
            with writing(f"{self.name}/{file}"):
                self.fs.pipe_file(self.path(file), b"".join(parts))

    def move(self, source: str, target: str) -> None:
        if self.local:
            os.renames(self.path(source), self.path(target))
        else:
            self.fs.mv(self.path(source), self.path(target))

    def remove(self, file: str) -> None:
        """Remove a file or a folder, if it is there."""
        with contextlib.suppress(FileNotFoundError):
            if not self.local:
                self.fs.rm(self.path(file), recursive=True)
            elif os.path.isdir(self.path(file)):
                shutil.rmtree(self.path(file))
            else:
                os.unlink(self.path(file))

    def remove_partials(self) -> None:
        """Remove what a killed worker had begun to write."""
        for path in Path(self.root).rglob(f"*{PARTIAL}") if self.local else ():
            path.unlink(missing_ok=True)

    def prune(self) -> None:
        """Remove empty folders, which could stand where a file is to go."""
        if self.local:
            for folder, _, _ in os.walk(self.root, topdown=False):
                with contextlib.suppress(OSError):
                    os.rmdir(folder)

    def entries(self) -> list[str]:
        """The names of the files and folders directly inside."""
        try:
            paths = self.fs.ls(self.root, detail=False)
        except FileNotFoundError:
            return []
        return [path.rstrip("/").rpartition("/")[2] for path in paths]

    def files(self) -> Iterator[tuple[str, int]]:
        """Every file below, with its size."""
        if self.local:
            for folder, _, names in os.walk(self.root):
                for path in (Path(folder, name) for name in names):
                    with contextlib.suppress(FileNotFoundError):  # a writer may be at work
                        yield path.relative_to(self.root).as_posix(), path.stat().st_size
        else:
            for found, info in self.fs.find(self.root, detail=True).items():
                yield found.removeprefix(self.root).lstrip("/"), info["size"]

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
