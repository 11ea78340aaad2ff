"""The groups of a study's store: how they are written, and which choices they have recorded."""

import contextlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from nmefld_xr.io.store import read_group
from nmefld_xr.io.store.format import Store
from nmefld_xr.io.store.resume import Plan, refusal, run_plans
from nmefld_xr.study import _terminal
from nmefld_xr.study.file import Dynamics
from nmefld_xr.units import to_internal


class Groups:
    """A locked store. With `fresh`, what it holds is taken as gone."""

    def __init__(self, store: Store, *, recorded: bool, fresh: bool = False) -> None:
        self.store, self._recorded, self._fresh = store, recorded, fresh

    def __contains__(self, path: str) -> bool:
        return not self._fresh and path in self.store.groups

    def under(self, prefix: str) -> list[str]:
        """The group `prefix` and those within it."""
        found = (path for path in self.store.groups if f"{path}/".startswith(f"{prefix}/"))
        return [] if self._fresh else list(found)

    def refuse(self, reason: str) -> Exception:
        return refusal(self.store.folder.name, [reason])

    def plan(self, path: str, dataset: xr.Dataset) -> Plan:
        derived = path.endswith("/balance")
        recorded = self._recorded and not derived
        options = {"trusted": True, "fresh": self._fresh, "derived": derived, "recorded": recorded}
        return Plan(self.store, path, dataset, **options)

    def write(self, datasets: Mapping[str, xr.Dataset], name: str = "") -> list[xr.Dataset]:
        """Store what is missing, in one computation, and read the whole back."""
        plans = [self.plan(path, dataset) for path, dataset in datasets.items()]
        total = sum(plan.total_bytes for plan in plans)
        missing = sum(plan.missing_bytes for plan in plans)
        self.store.folder.check_space(missing)
        quiet = contextlib.nullcontext(lambda size: None)
        name = name or ", ".join(datasets)
        with _terminal.bar(name, total, total - missing) if missing else quiet as advance:
            run_plans(plans, advance)
        return [read_group(self.store, path) for path in datasets]

    def kept(self, path: str, dynamics: Dynamics) -> dict[str, Any]:
        """The keywords that the ensemble at `path` was run with, for those that a study omits."""
        if path not in self:
            return {}
        stored = self.store.group(path)
        if ("ensemble_span" in stored.attrs) == dynamics.keeps_samples:
            was, now = ("false", "true") if dynamics.keeps_samples else ("true", "false")
            raise self.refuse(f"samples was {was} and is now {now}")
        times = {name: stored.attrs[f"ensemble_{name}"] for name in ("dt", "interval")}
        for name, kept in times.items():
            given = getattr(dynamics, name)
            now = kept if given is None else to_internal(given, "time", name=name)
            if not np.allclose(now, kept, rtol=1e-6, atol=0):
                raise self.refuse(f"{name} was {kept} and is now {now}")
        return times | {
            "duration": float(stored.labels["t"][-1]),
            "initial": stored.attrs.get("study_initial", "wigner"),
            "span": stored.attrs.get("ensemble_span"),
        }
