"""Atomic files and a writer's lock, on a local disk or at any fsspec URL."""

from nmefld_xr.io.store.backend._folder import PARTIAL, Folder, Location, replacing
from nmefld_xr.io.store.backend._lock import LOCK, locked

__all__ = ["LOCK", "PARTIAL", "Folder", "Location", "locked", "replacing"]
