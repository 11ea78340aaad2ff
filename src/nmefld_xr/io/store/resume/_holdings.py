"""What a store already holds of a dataset. Nothing here changes the store."""

import dataclasses
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from nmefld_xr.errors import StoreError
from nmefld_xr.io.store.format import PARKED, Group, Index, Store, survey
from nmefld_xr.io.store.resume._matching import (
    Identities,
    changed_values,
    differences,
    digest,
    settings,
    with_stored_labels,
)
from nmefld_xr.io.store.resume._missing_chunks import Target
from nmefld_xr.io.store.resume._recipes import Recipes
from nmefld_xr.io.store.resume._record import Record
from nmefld_xr.io.store.resume._recorded import as_recorded, same_points, with_stored_values
from nmefld_xr.io.store.resume._reuse import Chunks, Differs, Reuse
from nmefld_xr.schema import SCALES

#: The scales that only suggest defaults, and that the first release estimated otherwise.
_ESTIMATES = ("fastest_rate", "relaxation_time")


class Mismatch(StoreError):
    """A store holds other results than those that are to be written."""


def refusal(name: str, reasons: list[str]) -> StoreError:
    more = f"; and {len(reasons) - 5} more" if len(reasons) > 5 else ""
    return Mismatch(
        f"{name} holds other results: {'; '.join(reasons[:5])}{more}. Nothing was changed. "
        "Write to another path, or ask to overwrite it."
    )


def inherited(dataset: xr.Dataset) -> dict[str, Any]:
    """The provenance that `load` has left with `dataset`, unless it is of an earlier stage."""
    origin = dict(dataset.encoding.get("nmefld", {}))
    return origin if origin.pop("stage", None) == dataset.attrs.get("stage") else {}


class Holdings:
    """What the group `path` holds of `dataset`. It refuses a dataset that does not match.

    Parameters
    ----------
    fresh
        What the group holds gives way. With `alone`, so do all other groups.
    trusted
        The caller vouches that lazy variables continue the stored ones. None is computed to check.
    recorded
        The caller vouches for the settings too. What differs is then this version's doing, and
        the group keeps its stored scales, and gains no variables or attributes.
    drifting
        The caller vouches that no sample is edited. Trajectories may then have drifted from the
        stored ones by the growth of rounding, and must agree only where each chunk begins.
    derived
        The dataset is cheap, and follows from other groups. It replaces what does not match.
    """

    def __init__(
        self,
        store: Store,
        path: str,
        dataset: xr.Dataset,
        *,
        fresh: bool = False,
        alone: bool = False,
        trusted: bool = False,
        recorded: bool = False,
        drifting: bool = False,
        derived: bool = False,
    ) -> None:
        self.store, self._path, self._folder = store, path, store.folder / path
        self._origin, self._trusted = inherited(dataset), trusted or recorded
        self._drifting = drifting
        self._leaving = [each for each in store.groups if each != path and alone]
        self._variables = {str(name): each for name, each in dataset.variables.items()}
        self._new = given = Group.of(dataset)
        self._start_afresh()
        if path in store.groups and not fresh:
            try:
                self._continue(recorded, derived)
            except Mismatch:
                if not derived:
                    raise
                self._new = given
                self._start_afresh()

    def _start_afresh(self) -> None:
        self._old: Group | None = None
        self._record = Record()
        self._chunks = {name: Chunks() for name in self._new.bulk}
        self._damaged: list[str] = []
        self._verified = False
        #: The files of the chunks that wait for their places.
        self._files: dict[str, dict[Index, str]] = {}
        for cached in ("_lazy", "_recipes", "_identities"):
            vars(self).pop(cached, None)

    def _refusal(self, reasons: list[str]) -> StoreError:
        return refusal(self._folder.name, reasons)

    def _continue(self, recorded: bool, derived: bool) -> None:
        if recoded := self.store.recoded(self._path):
            raise self._refusal([f"xarray has written {', '.join(recoded[:3])} there"])
        old, given = self.store.group(self._path), self._new
        self._old, self._record = old, Record.of(self.store, self._path, old)
        new = with_stored_labels(as_recorded(given, old) if recorded else given, old)
        lazy = any(self._variables[name].chunks is not None for name in new.bulk)
        reasons = differences(old, new, digests=self._trusted and lazy)
        if self._trusted and not recorded:  # a setting that was left out before
            added = {k: v for k, v in settings(new.attrs).items() if k not in old.attrs}
            reasons += changed_values({}, added)
        if derived and old.arrays.keys() != new.arrays.keys():
            reasons.append("its variables")
        embedding = recorded and old.attrs.get("stage") == "embedding"
        if reasons and embedding and self.store.finished(self._path) and same_points(old, new):
            self._new, self._chunks = old, {name: Chunks() for name in old.bulk}
            self._match(old, old)
            if not self.missing_bytes:
                return
        if reasons:
            raise self._refusal(reasons)
        new = self._with_stored_chunks(new, old)
        self._new = dataclasses.replace(new, attrs=new.attrs | old.attrs) if self._trusted else new
        self._chunks = {name: Chunks() for name in new.bulk}
        self._match(old, new)
        if self._trusted and old.attrs.get("stage") == "embedding":
            self._drop_torn_points(old, new)
        try:
            self._compare(self._reuse(old, new), recorded)
        except Differs as error:
            causes = list(changed_values(settings(old.attrs), settings(new.attrs)))
            raise self._refusal([f"the values of {error} differ", *causes]) from None
        if not self._trusted:  # the store is to hold the very dataset that was given
            self._new = dataclasses.replace(new, labels=given.labels)

    def _reuse(self, old: Group, new: Group) -> Reuse:
        return Reuse(self._folder, old, new, self._variables, self._chunks, self._drifting)

    @staticmethod
    def _with_stored_chunks(new: Group, old: Group) -> Group:
        """Stored chunks are of use only if the new ones have their shape."""
        arrays = dict(new.arrays)
        for name in new.bulk.keys() & old.bulk.keys():
            before, array = old.arrays[name], arrays[name]
            kept = {
                dim: chunk
                for dim, chunk, size in zip(before.dims, before.chunks, before.shape, strict=True)
                if chunk < size or size == new.sizes.get(dim)
            }
            chunks = tuple(map(kept.get, array.dims, array.chunks))
            arrays[name] = dataclasses.replace(array, chunks=chunks)
        return dataclasses.replace(new, arrays=arrays)

    def _match(self, old: Group, new: Group) -> None:
        """Find each new chunk among the stored ones by its labels, or among the parked ones."""
        before_names, after_names = Identities(old), Identities(new)
        same_labels = old.labels.keys() == new.labels.keys() and all(
            np.array_equal(old.labels[name], new.labels[name]) for name in old.labels
        )
        for name in (each for each in new.bulk if each in old.bulk):
            before, after, chunks = old.arrays[name], new.arrays[name], self._chunks[name]
            found = survey(self._folder / name, before)
            self._damaged += [f"{self._folder.name}/{name}/{file}" for file in found.damaged]
            whole = [index for index in before.indices() if found.whole[index]]
            chunks.parked, chunks.placed = found.parked, set(map(before.file, whole))
            if same_labels and before == after:
                chunks.kept = {index: (before.file(index), index) for index in whole}
            elif whole:
                stored, identity = (
                    dict(zip(map(before_names.of(name), whole), whole, strict=True)),
                    after_names.of(name),
                )
                for index in after.indices():
                    if (was := stored.pop(identity(index), None)) is not None:
                        chunks.kept[index] = before.file(was), was
                chunks.dropped = list(stored.values())
            self._take_parked(name)

    def _drop_torn_points(self, old: Group, new: Group) -> None:
        """The tables of a sweep point must come from one fit. Another release's would not match."""
        sweep = tuple(new.layout.sweep)
        n, arrays = len(sweep), new.arrays
        own = [name for name in self._lazy if name in old.bulk and arrays[name].dims[:n] == sweep]
        lacking = (arrays[name].indices() - self._chunks[name].kept.keys() for name in own)
        torn = {index[:n] for indices in lacking for index in indices}
        for chunks in map(self._chunks.__getitem__, own):
            chunks.kept = {index: at for index, at in chunks.kept.items() if index[:n] not in torn}

    def _take_parked(self, name: str) -> None:
        """Use what an earlier attempt has parked."""
        chunks = self._chunks[name]
        if chunks.parked and name in self._lazy:
            array, folder = self._new.arrays[name], self._folder / name
            for index, (file, provable) in self._parking(name).items():
                left = provable and file in chunks.parked and index not in chunks.kept
                if left and array.checksum(folder, file):
                    chunks.kept[index] = file, None

    def _compare(self, reuse: Reuse, recorded: bool) -> None:
        reuse.check_coordinates()
        for name in reuse.new.bulk.keys() - self._lazy.keys():
            if recorded and name in SCALES and name != "mode_mass":  # a file may give that
                self._variables[name] = with_stored_values(
                    self._variables[name],
                    name,
                    self._chunks[name].dropped,
                    reuse.old,
                    reuse.new,
                    self._folder,
                )
                continue
            try:
                reuse.check_in_memory(name, exactly=not self._trusted)
            except Differs:
                if not (self._record.first_release and name in _ESTIMATES):
                    raise
                self._chunks[name].kept.clear()
        if not self._trusted and any(each.kept or each.dropped for each in self._chunks.values()):
            self._verified = reuse.check_lazy(self._record, self._recipes, self._target)

    @cached_property
    def _lazy(self) -> dict[str, Any]:
        """The lazy variables, in the chunks of their stored arrays."""
        lazy = {}
        for name, array in self._new.bulk.items():
            if name in self._variables and self._variables[name].chunks is not None and array.count:
                data = self._variables[name].data
                regular = data.numblocks == array.grid and all(
                    size == chunk
                    for sizes, chunk in zip(data.chunks, array.chunks, strict=True)
                    for size in sizes[:-1]
                )
                lazy[name] = data if regular else data.rechunk(array.chunks, method="tasks")
        return lazy

    @cached_property
    def _recipes(self) -> dict[str, list[str | None]]:
        if self._trusted:
            return {}
        recipes = Recipes(self._lazy.values())
        return {name: recipes.of(data) for name, data in self._lazy.items()}

    @cached_property
    def _identities(self) -> Identities:
        return Identities(self._new)

    def _parking(self, name: str) -> dict[Index, tuple[str, bool]]:
        """Where each chunk is parked, and whether that name proves what the file holds."""
        array, identity = self._new.arrays[name], self._identities.of(name)
        recipes = self._recipes.get(name) or [None] * array.count
        files, vouched = {}, self._trusted and self._old is not None
        for index, recipe in zip(array.indices(), recipes, strict=True):
            label = identity(index) if self._trusted else digest([identity(index), recipe])
            files[index] = f"{PARKED}/{label}", vouched or recipe is not None
        return files

    def _target(self, name: str, files: dict[Index, str] | None = None) -> Target:
        array, stored = self._new.arrays[name], self._chunks[name].mask(self._new.arrays[name])
        where = self._folder / name, self._new.layout.sweep
        return Target(
            self._lazy[name],
            array,
            *where,
            np.array(~stored),
            stored,
            files or {},
            self._path,
            self.store.lease,
        )

    @property
    def total_bytes(self) -> int:
        return sum(array.count * array.file_size for array in self._new.bulk.values())

    @property
    def missing_bytes(self) -> int:
        return sum(
            (array.count - len(self._chunks[name].kept)) * array.file_size
            for name, array in self._new.bulk.items()
        )

    @cached_property
    def _same_layout(self) -> bool:
        old, new = self._old, self._new
        return (
            old is not None
            and old.arrays == new.arrays
            and all(old.labels[name].tobytes() == new.labels[name].tobytes() for name in old.labels)
            and all(i == was for each in self._chunks.values() for i, (_, was) in each.kept.items())
        )

    @property
    def done(self) -> bool:
        """Whether the store holds exactly this dataset already."""
        if not (self._same_layout and self.store.finished(self._path)) or self.missing_bytes:
            return False
        return self._trusted or described(self._old) == described(self._new)


def described(group: Any) -> str:
    arrays = {name: array.document() for name, array in group.arrays.items()}
    return digest([group.attrs, arrays, sorted(group.coordinates)])
