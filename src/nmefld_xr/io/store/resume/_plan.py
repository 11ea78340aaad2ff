"""Work out what writing a dataset takes, without touching the store, and then do it."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph
from dask.utils import key_split

from nmefld_xr.errors import StoreError
from nmefld_xr.io.store.format import Group, Index, Store, provenance, survey
from nmefld_xr.io.store.resume._matching import (
    counterpart,
    differences,
    identities,
    is_final,
    same_values,
)
from nmefld_xr.io.store.resume._missing_chunks import Target, write_missing
from nmefld_xr.schema import Array

#: In an array's folder: chunks on their way to another index, and the name of its dask graph.
_PARKED = "parked"
_GRAPH = "graph"


def refusal(name: str, reasons: list[str]) -> StoreError:
    more = f"; and {len(reasons) - 5} more" if len(reasons) > 5 else ""
    return StoreError(
        f"{name} holds other results: {'; '.join(reasons[:5])}{more}. Nothing was changed. "
        "Write to another path, or ask to overwrite it."
    )


def inherited(dataset: xr.Dataset) -> dict[str, Any]:
    """The provenance that `load` has left with `dataset`, unless it is of an earlier stage."""
    origin = dict(dataset.encoding.get("nmefld", {}))
    return origin if origin.pop("stage", None) == dataset.attrs.get("stage") else {}


def _compute(arrays: list[da.Array]) -> tuple[Array, ...]:
    """Compute small parts of a large graph. dask's optimiser would repeat the tasks they share."""
    keys = set(flatten([each.__dask_keys__() for each in arrays]))
    graph = dict(HighLevelGraph.merge(*(each.dask for each in arrays)).cull(keys))
    parts = (da.Array(graph, each.name, each.chunks, each.dtype) for each in arrays)
    return dask.compute(*parts, optimize_graph=False)


@dataclasses.dataclass
class _Changes:
    """What happens to one array's files before any is computed."""

    whole: Array
    remove: list[str] = dataclasses.field(default_factory=list)
    park: list[tuple[str, str]] = dataclasses.field(default_factory=list)
    place: list[tuple[str, str]] = dataclasses.field(default_factory=list)


class Plan:
    """How `dataset` gets into the group `path`. Making a plan refuses what does not match.

    With `fresh`, what the store holds is taken as gone. With `trusted`, the caller vouches that
    lazy variables continue the stored ones, and none is computed to check it.
    """

    def __init__(
        self,
        store: Store,
        path: str,
        dataset: xr.Dataset,
        *,
        fresh: bool = False,
        trusted: bool = False,
    ) -> None:
        self._store, self._path, self._dataset, self._trusted = store, path, dataset, trusted
        self._folder = store.folder / path
        self._new = Group.of(dataset)
        self._old = store.group(path) if path in store.groups and not fresh else None
        self._damaged: list[str] = []
        if self._old is None:
            bulk = self._new.bulk
            self._changes = {name: _Changes(np.zeros(bulk[name].grid, bool)) for name in bulk}
            return
        if reasons := differences(self._old, self._new):
            raise refusal(self._folder.name, reasons)
        self._keep_chunk_shapes(self._old)
        stored, self._changes = {}, {}
        for name in self._new.bulk:
            stored[name], self._changes[name] = self._match(self._old, name)
        self._compare_values(self._old, stored)

    @property
    def total_bytes(self) -> int:
        return sum(array.count * array.file_size for array in self._new.bulk.values())

    @property
    def missing_bytes(self) -> int:
        return sum(
            int(np.sum(~self._changes[name].whole)) * array.file_size
            for name, array in self._new.bulk.items()
        )

    @property
    def done(self) -> bool:
        """Whether the store holds exactly this dataset already."""
        old, new = self._old, self._new
        return (
            old is not None
            and self._store.finished(self._path)
            and old.arrays == new.arrays
            and not any(each.place for each in self._changes.values())
            and all(same_values(old.labels[name], new.labels[name]) for name in old.labels)
            and not self.missing_bytes
        )

    def _keep_chunk_shapes(self, old: Group) -> None:
        """Stored chunks are of use only if the new ones have their shape."""
        for name, array in self._new.bulk.items():
            before = old.arrays[name]
            kept = {
                dim: chunk
                for dim, chunk, size in zip(before.dims, before.chunks, before.shape, strict=True)
                if chunk < size or size == self._new.sizes.get(dim)
            }
            chunks = tuple(map(kept.get, array.dims, array.chunks))
            self._new.arrays[name] = dataclasses.replace(array, chunks=chunks)

    def _match(self, old: Group, name: str) -> tuple[Array, _Changes]:
        """The whole chunks under the stored layout, and where they go under the new one."""
        before, after, folder = old.arrays[name], self._new.arrays[name], self._folder / name
        found = survey(folder, before)
        self._damaged += [f"{folder.name}/{file}" for file in found.damaged]
        changes = _Changes(np.zeros(after.grid, bool), found.stray + found.damaged)
        identity = identities(old, name)
        files = {each: f"{_PARKED}/{each}" for each in (folder / _PARKED).entries()}
        files |= {identity(i): before.file(i) for i in before.indices() if found.whole[i]}
        identity = identities(self._new, name)
        for index in after.indices() if files else ():
            wanted = identity(index)
            if (source := files.pop(wanted, None)) is not None:
                changes.whole[index] = True
                parked = f"{_PARKED}/{wanted}"
                if source != after.file(index):
                    changes.park += [(source, parked)] if source != parked else []
                    changes.place.append((parked, after.file(index)))
        changes.remove += files.values()
        return found.whole, changes

    def _compare_values(self, old: Group, stored: dict[str, Array]) -> None:
        """Attributes cannot tell a changed callable, or changed data, so values must agree too.

        Values in memory are all compared. Of a lazy variable whose graph is not the one that wrote
        the store, the first stored chunk is computed again.
        """
        changed, derived, lazy = set(), set(), {}
        for name, array in old.arrays.items():
            variable, folder = self._dataset.variables[name], self._folder / name
            if name in old.labels:
                whole = (slice(None),) * len(array.dims)
                if name not in self._new.sizes and old.labels[name].size:
                    part = counterpart(old, self._new, name, whole, variable)
                    if part is not None and not same_values(old.labels[name], part.values):
                        changed.add(name)
                continue
            indices: list[Index] = [tuple(map(int, i)) for i in np.argwhere(stored[name])]
            if variable.chunks is not None:
                graph, writer = variable.data.name, (folder.read(_GRAPH) or b"").decode()
                # These take a whole run to compute, and the samples speak for them.
                costly = "checkpoint" in old.arrays and (is_final(array) or name == "checkpoint")
                indices = [] if self._trusted or graph == writer or costly else indices[:1]
                # Saving would do nothing, and so drop an edit that the first chunk does not show.
                if indices and self.done and key_split(graph) != key_split(writer):
                    derived.add(name)
            for index in indices:
                part = counterpart(old, self._new, name, array.region(index), variable)
                if part is not None and part.chunks is not None:
                    lazy[name, index] = part.data
                elif part is not None and not same_values(array.read(folder, index), part.data):
                    changed.add(name)
        if lazy and not changed:
            for (name, index), fresh in zip(lazy, _compute(list(lazy.values())), strict=True):
                if not same_values(old.arrays[name].read(self._folder / name, index), fresh):
                    changed.add(name)
        if changed:
            names = ", ".join(sorted(changed))
            raise refusal(self._folder.name, [f"the values of {names} differ"])
        if derived:
            names = ", ".join(sorted(derived))
            raise refusal(self._folder.name, [f"{names} came from another computation"])

    def run(self, advance: Callable[[int], None] = lambda size: None) -> None:
        """Write what is missing. A kill at any point leaves a store that a new plan can use."""
        store, path, new = self._store, self._path, self._new
        if self.done:
            store.tidy(path)
            return
        store.check_free(path, new)
        if self._damaged:
            more = f" and {len(self._damaged) - 5} more" if len(self._damaged) > 5 else ""
            names = ", ".join(self._damaged[:5]) + more
            warnings.warn(f"Truncated or damaged, and computed again: {names}.", stacklevel=3)
        origin = inherited(self._dataset)
        bookkeeping = origin | store.bookkeeping(path) | provenance(origin, store.attrs(path))
        if self._old is None:
            for name in new.arrays:
                if (self._folder / name).entries():
                    raise StoreError(f"{self._folder.name}/{name} is in the way. Move it.")
        store.begin(path, self._old or new, bookkeeping)
        # The chunks that stay in place are right under both layouts. The others wait, under names
        # that say what they hold, while the layout changes.
        for name, changes in self._changes.items():
            folder = self._folder / name
            for file in changes.remove:
                folder.remove(file)
            for source, target in changes.park:
                folder.move(source, target)
            if changes.remove:
                folder.prune()
        if self._old is not None:
            store.redraft(path, new)
        targets = []
        for name, array in new.bulk.items():
            folder, data = self._folder / name, self._dataset.variables[name].data
            for source, target in self._changes[name].place:
                folder.move(source, target)
            if not isinstance(data, da.Array):
                for index in array.indices():
                    if not self._changes[name].whole[index]:
                        array.write(folder, index, data[array.region(index)])
                        advance(array.file_size)
            elif array.count:
                if not self._trusted:
                    folder.write(_GRAPH, data.name.encode())
                data = data.rechunk(array.chunks, method="tasks")
                targets.append(Target(data, array, folder, self._changes[name].whole.copy()))
        write_missing(targets, new.layout.sweep, advance)
        for each in targets:
            each.folder.remove_partials()
        store.finish(path, new)
