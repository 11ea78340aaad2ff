"""Atomic files and a writer's lock, on a local disk or at any fsspec URL."""

from nmefld_xr.io.store.backend._folder import PARTIAL, Folder, Location, replacing
from nmefld_xr.io.store.backend._lock import LOCKS, Lease, locked

__all__ = ["LOCKS", "PARTIAL", "Folder", "Lease", "Location", "locked", "replacing"]
