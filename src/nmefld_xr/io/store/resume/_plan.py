"""Write what a store lacks of a dataset.

A dataset that is new, or unfinished in the same layout, is written into its place. Any other is
parked beside what is there, and takes its place once it is whole.
"""

import hashlib
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from nmefld_xr.errors import StoreError
from nmefld_xr.io.store.format import PARKED, Group, Handover, Index, edition_of, provenance
from nmefld_xr.io.store.resume._holdings import Holdings, described
from nmefld_xr.io.store.resume._matching import digest, only_appends
from nmefld_xr.io.store.resume._missing_chunks import Target, write_missing
from nmefld_xr.io.store.resume._record import RECORD, Record
from nmefld_xr.io.store.resume._reuse import Differs


class Plan(Holdings):
    """How a dataset gets into its group. Making a plan changes nothing."""

    def _bookkeeping(self) -> dict[str, Any]:
        stored = self.store.bookkeeping(self._path) if self._old is not None else {}
        merged = self._origin | stored | provenance(self._origin, stored)
        return {k: v for k, v in merged.items() if k not in ("nmefld_complete", "nmefld_checksum")}

    def _new_record(self, checksums: dict[str, list[str | None]]) -> Record:
        return Record(self._recipes, checksums, first_release=self._record.first_release)

    def _begin(self) -> None:
        store, path, new = self.store, self._path, self._new
        store.check_free(path, new, emptying=bool(self._leaving))
        if self._damaged:
            more = f" and {len(self._damaged) - 5} more" if len(self._damaged) > 5 else ""
            names = ", ".join(self._damaged[:5]) + more
            warnings.warn(f"Truncated or damaged, and computed again: {names}.", stacklevel=5)
        resumed = self._same_layout and not store.finished(path)
        self._parks = not resumed and bool(path in store.groups or self._leaving)
        if self._parks:
            if store.finished(path):
                store.propose(path, new.to_draft())
        elif not resumed:
            store.begin(path, new, self._bookkeeping())

    def _prepare(self, advance: Callable[[int], None]) -> list[Target]:
        """Put the chunks that are stored or in memory where they wait, and name the others."""
        targets = []
        for name, array in self._new.bulk.items():
            folder, chunks = self._folder / name, self._chunks[name]
            files = self._files[name] = self._park(name) if self._parks else {}
            if not self._parks:  # the record is about to vouch for all that is in place
                folder.each(
                    folder.remove, chunks.placed - {file for file, _ in chunks.kept.values()}
                )
            if name in self._lazy:
                targets.append(self._target(name, files))
                continue
            data = np.asarray(self._variables[name].data)
            for index in (each for each in array.indices() if each not in chunks.kept):
                array.write(folder, index, data[array.cut(index)], files.get(index, ""))
                advance(array.file_size)
        if not self._parks and not self._trusted:
            self._new_record({}).write(self._folder, self._new)
        return targets

    def _park(self, name: str) -> dict[Index, str]:
        """The files of the chunks that are not in their places yet. Those that move are copied."""
        folder, chunks = self._folder / name, self._chunks[name]
        if self._old is None or name not in self._old.bulk:
            chunks.parked = {f"{PARKED}/{each}" for each in (folder / PARKED).entries()}
            self._take_parked(name)
        staying = {index for index, (_, was) in chunks.kept.items() if index == was}
        if len(staying) == self._new.arrays[name].count:
            return {}
        files = {i: file for i, (file, _) in self._parking(name).items() if i not in staying}
        moves = {
            file: files[i] for i, (file, _) in chunks.kept.items() if files.get(i, file) != file
        }
        folder.each(folder.copy, moves, moves.values())
        return files

    def _checksums(self) -> dict[str, list[str | None]]:
        """Each chunk's checksum, read from the store. That shows it to be there."""
        found = {}
        for name, array in self._new.bulk.items():
            folder, files = self._folder / name, self._files.get(name, {})
            names = [files.get(index) or array.file(index) for index in array.indices()]
            found[name] = folder.each(lambda file: array.checksum(folder, file), names)  # noqa: B023
            if None in found[name]:
                raise StoreError(
                    f"The chunk {folder.name}/{names[found[name].index(None)]} was written, and is "
                    "not there. All workers must reach the same store. Repeat the run."
                )
        return found

    def _check_dropped(self, old: Group) -> None:
        try:
            self._reuse(old, self._new).check_dropped(self._files)
        except Differs as error:
            for name in self._new.bulk:
                (self._folder / name / PARKED).clear()
            if self.store.finished(self._path):
                self.store.tidy(self._path)
            raise self._refusal([f"the values of {error} differ"]) from None

    def _end(self) -> None:
        store, path, new = self.store, self._path, self._new
        checksums = self._checksums()
        edition = digest([described(new), checksums, _labels_digest(new.labels.values())])
        bookkeeping = self._bookkeeping() | {"nmefld_checksum": edition}
        record = self._new_record({name: checksums[name] for name in self._recipes})
        if not self._parks:
            if not self._trusted:
                record.write(self._folder, new)
            store.settle(path, new, Handover(bookkeeping, {}, [], []))
            return
        if self._old is not None and not self._trusted:
            self._check_dropped(self._old)
        before = edition_of(store.attrs(path))
        if self._old is not None and before is not None and only_appends(self._old, new):
            record.earlier = [*self._record.earlier, before]
        parked = {
            name: {new.arrays[name].file(index): file for index, file in files.items()}
            for name, files in self._files.items()
        }
        if new.bulk:
            record.write(self._folder, new, file := f"{PARKED}/{RECORD}")
            parked[min(new.bulk)][RECORD] = file
        store.replace(path, new, Handover(bookkeeping, parked, store.members(path), self._leaving))

    def _keep(self) -> None:
        """Leave a dataset that is done. Its recipes spare the next save a comparison."""
        if self._verified:
            record = self._new_record(self._checksums())
            record.earlier = self._record.earlier
            record.write(self._folder, self._new)
        self.store.tidy(self._path)

    def run(self, advance: Callable[[int], None] = lambda size: None) -> None:
        """Write what is missing. A kill at any point leaves a store that a new plan can use."""
        run_plans([self], advance)


def _labels_digest(labels: Iterable[Any]) -> str:
    return hashlib.sha256(b"".join(each.tobytes() for each in labels)).hexdigest()


def run_plans(plans: Sequence[Plan], advance: Callable[[int], None] = lambda size: None) -> None:
    """Run the plans of several groups of one store as one computation, with one commit."""
    for plan in plans:
        if plan.done:
            plan._keep()
    if not (plans := [plan for plan in plans if not plan.done]):
        return
    with plans[0].store.together():
        for plan in plans:
            plan._begin()
    write_missing([target for plan in plans for target in plan._prepare(advance)], advance)
    with plans[0].store.together():
        for plan in plans:
            plan._end()
