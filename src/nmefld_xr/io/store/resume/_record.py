"""What a store notes of the computation that wrote a dataset. No reader of zarr needs it."""

import contextlib
import json
from dataclasses import dataclass, field

from nmefld_xr.io.store.backend import Folder
from nmefld_xr.io.store.format import Group

#: Its name, in the folder of the dataset's first variable by the alphabet.
RECORD = "graph"


@dataclass
class Record:
    #: For each array, the recipes and the checksums of its chunks, in C order.
    recipes: dict[str, list[str | None]] = field(default_factory=dict)
    checksums: dict[str, list[str | None]] = field(default_factory=dict)
    #: The editions that this one extends, whose values it still holds under their labels.
    earlier: list[str] = field(default_factory=list)

    @classmethod
    def read(cls, folder: Folder, group: Group, parked: str = "") -> "Record":
        """The record of a dataset. The first release kept only a name here, which says nothing."""
        for file in filter(None, [parked, RECORD] if group.bulk else []):
            with contextlib.suppress(ValueError, TypeError):
                return cls(**json.loads((folder / min(group.bulk)).read(file) or b""))
        return cls()

    def write(self, folder: Folder, group: Group, file: str = RECORD) -> None:
        if group.bulk:
            (folder / min(group.bulk)).write(file, json.dumps(vars(self)).encode())
