"""What a store holds, and how complete it is."""

import json
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from rich.filesize import decimal

from nmefld_xr.errors import StoreError
from nmefld_xr.io.store import open_source, read_group
from nmefld_xr.io.store.format import Group, Store, has_replacement, survey
from nmefld_xr.study import _terminal

#: The groups that sum up a study. They are written last.
RESULTS = ("rates", "outcomes", "steady_state")
#: The end of a group that holds one sweep point's ensemble.
_POINT = re.compile(r"/point-\w+$")


def is_whole(store: Store, path: str) -> bool:
    return _state(store, path, store.group(path), verify=False)[0] == "complete"


def is_unfinished(store: Store) -> bool:
    """Whether a group is unfinished, or a study has not reached its results."""
    awaited = "nmefld_study" in store.attrs() and not set(RESULTS) & set(store.groups)
    return awaited or not store.groups or not all(map(store.finished, store.groups))


def _bookkeeping(source: Any) -> dict[str, Any]:
    if isinstance(source, Store):
        return source.bookkeeping()
    return {
        key: value for each in source.values() for key, value in each.encoding["nmefld"].items()
    }


def study_text(path: str) -> str:
    """The study file that a store was run from."""
    if text := _bookkeeping(open_source(path)).get("nmefld_study"):
        return str(text)
    raise StoreError(f"{path} was saved from Python, and holds no study file.")


def _state(store: Store, path: str, group: Group, verify: bool) -> tuple[str, list[str]]:
    """How far a group has come, and the chunks that are not as they should be."""
    whole, faults, finished = 0, [], store.finished(path)
    for name, array in group.bulk.items():
        folder = store.folder / path / name
        found = survey(folder, array, verify=verify)
        whole += int(found.whole.sum())
        for file in found.damaged:
            short = folder.fs.size(folder.path(file)) < array.file_size
            faults.append(f"{folder.name}/{file} is {'truncated' if short else 'damaged'}")
        absent = {array.file(tuple(i)) for i in np.argwhere(~found.whole)} if finished else set()
        faults += [f"{folder.name}/{file} is missing" for file in sorted(absent - {*found.damaged})]
    total = sum(array.count for array in group.bulk.values())
    if finished and not faults and store.changing(path):
        return "whole, with an UNFINISHED change", faults
    if finished and not faults:
        return "complete", faults
    state = "DAMAGED" if finished else "UNFINISHED"
    return f"{state}: {whole} of {total} chunks ({100 * whole // max(total, 1)}%)", faults


def _settings(groups: Mapping[str, Group]) -> Iterator[str]:
    """Parameters and settings, each once if all groups agree on it."""
    found: dict[str, dict[str, str]] = {}
    for path, group in groups.items():
        parameters = () if _POINT.search(path) else group.layout.parameters
        values = {name: _terminal.label(group.labels[name]) for name in parameters}
        for name in values:
            if (unit := group.arrays[name].attrs.get("units", "1")) != "1":
                values[name] += f" {unit}"
        if "trajectory" in group.sizes and group.sizes.get("t") and "t" in group.labels:
            unit = group.arrays["t"].attrs.get("units", "")
            values["duration"] = f"{group.labels['t'][-1]:.6g} {unit}"
        values |= {name: _terminal.label(value) for name, value in group.attrs.items()}
        for name, text in values.items():
            found.setdefault(name, {}).setdefault(text, path.partition("/")[0])
    for name, texts in found.items():
        if name == "model" and all(text.startswith('{"kind"') for text in texts):
            yield f"  model = {', '.join(json.loads(text)['kind'] for text in texts)}"
        elif name not in ("stage", "embedding_method", "balance_method"):
            parts = [text if len(texts) == 1 else f"{text} ({at})" for text, at in texts.items()]
            parts = parts if len(parts) <= 6 else [*parts[:5], f"and {len(parts) - 5} more"]
            yield f"  {name} = {'; '.join(parts)}"


def _is_summary(path: str, group: Group) -> bool:
    """Whether a group holds results for a table. A study's balances only serve its choices."""
    names = group.arrays.keys()
    steady = "excitation" in names and "t" not in group.sizes and not path.endswith("/balance")
    return steady or any(name in names for name in _terminal.ESTIMATES)


def describe(path: str, verify: bool) -> None:
    """Print the summary. Raises `StoreError`, after it, if chunks are damaged."""
    source = open_source(path)
    bookkeeping = _bookkeeping(source)
    if isinstance(source, Store):
        groups = {name: source.group(name) for name in source.groups}
        states = {name: _state(source, name, group, verify) for name, group in groups.items()}
    else:
        groups = {name: Group.of(dataset) for name, dataset in source.items()}
        states = {name: ("complete", []) for name in groups}
    listing = _terminal.table("group", "state", "dimensions", "size", left=3)
    for name, group in groups.items():
        sizes = ", ".join(f"{dim} {size}" for dim, size in group.sizes.items())
        size = sum(array.count * array.file_size for array in group.bulk.values())
        listing.add_row(name or "/", states[name][0], sizes, decimal(size))
    _terminal.show(f"{path}: nmefld-xr store, format {bookkeeping['nmefld_format']}")
    for writer in json.loads(bookkeeping.get("nmefld_versions", "[]")):
        _terminal.show("Written with " + ", ".join(map(" ".join, writer.items())))
    _terminal.show(listing, *_settings(groups))
    if faults := [fault for _, found in states.values() for fault in found]:
        more = [f"and {len(faults) - 20} more"] if len(faults) > 20 else []
        advice = "Copy the store again, or repeat the run that wrote it."
        raise StoreError("\n".join(["Chunks are not whole:", *faults[:20], *more, advice]))
    whole = {
        name: read_group(source, name) if isinstance(source, Store) else source[name]
        for name, group in groups.items()
        if states[name][0] == "complete" and _is_summary(name, group)
    }
    quantum = whole.pop("quantum", None) if "steady_state" in whole else None
    for name, dataset in whole.items():
        _terminal.show(*_terminal.results(dataset, quantum if name == "steady_state" else None))
    if isinstance(source, Store) and is_unfinished(source):
        _terminal.show("The run is unfinished. Repeat it, and it goes on from here.")
    if isinstance(source, Store) and has_replacement(source):
        _terminal.show("A run with --overwrite has begun. Repeat it, and it replaces all this.")
    if "nmefld_study" in bookkeeping:
        _terminal.show(f"`nmefld info {path} --study` prints the study file.")
