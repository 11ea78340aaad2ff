"""Changes to a store of format 1, which ``docs/store-format.md`` describes.

A kill between any two steps leaves the dataset that was there, or else the new one.
"""

import contextlib
import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import asdict
from functools import partial
from typing import Any

from nmefld_xr.errors import StoreError
from nmefld_xr.io.store.backend import PARTIAL, Folder, Lease, locked
from nmefld_xr.io.store.format._attributes import from_json, to_json
from nmefld_xr.io.store.format._group import Group
from nmefld_xr.io.store.format._listing import DRAFT, METADATA, SPARE, Handover, Listing, join
from nmefld_xr.io.store.format._provenance import provenance
from nmefld_xr.io.store.format._survey_files import PARKED, survey

#: A group's own empty listing tells zarr not to search its folder for further members.
_INLINE = '"consolidated_metadata": {"kind": "inline", "must_understand": false, "metadata": {'


def _document(attrs: Mapping[str, Any], members: str | None = None) -> str:
    text = json.dumps({"zarr_format": 3, "node_type": "group", "attributes": to_json(attrs)})
    return text if members is None else text[:-1] + f", {_INLINE}{members}" + "}}}"


class Store(Listing):
    """The metadata of a store, as of its opening and of this writer's changes."""

    def __init__(self, folder: Folder, lease: Lease | None = None) -> None:
        super().__init__(folder)
        self.lease = lease
        #: Each group's part of the root's listing, so that a commit codes only what has changed.
        self._coded: dict[str, list[str]] = {}
        #: Within `together`, what is to follow the commit, and whether one is due.
        self._later: list[Callable[[], None]] | None = None
        self._due = False

    @classmethod
    @contextlib.contextmanager
    def for_writing(cls, folder: Folder) -> Iterator["Store"]:
        """The store, locked. Not even a lock is put into a folder that is not ours."""
        cls(folder)
        with locked(folder) as lease:
            store = cls(folder, lease)
            for path in store.groups:
                if path in store._attrs and not store.finished(path):
                    store._resume_handover(path)
            yield store

    def _resume_handover(self, path: str) -> None:
        try:
            group, handover = self.draft(path)
        except StoreError:  # whoever needs this group hears of it then
            return
        if handover is not None:
            self._hide(path, group.attrs | handover.bookkeeping)
            self.settle(path, group, handover)

    def check_owner(self) -> None:
        if self.lease is not None:
            self.lease.check()

    def check_free(self, path: str, group: Group, emptying: bool = False) -> None:
        """Refuse a group or an array whose name is taken, unless one is `emptying` the store."""
        parts, known = path.split("/"), self.members(path)
        above = [("/".join(parts[:n]), parts[n]) for n in range(len(parts))]
        taken = [join(*each) for each in above if each[1] in self._arrays.get(each[0], {})]
        # Where a draft is damaged, nothing says which folders are the dataset's own.
        checked = known or path not in self.groups
        present = set((self.folder / path).entries()) if checked else set()
        for name in (each for each in group.arrays if each not in known):
            if (place := join(path, name)) in self._attrs:
                taken += [] if emptying else [place]
            elif name in present and set((self.folder / place).entries()) - {PARKED}:
                raise StoreError(f"{self.folder.name}/{place} is in the way. Move it.")
        if taken:
            raise StoreError(f"{self.folder.name} already uses the name {taken[0]!r}.")

    def members(self, path: str) -> list[str]:
        """The names of a dataset's arrays, as far as its metadata are whole."""
        if path in self.groups and not self.finished(path):
            with contextlib.suppress(StoreError):
                return list(self.draft(path)[0].arrays)
        return list(self._arrays.get(path, {}))

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """Publish the changes to several groups at once."""
        later: list[Callable[[], None]] = []
        self._later = later
        try:
            yield
        finally:
            self._later = None
        if self._due:
            self._publish()
        if later:
            with self.together():
                for step in later:
                    step()

    def _code(self, path: str) -> list[str]:
        nodes = [(path, _document(self._attrs[path], ""))] if path else []
        for name, node in self._arrays.get(path, {}).items():
            strict = node | {"attributes": to_json(from_json(node["attributes"]))}
            nodes.append((join(path, name), json.dumps(strict)))
        return [f"{json.dumps(name)}: {text}" for name, text in nodes]

    def _publish(self) -> None:
        self.check_owner()
        self._coded = {p: self._coded.get(p) or self._code(p) for p in sorted(self._attrs)}
        members = ", ".join(each for part in self._coded.values() for each in part)
        self.folder.write(METADATA, _document(self._attrs[""], members).encode())
        self._due = False

    def _commit(
        self, path: str, attrs: Mapping[str, Any], then: Callable[[], None] = lambda: None
    ) -> None:
        """Set a group's attributes, and publish the list of all nodes."""
        self.check_owner()
        self._attrs.setdefault("", provenance())
        parts = path.split("/")
        changed = [p for n in range(1, len(parts)) if (p := "/".join(parts[:n])) not in self._attrs]
        self._attrs |= {parent: {} for parent in changed} | {path: dict(attrs)}
        self._coded.pop(path, None)
        for each in filter(None, [*changed, path]):
            (self.folder / each).write(METADATA, _document(self._attrs[each]).encode())
        if self._later is None:
            self._publish()
        else:
            self._due = True
        self._after(then)

    def annotate(self, attrs: Mapping[str, Any]) -> None:
        """Set attributes of the root. None removes one."""
        merged = self.attrs() | provenance(self.attrs()) | dict(attrs)
        merged = {key: value for key, value in merged.items() if value is not None}
        if merged != self.attrs():
            self._commit("", merged)

    def propose(self, path: str, draft: Mapping[str, Any]) -> None:
        """Write a group's draft. Beside a finished dataset, it says that a change has begun."""
        if not self.exists:
            self._attrs[""] = provenance()
            self._publish()
        self.check_owner()
        (self.folder / path).write(DRAFT, json.dumps(draft).encode())

    def _hide(self, path: str, attrs: Mapping[str, Any]) -> None:
        folder, names = self.folder / path, list(self._arrays.pop(path, {}))
        files = [f"{name}/{METADATA}" for name in names]
        self._commit(path, {**attrs, "nmefld_complete": 0}, lambda: self._remove(folder, files))

    @staticmethod
    def _remove(folder: Folder, files: Iterable[str]) -> None:
        folder.each(folder.remove, files)

    def begin(self, path: str, group: Group, bookkeeping: Mapping[str, Any]) -> None:
        """Mark a dataset as unfinished, and hide its arrays from readers."""
        self.propose(path, group.to_draft())
        self._hide(path, group.attrs | dict(bookkeeping))

    def replace(self, path: str, group: Group, handover: Handover) -> None:
        """Put a dataset that is whole, and partly parked, in the place of what is there."""
        self.propose(path, {"handover": asdict(handover), "dataset": group.to_draft()})
        self._hide(path, group.attrs | handover.bookkeeping)
        self._after(partial(self.settle, path, group, handover))

    def _after(self, step: Callable[[], None]) -> None:
        step() if self._later is None else self._later.append(step)

    def settle(self, path: str, group: Group, handover: Handover) -> None:
        """Bring a whole dataset's files into their places, and publish it. Each step may recur."""
        later, self._later = self._later, None  # a deletion's steps must not wait
        for other in reversed(handover.groups):
            if other in self.groups:
                self.delete(other)
        self._later = later

        def arrange(name: str) -> None:
            folder = self.folder / path / name
            if name not in group.bulk:
                folder.clear()
                return
            found = survey(folder, group.arrays[name], verify=None)
            self._remove(folder, [*found.stray, *[METADATA, SPARE] * (name in handover.arrays)])
            if found.stray:
                folder.prune()
            moves = {a: b for b, a in handover.parked.get(name, {}).items() if a in found.parked}
            folder.each(folder.move, moves, moves.values())
            if found.parked:
                (folder / PARKED).clear()

        self.check_owner()
        self.folder.each(arrange, {*handover.arrays, *group.arrays})
        self._finish(path, group, handover.bookkeeping)

    def _finish(self, path: str, group: Group, bookkeeping: Mapping[str, Any]) -> None:
        """Publish a dataset whose bulk is all in place."""
        folder = self.folder / path
        documents = {name: array.document() for name, array in group.arrays.items()}

        def describe(name: str) -> None:
            if name in group.labels:
                for index in group.arrays[name].indices():
                    group.arrays[name].write(folder / name, index, group.labels[name])
            (folder / name).write(METADATA, json.dumps(documents[name]).encode())

        folder.each(describe, documents)
        # xarray reads the coordinates that are not dimensions from this attribute.
        named = [name for name in group.coordinates if group.arrays[name].dims != (name,)]
        extra = {"nmefld_complete": 1} | ({"coordinates": " ".join(named)} if named else {})
        attrs = group.attrs | dict(sorted(bookkeeping.items())) | extra
        if documents:
            (folder / min(documents)).write(SPARE, json.dumps(to_json(attrs)).encode())
        self._arrays[path] = documents
        self._commit(path, attrs, partial(self.tidy, path))

    def tidy(self, path: str) -> None:
        """Remove what a killed writer has left beside a finished dataset."""
        parts = path.split("/") if path else []
        for folder in (self.folder / "/".join(parts[:n]) for n in range(len(parts) + 1)):
            for name in folder.entries() if folder.local else ():
                if name.endswith(PARTIAL) and name.startswith((METADATA, DRAFT)):
                    folder.remove(name)
        (self.folder / path).remove(DRAFT)

    def delete(self, path: str) -> None:
        """Remove a dataset. Groups inside it and other people's files stay."""
        names = self.members(path)
        try:
            group = self.group(path)
        except StoreError:  # what is damaged must still give way
            group = Group({}, {}, (), {})
        self.begin(path, group, provenance())
        for name in names:
            (self.folder / path / name).clear()
        self._commit(path, {} if path else provenance())
        self.tidy(path)
        while path and path not in self.groups:
            if any(each.startswith(f"{path}/") for each in self._attrs):
                break
            del self._attrs[path]
            self._publish()
            (self.folder / path).remove(METADATA)
            (self.folder / path).prune()
            path = path.rpartition("/")[0]

    def clear(self) -> None:
        """Remove every dataset, and the root's attributes."""
        for path in reversed(self.groups):
            self.delete(path)
        if self.exists:
            self._commit("", provenance())
