"""Which stored chunks a dataset can use.

A chunk is used if its labels agree, and it has the same recipe or else proves the same when it is
computed again. A chunk that proves to be another's is the reason to refuse the dataset.
"""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from enum import Enum
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from nmefld_xr.io.store.backend import Folder
from nmefld_xr.io.store.format import Group, Index, StoredArray, as_text
from nmefld_xr.io.store.resume._matching import counterpart, is_final, time_axis
from nmefld_xr.io.store.resume._missing_chunks import Target, compute_chunks
from nmefld_xr.io.store.resume._record import Record
from nmefld_xr.schema import Array

CHECKPOINT = "checkpoint"
#: Trajectories that drift apart are compared over one part in so many of each chunk.
_BEGINNING = 16


class Likeness(Enum):
    SAME = 0
    #: As on another processor, or with another release of a library.
    ROUNDED = 1
    OTHER = 2


def likeness(stored: Array, fresh: Any) -> Likeness:
    fresh = np.asarray(fresh).reshape(stored.shape)
    if stored.dtype.kind not in "fc":
        fresh = as_text(fresh, "A variable") if stored.dtype.kind == "U" else fresh
        return Likeness.SAME if np.array_equal(stored, fresh) else Likeness.OTHER
    if np.array_equal(stored, fresh, equal_nan=True):
        return Likeness.SAME
    peak = np.abs(stored[np.isfinite(stored)]).max(initial=0)
    # What vanishes by symmetry, like a current without bias, is rounding alone and has no peak.
    allowed = max(np.finfo(stored.dtype).eps ** 0.6, 1e-7) * peak + 1e-14
    close = np.allclose(stored, fresh, rtol=0, atol=allowed, equal_nan=True)
    return Likeness.ROUNDED if close else Likeness.OTHER


class Differs(Exception):
    """The values of the variable that it names are not the stored ones."""


@dataclass
class Chunks:
    """One array's stored chunks, seen from the new dataset."""

    #: The file of each new chunk that is stored, and that chunk's index in the stored layout.
    kept: dict[Index, tuple[str, Index | None]] = field(default_factory=dict)
    #: The whole chunks of the stored layout that have no place in the new one.
    dropped: list[Index] = field(default_factory=list)
    #: The files that are parked, and those in the places of chunks.
    parked: set[str] = field(default_factory=set)
    placed: set[str] = field(default_factory=set)

    def mask(self, array: StoredArray) -> Array:
        return mask(array, self.kept)


def mask(array: StoredArray, indices: Iterable[Index]) -> Array:
    marked = np.zeros(array.grid, bool)
    for index in indices:
        marked[index] = True
    return marked


def _flat(array: StoredArray, index: Index) -> int:
    return int(np.ravel_multi_index(index, array.grid)) if index else 0


def _compare(
    drifting: bool, array: StoredArray, folder: Folder, index: Index, file: str, block: Any
) -> Likeness:
    found = likeness(stored := array.read(folder, index, file), block)
    if found is Likeness.OTHER and drifting and {"trajectory", "t"} <= {*array.dims}:
        axis = array.dims.index("t")
        first = np.arange(stored.shape[axis])[: max(2, array.chunks[axis] // _BEGINNING)]
        starts = (np.reshape(each, stored.shape).take(first, axis) for each in (stored, block))
        return found if likeness(*starts) is Likeness.OTHER else Likeness.ROUNDED
    return found


@dataclass
class Reuse:
    """Takes out of `chunks` what cannot be shown to be the same, and raises `Differs`."""

    folder: Folder
    old: Group
    new: Group
    variables: Mapping[str, xr.Variable]
    chunks: Mapping[str, Chunks]
    drifting: bool

    def _part(self, name: str, index: Index) -> xr.Variable | None:
        indexers = counterpart(self.old, self.new, name, index)
        return None if indexers is None else self.variables[name].isel(indexers)

    def _likeness(self, name: str, index: Index, values: Any) -> Likeness:
        found = _compare(
            self.drifting, self.old.arrays[name], self.folder / name, index, "", values
        )
        if found is Likeness.OTHER:
            raise Differs(name)
        return found

    def check_coordinates(self) -> None:
        """Those that are no dimensions, such as a value that goes with each sweep point."""
        for name, stored in self.old.labels.items():
            if name not in self.new.sizes and stored.size and stored.ndim:
                part = self._part(name, (0,) * stored.ndim)
                whole = self.old.arrays[name].count == 1
                if whole and part is not None and likeness(stored, part.values) is Likeness.OTHER:
                    raise Differs(name)

    def check_in_memory(self, name: str, exactly: bool) -> None:
        chunks, array, data = self.chunks[name], self.new.arrays[name], self.variables[name].data
        for index in chunks.dropped:
            if (part := self._part(name, index)) is not None:
                self._likeness(name, index, part.values)
        for index, (file, _) in list(chunks.kept.items()):
            found = _compare(False, array, self.folder / name, index, file, data[array.cut(index)])
            if found is Likeness.OTHER:
                raise Differs(name)
            if found is Likeness.ROUNDED and exactly:
                del chunks.kept[index]

    def _unproved(self, name: str, record: Record, recipes: list[str | None]) -> list[Index]:
        before, after = self.old.arrays.get(name), self.new.arrays[name]
        kept, folder = self.chunks[name].kept, self.folder / name
        if before is None or len(noted := record.recipes.get(name, ())) != before.count:
            return [index for index, (_, was) in kept.items() if was is not None]
        checksums = record.checksums.get(name) or [None] * before.count

        def is_proved(index: Index) -> bool:
            file, was = kept[index]
            if was is None:  # it is parked under the name of its recipe
                return True
            recipe, at = recipes[_flat(after, index)], _flat(before, was)
            if recipe is None or recipe != noted[at]:
                return False
            # xarray may have written other values into the store since.
            return checksums[at] is None or checksums[at] == before.checksum(folder, file)

        return [
            i for i, proved in zip(kept, folder.each(is_proved, kept), strict=True) if not proved
        ]

    def _is_chained(self, name: str) -> bool:
        return CHECKPOINT in self.new.bulk and time_axis(self.new.arrays[name]) is not None

    def _drop_unwitnessed(self, checkpoints: list[Index]) -> None:
        """A checkpoint's words cannot be compared up to rounding. Its samples speak for it."""

        def block(array: StoredArray, index: Index) -> tuple[int, ...]:
            outer = (*self.new.layout.sweep, "trajectory")
            at = dict(zip(array.dims, index, strict=True))
            return *(at.get(dim, 0) for dim in outer), index[time_axis(array) or 0]

        state = self.new.arrays[CHECKPOINT]
        last = tuple(n - 1 for n in state.grid)
        witnessed = set()
        for name in (n for n in self.chunks if n != CHECKPOINT and self._is_chained(n)):
            array = self.new.arrays[name]
            if block(array, tuple(n - 1 for n in array.grid)) == block(state, last):
                witnessed |= {block(array, index) for index in self.chunks[name].kept}
        for index in checkpoints:
            if block(state, index) not in witnessed:
                del self.chunks[CHECKPOINT].kept[index]

    def check_lazy(
        self,
        record: Record,
        recipes: Mapping[str, list[str | None]],
        target: Callable[[str], Target],
    ) -> bool:
        """Says whether any chunk had to be computed again."""
        unproved = {name: self._unproved(name, record, recipes[name]) for name in recipes}
        computed = any(unproved.values())
        if CHECKPOINT in unproved and self._is_chained(CHECKPOINT):
            checkpoints = unproved.pop(CHECKPOINT)
            signed = record.first_release and self.old.attrs.get("embedding_method") == "path"
            if signed and not self.drifting:
                # That release gave the memory's states other signs, which no sample shows.
                for index in checkpoints:
                    del self.chunks[CHECKPOINT].kept[index]
            else:
                self._drop_unwitnessed(checkpoints)
        targets = {}
        for name in recipes:
            whole, wanted = target(name), mask(self.new.arrays[name], unproved.get(name, ()))
            files = {index: file for index, (file, _) in self.chunks[name].kept.items()}
            stored = np.array(whole.stored & ~wanted)  # also without dimensions
            targets[name] = dataclasses.replace(whole, wanted=wanted, stored=stored, files=files)
        names = {id(each): name for name, each in targets.items()}
        others = self._first_dropped(recipes, targets)

        def judge(each: Target, index: Index, found: Likeness) -> None:
            name = each.folder.name.rpartition("/")[2]
            if found is Likeness.OTHER:
                raise Differs(name)
            # Rounding grows along a trajectory, so one that is computed again would not go on
            # into the blocks after it.
            if found is Likeness.ROUNDED and id(each) in names and not self._is_chained(name):
                del self.chunks[name].kept[index]

        compute_chunks([*targets.values(), *others], partial(_compare, self.drifting), judge)
        return computed

    def _first_dropped(self, names: Iterable[str], like: Mapping[str, Target]) -> list[Target]:
        """The first of each array's chunks that are to be lost, so that a refusal comes early."""
        parts = []
        for name in (each for each in names if self.chunks[each].dropped):
            array, index = self.old.arrays[name], self.chunks[name].dropped[0]
            axis = time_axis(array)
            late = is_final(array) if axis is None else index[axis] > 0 or name == CHECKPOINT
            if not late and (part := self._part(name, index)) is not None:
                extent, first = array.extent(index), (0,) * len(index)
                data = da.asarray(part.data).rechunk(-1).reshape(extent)
                one = dataclasses.replace(array, shape=extent)
                own: dict[str, Any] = {"wanted": mask(one, [first]), "stored": mask(one, [])}
                own |= {
                    "sweep": {},
                    "data": data,
                    "array": one,
                    "files": {first: array.file(index)},
                }
                parts.append(dataclasses.replace(like[name], group=name, **own))
        return parts

    def check_dropped(self, files: Mapping[str, Mapping[Index, str]]) -> None:
        """Compare the chunks that are to be lost with the new ones, which wait in `files`."""
        order = [
            (is_final(array), index[time_axis(array) or 0] if index else 0, name, index)
            for name, array in self.old.bulk.items()
            if name != CHECKPOINT and self.variables[name].chunks is not None
            for index in self.chunks[name].dropped
        ]
        parted = False
        for *_, name, index in sorted(order):
            array, indexers = self.new.arrays[name], counterpart(self.old, self.new, name, index)
            chained = CHECKPOINT in self.new.bulk and "trajectory" in array.dims
            if indexers is None or (chained and parted):
                continue

            def read(at: Index, name: str = name) -> Array:
                return self.new.arrays[name].read(self.folder / name, at, files[name].get(at, ""))

            wanted = [
                np.arange(n)[indexers[d]] for d, n in zip(array.dims, array.shape, strict=True)
            ]
            found = self._likeness(name, index, array.take(read, wanted))
            parted |= chained and found is Likeness.ROUNDED
