"""A store's metadata as a reader finds them.

The root's ``zarr.json`` lists every group and array, and is replaced atomically. A group's arrays
are listed, and have metadata of their own, only while every chunk is there. No reader of zarr can
therefore mistake fill values for results.
"""

import contextlib
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from nmefld_xr.errors import InputError, StoreError, suggestion
from nmefld_xr.io.store.backend import LOCKS, PARTIAL, Folder
from nmefld_xr.io.store.format._array import StoredArray
from nmefld_xr.io.store.format._attributes import PREFIX, from_json, without_bookkeeping
from nmefld_xr.io.store.format._group import Group
from nmefld_xr.io.store.format._provenance import NotOurs, check_format

METADATA = "zarr.json"
DRAFT = "draft.json"
#: A copy of a dataset's attributes, all of which xarray replaces when it adds to the group.
SPARE = "dataset.json"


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


def join(*parts: str) -> str:
    return "/".join(part for part in parts if part)


def edition_of(attrs: Mapping[str, Any]) -> str | None:
    """What names the values of a whole dataset. It is empty for those of the first release."""
    return attrs.get("nmefld_checksum", "" if attrs.get("nmefld_complete") else None)


@dataclass(frozen=True)
class Handover:
    """What is left to do once a new dataset is whole beside the one that it replaces."""

    #: The store's own attributes of the new dataset.
    bookkeeping: dict[str, Any]
    #: For each array, the files that wait, by their places.
    parked: dict[str, dict[str, str]]
    #: What gives way.
    arrays: list[str]
    groups: list[str]


class Listing:
    """The metadata of a store, as of its opening."""

    def __init__(self, folder: Folder) -> None:
        self.folder = folder
        #: The attributes of each group, and the ``zarr.json`` of each of its arrays.
        self._attrs: dict[str, dict[str, Any]] = {}
        self._arrays: dict[str, dict[str, dict[str, Any]]] = {}
        content = folder.read(METADATA)
        if content is None:
            left = (name for name in folder.entries() if name not in LOCKS)
            if folder.is_file() or any(
                not (name.startswith((METADATA, *LOCKS)) and name.endswith(PARTIAL))
                for name in left
            ):
                check_format({}, folder.name)
            return
        with self._parsing(METADATA):
            root = json.loads(content)
            listed = root.pop("consolidated_metadata", None)
            for path, node in ({"": root} | (listed["metadata"] if listed else {})).items():
                if node["node_type"] == "group":
                    self._attrs[path] = from_json(node.get("attributes", {}))
                else:
                    group, _, name = path.rpartition("/")
                    self._arrays.setdefault(group, {})[name] = node
            for path in self._arrays:
                if "nmefld_complete" not in self.attrs(path):
                    self._restore(path)
            formats = (each for each in self._attrs.values() if "nmefld_format" in each)
            check_format(found := next(formats, {}), folder.name)
        if not listed:
            raise NotOurs(f"Another program has rewritten {folder.name}. It is left as it is.")
        self._attrs[""].setdefault("nmefld_format", found["nmefld_format"])

    def _restore(self, path: str) -> None:
        """Find the attributes of a group that xarray has written, or added to."""
        attrs, arrays = self.attrs(path), self._arrays[path]
        ours = (name for name in sorted(arrays) if StoredArray.is_ours(arrays[name]))
        spares = ((self.folder / path / name).read(SPARE) for name in ours)
        if spare := next(filter(None, spares), None):
            before = from_json(json.loads(spare))
            names = [n for each in (before, attrs) for n in each.get("coordinates", "").split()]
            self._attrs[path] = before | attrs | {"coordinates": " ".join(dict.fromkeys(names))}
        elif "stage" in attrs:
            self._attrs[path] = attrs | {"nmefld_complete": 1}

    @contextlib.contextmanager
    def _parsing(self, file: str) -> Iterator[None]:
        try:
            yield
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise StoreError(f"{self.folder.name}/{file} is damaged: {error!r}.") from error

    @property
    def exists(self) -> bool:
        return bool(self._attrs)

    @property
    def groups(self) -> list[str]:
        """The paths of the datasets, finished or not."""
        return sorted(path for path, attrs in self._attrs.items() if "nmefld_complete" in attrs)

    def attrs(self, path: str = "") -> dict[str, Any]:
        return dict(self._attrs.get(path, {}))

    def bookkeeping(self, path: str = "") -> dict[str, Any]:
        return {key: value for key, value in self.attrs(path).items() if key.startswith(PREFIX)}

    def finished(self, path: str) -> bool:
        return bool(self._attrs.get(path, {}).get("nmefld_complete"))

    def changing(self, path: str) -> bool:
        """Whether a writer has begun to extend or replace a finished dataset."""
        return self.finished(path) and DRAFT in (self.folder / path).entries()

    def recoded(self, path: str) -> list[str]:
        """The arrays of a finished dataset that xarray has written in its own way."""
        with self._parsing(METADATA):
            arrays = self._arrays.get(path, {})
            return [name for name, node in arrays.items() if not StoredArray.is_ours(node)]

    def draft(self, path: str) -> tuple[Group, Handover | None]:
        """An unfinished dataset, with its handover if it is whole."""
        with self._parsing(join(path, DRAFT)):
            draft = json.loads((self.folder / path).read(DRAFT) or b"")
            if "handover" in draft:
                return Group.from_draft(draft["dataset"]), Handover(**draft["handover"])
            return Group.from_draft(draft), None

    def group(self, path: str) -> Group:
        """The description of a dataset, finished or not. It lacks what xarray has recoded."""
        if "nmefld_complete" not in self._attrs.get(path, {}):
            raise no_such_group(self.folder.name, path, self.groups)
        if not self.finished(path):
            return self.draft(path)[0]
        recoded = self.recoded(path)
        with self._parsing(METADATA):
            nodes = self._arrays.get(path, {}).items()
            arrays = {n: StoredArray.from_document(node) for n, node in nodes if n not in recoded}
        named = self.attrs(path).get("coordinates", "").split()
        coordinates = tuple(n for n, array in arrays.items() if n in named or array.dims == (n,))
        # Without its labels, nothing says what the other chunks hold.
        advice = "Copy the store again, or run afresh and ask to overwrite it."

        def labels(name: str) -> Any:
            array = arrays[name]
            return array.assemble(partial(array.read, self.folder / path / name, advice=advice))

        values = dict(zip(coordinates, self.folder.each(labels, coordinates), strict=True))
        return Group(without_bookkeeping(self.attrs(path)), arrays, coordinates, values)

    def size(self, path: str) -> int:
        """The bytes in a dataset's files."""
        inner = tuple(f"{each}/" for each in self.groups if each.startswith(path) and each != path)
        files = (self.folder / path).files()
        return sum(size for file, size in files if not join(path, file).startswith(inner))
