"""What a store notes of the computation that wrote a dataset. No reader of zarr needs it."""

import contextlib
import json
from dataclasses import dataclass, field

from nmefld_xr.io.store.backend import Folder
from nmefld_xr.io.store.format import Group, Store

#: Its name, in the folder of the dataset's first variable by the alphabet.
RECORD = "graph"


@dataclass
class Record:
    #: For each array, the recipes and the checksums of its chunks, in C order.
    recipes: dict[str, list[str | None]] = field(default_factory=dict)
    checksums: dict[str, list[str | None]] = field(default_factory=dict)
    #: The editions that this one extends, whose values it still holds under their labels.
    earlier: list[str] = field(default_factory=list)
    #: Whether release 1.0.0 began the dataset. It kept only a name in such files.
    first_release: bool = False

    @classmethod
    def read(cls, folder: Folder, group: Group, parked: str = "") -> "Record":
        """The record of a dataset, from the file `parked` if that is there."""
        for file in filter(None, [parked, RECORD] if group.bulk else []):
            with contextlib.suppress(ValueError, TypeError):
                return cls(**json.loads((folder / min(group.bulk)).read(file) or b""))
        return cls()

    @classmethod
    def of(cls, store: Store, path: str, group: Group) -> "Record":
        """The record of a store's dataset, also if the first release has left none."""
        folder = store.folder / path
        record = cls.read(folder, group)
        if record == cls() and "nmefld_checksum" not in store.attrs(path):
            files = ((folder / name).read(RECORD) for name in group.bulk)
            names = (each for each in files if each and not each.startswith(b"{"))
            record.first_release = store.finished(path) or any(names)
        return record

    def write(self, folder: Folder, group: Group, file: str = RECORD) -> None:
        if group.bulk:
            (folder / min(group.bulk)).write(file, json.dumps(vars(self)).encode())
