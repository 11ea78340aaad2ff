"""Read a dataset as it was when it was opened, or else say that it is gone.

A writer changes a group's ``zarr.json`` before it moves any chunk. A chunk is therefore the right
one if that file says the same before and after the chunk is read.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np

from nmefld_xr.errors import StoreError
from nmefld_xr.io.store.backend import Folder
from nmefld_xr.io.store.format import METADATA, Group, Index, Store, StoredArray, edition_of
from nmefld_xr.io.store.resume._matching import TIMES, end, is_final, labels, positions
from nmefld_xr.io.store.resume._record import RECORD, Record
from nmefld_xr.schema import Array


@lru_cache(maxsize=32)
def _named_in(document: bytes | None) -> str | None:
    """The edition whose chunks are all in their places, if any."""
    attrs = json.loads(document)["attributes"] if document else {}
    return edition_of(attrs) if attrs.get("nmefld_complete") else None


@dataclass(frozen=True, eq=False)
class Edition:
    """One state of the dataset `path` in the store `root`. It is small, since tasks carry it."""

    root: Folder
    path: str
    name: str | None
    parameters: Mapping[str, Array]
    end: list[Any]
    #: While a handover is under way, the files that may not have reached their places.
    parked: Mapping[str, Mapping[str, str]]

    @classmethod
    def open(cls, store: Store, path: str) -> tuple["Edition", Group]:
        """The present edition of a dataset, and its description."""
        group, attrs, parked = store.group(path), store.attrs(path), {}
        if not store.finished(path):
            if (handover := store.draft(path)[1]) is None:
                raise StoreError(
                    f"{(store.folder / path).name} is unfinished. Repeat the run that began it, "
                    "and it goes on from where it stopped. `nmefld info` says how far it has come."
                )
            attrs, parked = handover.bookkeeping, handover.parked
        parameters = {name: labels(group, name) for name in group.layout.parameters}
        return cls(store.folder, path, edition_of(attrs), parameters, end(group), parked), group

    @property
    def folder(self) -> Folder:
        return self.root / self.path

    def read(self, name: str, array: StoredArray, index: Index) -> Array:
        """A chunk of the variable `name`, wherever it is now."""
        document = self.folder.read(METADATA)
        while True:
            parked = ""
            if _named_in(document) != self.name:
                later, group, earlier = _present(self.root, self.path, document)
                if later.name == self.name or self.name not in earlier:  # it may be out of date
                    later, group, earlier = _present.__wrapped__(self.root, self.path, document)
                if later.name != self.name:
                    if self.name not in earlier:
                        raise self._gone("has been replaced")
                    return self._from(later, group, name, array, index)
                parked = later.parked.get(name, {}).get(array.file(index), "")
            outcome: Array | StoreError
            try:
                outcome = array.read(self.folder / name, index, parked)
            except StoreError as error:
                outcome = error
            before, document = document, self.folder.read(METADATA)
            if document == before:
                if isinstance(outcome, StoreError):
                    raise outcome
                return outcome

    def _gone(self, change: str) -> StoreError:
        return StoreError(f"{self.folder.name} {change} since it was opened. Load it again.")

    def _from(
        self, later: "Edition", group: Group, name: str, array: StoredArray, index: Index
    ) -> Array:
        """The same values, from an edition that extends this one."""
        now, region = group.arrays[name], dict(zip(array.dims, array.region(index), strict=True))
        closing = (a for a, dim in enumerate(array.dims) if dim in TIMES[1:])
        at_end = is_final(array) or any(index[a] == array.grid[a] - 1 for a in closing)
        if at_end and later.end != self.end:
            raise self._gone(f"has been run further, which changes {name},")
        wanted = []
        for dim in now.dims:
            if dim in self.parameters:
                own = self.parameters[dim][region.get(dim, slice(None))]
                wanted.append(positions(own, later.parameters[dim]))
            else:
                wanted.append(np.arange(region[dim].start, region[dim].stop))
        return now.take(partial(later.read, name, now), wanted).reshape(array.extent(index))


@lru_cache(maxsize=8)
def _present(root: Folder, path: str, document: bytes | None) -> tuple[Edition, Group, list[str]]:
    """The edition that the store holds now, and those that it extends."""
    try:
        edition, group = Edition.open(Store(root), path)
    except StoreError as error:
        raise StoreError(f"{(root / path).name} has changed since it was opened. {error}") from None
    parked = edition.parked.get(min(group.bulk, default=""), {}).get(RECORD, "")
    return edition, group, Record.read(edition.folder, group, parked).earlier
