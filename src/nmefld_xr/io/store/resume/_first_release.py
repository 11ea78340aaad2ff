"""Continue a `save` that release 1.0.0 began, whose script gives another dataset today."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from nmefld_xr.core import Call
from nmefld_xr.dynamics import friction_states
from nmefld_xr.errors import InputError, StoreError, warn
from nmefld_xr.io.store.backend import Folder
from nmefld_xr.io.store.format import Group, Store
from nmefld_xr.io.store.resume._holdings import Mismatch
from nmefld_xr.io.store.resume._matching import counterpart, with_stored_labels
from nmefld_xr.io.store.resume._plan import Plan
from nmefld_xr.io.store.resume._record import Record
from nmefld_xr.io.store.resume._reuse import CHECKPOINT
from nmefld_xr.schema import Layout

_ADVICE = (
    "Release 1.0.0 began it, and some defaults have changed since. If the script is the same, save "
    "the stage's result unedited, and propagate the embedding that was saved then, if any."
)
_KIND = ("stage", "embedding_method")
#: How closely two runs that differ by rounding alone still follow each other after one segment.
_CORRELATION = 0.9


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


def _with_stored_signs(call: Call, stored: Group, folder: Folder) -> xr.Dataset:
    """The run's path memory, with the signs of the states that the stored checkpoints have.

    That release left them to chance, and they change no sample. They show in the first checkpoint.
    """
    embedding, array = call.arguments["embedding"], stored.arrays[CHECKPOINT]
    short = call.result(duration=float(stored.labels["segment"][0]))
    if short.sizes["word"] != stored.sizes["word"]:
        raise Mismatch
    layout, states = with_stored_labels(Group.of(short), stored), embedding.sizes["state"]
    sweep, double = Layout.of(embedding).sweep, stored.attrs["ensemble_precision"] == "double"
    signs = xr.Variable((*sweep, "state"), np.ones((*sweep.values(), states)))
    for index in (each for each in array.indices() if not any(each[-3:])):
        if (at := counterpart(stored, layout, CHECKPOINT, index)) is None:
            raise Mismatch
        try:
            checkpoint = array.read(folder / CHECKPOINT, index)
        except StoreError:  # the run has not come so far
            continue
        today = short[CHECKPOINT].isel(at).values
        then, now = (
            friction_states(each, len(stored.layout.modes), double)[:, :states]
            for each in (checkpoint, today)
        )
        overlap, norms = (then * now).sum(0), np.sqrt((then**2).sum(0) * (now**2).sum(0))
        if not np.all(abs(overlap) >= _CORRELATION * norms):
            raise Mismatch
        signs[{dim: at[dim] for dim in sweep}] = np.where(overlap < 0, -1, 1)
    other = xr.Variable((*sweep, "state_other"), signs.values)
    factors = {"memory_input": signs, "memory_output": signs, "memory_drift": signs * other}
    flipped = {name: (embedding[name].variable * each).data for name, each in factors.items()}
    return embedding.assign({name: embedding[name].copy(data=v) for name, v in flipped.items()})


def _repeated(store: Store, path: str, stored: Group, call: Call, given: xr.Dataset) -> Plan:
    asked, call = call, call.with_defaults(_choices(stored, given))
    if "ensemble_dt" not in stored.attrs:
        # Forces and fits of one model and settings are equally good, whichever release made them.
        return Plan(store, path, call.result(), trusted=asked.from_model)
    if stored.attrs.get("embedding_method") == "path" and CHECKPOINT in stored.arrays:
        signed = _with_stored_signs(call, stored, store.folder / path)
        return Plan(store, path, call.result(embedding=signed), drifting=True)
    return Plan(store, path, call.result(), drifting=True)


def plan_save(store: Store, path: str, dataset: xr.Dataset) -> Plan:
    """The plan for `dataset`, or else for the same calls with the defaults of the first release."""
    try:
        return Plan(store, path, dataset)
    except Mismatch as error:
        stored = store.group(path)
        if not Record.of(store, path, stored).first_release:
            raise
        refusal = Mismatch(f"{error} {_ADVICE}")
    same_kind = all(dataset.attrs.get(key) == stored.attrs.get(key) for key in _KIND)
    if not same_kind or (call := Call.of(dataset)) is None:
        raise refusal
    try:
        plan = _repeated(store, path, stored, call, dataset)
    except (Mismatch, InputError):
        raise refusal from None
    warn(
        f"{(store.folder / path).name} keeps the grids, steps and fits that release 1.0.0 chose. "
        "Today's defaults differ, and a new store would take those."
    )
    return plan
