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

#: The starts that reach every well, where a cold one may not.
SETTLED = ("auto", "stationary")


class Groups:
    """A locked store. It is `recorded` if the study has the settings that filled it."""

    def __init__(self, store: Store, *, recorded: bool) -> None:
        self.store, self._recorded = store, recorded

    def __contains__(self, path: str) -> bool:
        return path in self.store.groups

    def under(self, prefix: str) -> list[str]:
        """The group `prefix` and those within it."""
        return [path for path in self.store.groups if f"{path}/".startswith(f"{prefix}/")]

    def refuse(self, reason: str) -> Exception:
        return refusal(self.store.folder.name, [reason])

    def plan(self, path: str, dataset: xr.Dataset) -> Plan:
        derived = path.endswith("/balance")
        recorded = self._recorded and not derived
        return Plan(self.store, path, dataset, trusted=True, derived=derived, recorded=recorded)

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
        initial = stored.attrs["ensemble_initial"]
        return times | {
            "duration": float(stored.labels["t"][-1]),
            "initial": initial if initial in SETTLED else "wigner",
            "span": stored.attrs.get("ensemble_span"),
        }
