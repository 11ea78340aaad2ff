"""The zarr arrays, groups and stores that ``docs/store-format.md`` describes."""

from nmefld_xr.io.store.format._array import Index, StoredArray, as_text
from nmefld_xr.io.store.format._attributes import PREFIX, plain_attributes, without_bookkeeping
from nmefld_xr.io.store.format._group import Group
from nmefld_xr.io.store.format._listing import (
    METADATA,
    Handover,
    edition_of,
    group_path,
    no_such_group,
)
from nmefld_xr.io.store.format._provenance import FORMAT, NotOurs, check_format, provenance
from nmefld_xr.io.store.format._replacement import (
    discard_replacements,
    has_replacement,
    replacement,
    take_over,
)
from nmefld_xr.io.store.format._store import Store
from nmefld_xr.io.store.format._survey_files import PARKED, survey

__all__ = [
    "FORMAT",
    "METADATA",
    "PARKED",
    "PREFIX",
    "Group",
    "Handover",
    "Index",
    "NotOurs",
    "Store",
    "StoredArray",
    "as_text",
    "check_format",
    "discard_replacements",
    "edition_of",
    "group_path",
    "has_replacement",
    "no_such_group",
    "plain_attributes",
    "provenance",
    "replacement",
    "survey",
    "take_over",
    "without_bookkeeping",
]
