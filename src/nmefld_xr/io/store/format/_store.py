"""A zarr store of format 1, which ``docs/store-format.md`` describes.

The root's ``zarr.json`` lists every group and array, and is replaced atomically. A group's arrays
are listed, and have metadata of their own, only while every chunk is there. No reader of zarr can
therefore mistake fill values for results.
"""

import contextlib
import json
import platform
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np

from nmefld_xr.errors import InputError, StoreError, suggestion
from nmefld_xr.io.store.backend import LOCK, PARTIAL, Folder, locked
from nmefld_xr.io.store.format._array import StoredArray
from nmefld_xr.io.store.format._group import PREFIX, Group, without_bookkeeping
from nmefld_xr.schema import Array

FORMAT = 1
METADATA = "zarr.json"
DRAFT = "draft.json"

#: A survey reads every checksum of an array up to this many bytes, and only sizes above it.
_VERIFIED_BYTES = 2**29


@cache
def _environment() -> dict[str, str]:
    packages = ("nmefld-xr", "numpy", "scipy", "numba", "xarray", "dask", "zarr")
    return {"python": platform.python_version()} | {name: version(name) for name in packages}


def provenance(*earlier: Mapping[str, Any]) -> dict[str, Any]:
    """The format, and the package versions of every writer so far."""
    writers = [each for attrs in earlier for each in json.loads(attrs.get("nmefld_versions", "[]"))]
    unique = {json.dumps(each): each for each in [*writers, _environment()]}
    return {"nmefld_format": FORMAT, "nmefld_versions": json.dumps(list(unique.values()))}


def check_format(attrs: Mapping[str, Any], name: str) -> None:
    """Refuse what another program, or a later version of this one, has written."""
    found = attrs.get("nmefld_format")
    if found is None:
        raise StoreError(f"{name} was not written by nmefld-xr. It is left as it is.")
    if found != FORMAT:
        raise StoreError(
            f"{name} has the store format {found}, and this version of nmefld-xr knows format "
            f"{FORMAT}. Install a newer version. The store is left as it is."
        )


def group_path(group: str | None) -> str:
    """The path of a group in its store. That of the root is empty."""
    if group is None or group in ("", "/"):
        return ""
    parts = group.strip("/").split("/") if isinstance(group, str) else [""]
    if any(not part or part[0] == "." or "\\" in part or part.endswith(".json") for part in parts):
        raise InputError(f"group must be a path such as 'markovian/ensemble', not {group!r}.")
    return "/".join(parts)


def no_such_group(store: str, path: str, groups: list[str]) -> StoreError:
    if not groups:
        return StoreError(f"{store} holds no results yet. Repeat the run that began it.")
    if not path:
        return StoreError(f"{store} holds several datasets. Name a group: {', '.join(groups)}.")
    advice = suggestion(path, groups) if any(groups) else "Leave the group out."
    return StoreError(f"{store} has no group {path!r}. {advice}")


def _join(*parts: str) -> str:
    return "/".join(part for part in parts if part)


@dataclass(frozen=True)
class Survey:
    """Which chunks of an array are whole, and the files in its folder that are of no use."""

    whole: Array
    damaged: list[str]
    stray: list[str]


def survey(folder: Folder, array: StoredArray, *, verify: bool = False) -> Survey:
    """Look at the files of `array`. `verify` reads all checksums, however long it takes."""
    verify |= folder.local and array.count * array.file_size <= _VERIFIED_BYTES
    found = Survey(np.zeros(array.grid, bool), [], [])
    for file, size in folder.files():
        head, *digits = file.split("/")
        if file.endswith(PARTIAL):
            found.stray.append(file)
        elif head == "c" and all(map(str.isdecimal, digits)):
            index = tuple(map(int, digits))
            if len(index) != len(array.grid) or np.any(np.greater_equal(index, array.grid)):
                found.stray.append(file)
                continue
            with contextlib.suppress(ValueError):
                if verify:
                    array.decode(folder.read(file) or b"")
                found.whole[index] = size == array.file_size
            if not found.whole[index]:
                found.damaged.append(file)
    return found


class Store:
    """The metadata of a store, as of its opening and of this writer's changes."""

    def __init__(self, folder: Folder) -> None:
        self.folder = folder
        #: The content of each ``zarr.json``, by the path of its group or array.
        self._nodes: dict[str, dict[str, Any]] = {}
        content = folder.read(METADATA)
        if content is None:
            if folder.fs.isfile(folder.root) or any(
                name != LOCK and not (name.startswith(METADATA) and name.endswith(PARTIAL))
                for name in folder.entries()
            ):
                check_format({}, folder.name)
            return
        with self._parsing(METADATA):
            root = json.loads(content)
            check_format(root.get("attributes", {}), folder.name)
            self._nodes = {"": root} | root.pop("consolidated_metadata")["metadata"]

    @classmethod
    @contextlib.contextmanager
    def for_writing(cls, folder: Folder) -> Iterator["Store"]:
        """The store, locked. Not even a lock is put into a folder that is not ours."""
        cls(folder)
        with locked(folder):
            yield cls(folder)

    @contextlib.contextmanager
    def _parsing(self, file: str) -> Iterator[None]:
        try:
            yield
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise StoreError(f"{self.folder.name}/{file} is damaged: {error!r}.") from error

    @property
    def exists(self) -> bool:
        return bool(self._nodes)

    @property
    def groups(self) -> list[str]:
        """The paths of the datasets, finished or not."""
        return [path for path in self._nodes if "nmefld_complete" in self.attrs(path)]

    def attrs(self, path: str = "") -> dict[str, Any]:
        return dict(self._nodes.get(path, {}).get("attributes", {}))

    def bookkeeping(self, path: str = "") -> dict[str, Any]:
        return {key: value for key, value in self.attrs(path).items() if key.startswith(PREFIX)}

    def finished(self, path: str) -> bool:
        return bool(self.attrs(path).get("nmefld_complete"))

    def _members(self, path: str) -> list[str]:
        return [
            each
            for each, node in self._nodes.items()
            if node["node_type"] == "array" and each.rpartition("/")[0] == path
        ]

    def group(self, path: str) -> Group:
        """The description of a dataset, finished or not."""
        if path not in self.groups:
            raise no_such_group(self.folder.name, path, self.groups)
        if not self.finished(path):
            with self._parsing(_join(path, DRAFT)):
                return Group.from_draft((self.folder / path).read(DRAFT) or b"")
        with self._parsing(METADATA):
            arrays = {
                each.rpartition("/")[2]: StoredArray.from_document(self._nodes[each])
                for each in self._members(path)
            }
        named = self.attrs(path).get("coordinates", "").split()
        coordinates = tuple(n for n, array in arrays.items() if n in named or array.dims == (n,))
        # Without its labels, nothing says what the other chunks hold.
        advice = "Copy the store again, or run afresh and ask to overwrite it."
        labels = {
            name: array.read_all(self.folder / path / name, advice)
            for name, array in arrays.items()
            if name in coordinates or array.dtype == "string"
        }
        return Group(without_bookkeeping(self.attrs(path)), arrays, coordinates, labels)

    def size(self, path: str) -> int:
        """The bytes in a dataset's files."""
        inner = tuple(f"{each}/" for each in self.groups if each.startswith(path) and each != path)
        files = (self.folder / path).files()
        return sum(size for file, size in files if not _join(path, file).startswith(inner))

    def check_free(self, path: str, group: Group) -> None:
        """Refuse a group or an array whose name the other kind has taken."""
        parts = path.split("/")
        wanted = {"/".join(parts[: n + 1]): "group" for n in range(len(parts))}
        wanted |= {_join(path, name): "array" for name in group.arrays}
        for each, kind in wanted.items():
            if self._nodes.get(each, {}).get("node_type", kind) != kind:
                raise StoreError(f"{self.folder.name} already uses the name {each!r}.")

    def _commit(self, path: str, attrs: Mapping[str, Any]) -> None:
        """Set a group's attributes, and publish the list of all nodes."""
        self._nodes.setdefault("", _group_document(provenance()))
        parts = path.split("/")
        changed = [p for n in range(1, len(parts)) if (p := "/".join(parts[:n])) not in self._nodes]
        self._nodes |= {parent: _group_document({}) for parent in changed}
        self._nodes[path] = _group_document(attrs)
        for each in filter(None, [*changed, path]):
            own = _group_document(self.attrs(each))
            (self.folder / each).write(METADATA, json.dumps(own).encode())
        # The order must not depend on the history of the store.
        self._nodes = dict(sorted(self._nodes.items(), key=_place))
        # A group's own empty listing tells zarr not to search its folder for further members.
        nodes = {
            each: node | _listing({}) if node["node_type"] == "group" else node
            for each, node in self._nodes.items()
            if each
        }
        root = self._nodes[""] | _listing(nodes)
        self.folder.write(METADATA, json.dumps(root).encode())

    def annotate(self, attrs: Mapping[str, Any]) -> None:
        """Add attributes to the root."""
        merged = self.attrs() | provenance(self.attrs()) | dict(attrs)
        if merged != self.attrs():
            self._commit("", merged)

    def begin(self, path: str, group: Group, bookkeeping: Mapping[str, Any]) -> None:
        """Mark a dataset as unfinished, and hide its arrays from readers."""
        if not self.exists:
            self.annotate({})
        self.redraft(path, group)
        for each in self._members(path):
            del self._nodes[each]
        self._commit(path, group.attrs | dict(bookkeeping) | {"nmefld_complete": 0})
        for name in group.arrays:
            (self.folder / path / name).remove(METADATA)

    def redraft(self, path: str, group: Group) -> None:
        (self.folder / path).write(DRAFT, group.to_draft())

    def finish(self, path: str, group: Group) -> None:
        """Publish a dataset whose bulk is all there."""
        folder = self.folder / path
        for name, values in group.labels.items():
            folder.remove(name)
            for index in group.arrays[name].indices():
                group.arrays[name].write(folder / name, index, values)
        for name, array in group.arrays.items():
            self._nodes[_join(path, name)] = array.document()
            (folder / name).write(METADATA, json.dumps(array.document()).encode())
        # xarray reads the coordinates that are not dimensions from this attribute.
        named = [name for name in group.coordinates if group.arrays[name].dims != (name,)]
        extra = {"nmefld_complete": 1} | ({"coordinates": " ".join(named)} if named else {})
        self._commit(path, group.attrs | self.bookkeeping(path) | extra)
        self.tidy(path)

    def tidy(self, path: str) -> None:
        """Remove what a killed writer has left beside a finished dataset."""
        parts = path.split("/")
        for folder in (self.folder / "/".join(parts[:n]) for n in range(len(parts) + 1)):
            for name in folder.entries():
                if name.endswith(PARTIAL) and name.startswith((METADATA, DRAFT)):
                    folder.remove(name)
        (self.folder / path).remove(DRAFT)

    def delete(self, path: str) -> None:
        """Remove a dataset. Groups inside it and other people's files stay."""
        try:
            group = self.group(path)
        except StoreError:  # what is damaged must still give way
            names = [each.rpartition("/")[2] for each in self._members(path)]
            group = Group({}, {}, (), {})
        else:
            names = list(group.arrays)
        self.begin(path, group, provenance())
        for name in names:
            (self.folder / path).remove(name)
        self._commit(path, {} if path else provenance())
        self.tidy(path)
        while path and path not in self.groups:
            if any(each.startswith(f"{path}/") for each in self._nodes):
                break
            del self._nodes[path]
            self._commit("", self.attrs())
            (self.folder / path).remove(METADATA)
            (self.folder / path).prune()
            path = path.rpartition("/")[0]

    def clear(self) -> None:
        """Remove every dataset, and the root's attributes."""
        for path in reversed(self.groups):
            self.delete(path)
        if self.exists:
            self._commit("", provenance())


def _group_document(attrs: Mapping[str, Any]) -> dict[str, Any]:
    return {"zarr_format": 3, "node_type": "group", "attributes": dict(attrs)}


def _listing(nodes: Mapping[str, Any]) -> dict[str, Any]:
    return {
        "consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": nodes}
    }


def _place(item: tuple[str, dict[str, Any]]) -> tuple[str, bool]:
    """Groups go by name, each followed by its arrays in the dataset's order."""
    path, node = item
    return (path, False) if node["node_type"] == "group" else (path.rpartition("/")[0], True)
