"""Continue a `save` that release 1.0.0 began, whose script gives another dataset today."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from nmefld_xr.core import Call
from nmefld_xr.errors import InputError, warn
from nmefld_xr.io.store.format import Group, Store
from nmefld_xr.io.store.resume._holdings import Mismatch
from nmefld_xr.io.store.resume._plan import Plan
from nmefld_xr.io.store.resume._record import Record

_ADVICE = (
    "Release 1.0.0 began it, and some defaults have changed since. If the script is the same, save "
    "the stage's result unedited, and propagate the embedding that was saved then, if any."
)


def kept_solver(attrs: Mapping[str, Any]) -> dict[str, str]:
    """The first release solved the hierarchy wherever today's default has a choice of methods."""
    settings = (f"forces_{name}" for name in ("truncation", "tolerance", "tier", "poles"))
    implied = attrs.get("forces_solver") == "heom" and attrs.keys().isdisjoint(settings)
    return {"solver": "heom"} if implied else {}


def _choices(stored: Group, given: xr.Dataset) -> dict[str, Any]:
    """What the stored run has recorded, as the keywords of the stages."""

    def differs(dim: str) -> bool:
        both = dim in stored.labels and dim in given.dims
        return both and not np.array_equal(stored.labels[dim], given[dim].values)

    choices: dict[str, Any] = {**kept_solver(stored.attrs)}
    if any(map(differs, stored.layout.modes)):
        choices["x"] = {mode: stored.labels.get(mode) for mode in stored.layout.modes}
    if "ensemble_dt" not in stored.attrs:
        return choices | {dim: stored.labels[dim] for dim in ("omega", "t") if differs(dim)}
    choices |= {name: stored.attrs[f"ensemble_{name}"] for name in ("dt", "interval")}
    return choices | {"duration": float(stored.labels["t"][-1]), "initial": "wigner"}


def plan_save(store: Store, path: str, dataset: xr.Dataset) -> Plan:
    """The plan for `dataset`, or else for the same calls with the defaults of the first release."""
    try:
        return Plan(store, path, dataset)
    except Mismatch as error:
        stored = store.group(path)
        if not Record.of(store, path, stored).first_release:
            raise
        refusal = Mismatch(f"{error} {_ADVICE}")
    if (call := Call.of(dataset)) is None:
        raise refusal
    # Forces and fits of one model and settings are equally good, whichever release made them.
    # Trajectories are not: a checkpoint serves only the embedding that it came from.
    trusted = "ensemble_dt" not in stored.attrs and call.from_model
    try:
        plan = Plan(store, path, call.repeat(_choices(stored, dataset)), trusted=trusted)
    except (Mismatch, InputError):
        raise refusal from None
    warn(
        f"{(store.folder / path).name} keeps the grids, steps and fits that release 1.0.0 chose. "
        "Today's defaults differ, and a new store would take those."
    )
    return plan
