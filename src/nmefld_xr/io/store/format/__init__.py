"""The zarr arrays, groups and stores that ``docs/store-format.md`` describes."""

from nmefld_xr.io.store.format._array import Index, StoredArray
from nmefld_xr.io.store.format._group import PREFIX, Group, plain_attributes, without_bookkeeping
from nmefld_xr.io.store.format._store import (
    DRAFT,
    METADATA,
    Store,
    check_format,
    group_path,
    no_such_group,
    provenance,
    survey,
)

__all__ = [
    "DRAFT",
    "METADATA",
    "PREFIX",
    "Group",
    "Index",
    "Store",
    "StoredArray",
    "check_format",
    "group_path",
    "no_such_group",
    "plain_attributes",
    "provenance",
    "survey",
    "without_bookkeeping",
]
