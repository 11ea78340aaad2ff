"""Whether a study has the settings of the one that filled a store."""

from collections.abc import Iterable
from typing import Any

from nmefld_xr.errors import InputError
from nmefld_xr.study.file._file import Study
from nmefld_xr.study.file._toml import parse

#: What an extension may change. The model is compared by its description, in the store.
_SIZES = ("methods", "trajectories", "duration", "chunks", "target_error")
#: The table behind each part of a group's path.
_TABLES = {
    "forces": "forces",
    "markovian": "markovian",
    "non-markovian": "decomposition",
    "path": "path",
    "ensemble": "dynamics",
    "quantum": "quantum",
    "rates": "rates",
}


def stored_study(text: str | None) -> Study | None:
    """The study in a store's text, if it has one that this version reads."""
    try:
        return None if text is None else Study.read(parse(text))
    except InputError:
        return None


def _settings(study: Study, name: str) -> dict[str, Any] | None:
    if (table := getattr(study, name)) is None:
        return None
    return {k: v for k, v in table.given().items() if name != "dynamics" or k not in _SIZES}


def same_settings(stored: Study | None, study: Study, groups: Iterable[str]) -> bool:
    """If so, whatever else differs from the stored `groups` is a choice of this version's."""
    used = {_TABLES[part] for path in groups for part in path.split("/") if part in _TABLES}
    return stored is not None and all(_settings(stored, n) == _settings(study, n) for n in used)
