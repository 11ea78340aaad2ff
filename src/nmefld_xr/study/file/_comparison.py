"""Whether a study has the settings of the one that filled a store."""

from typing import Any

from nmefld_xr.study.file._toml import parse

#: What an extension may change. The model is compared by its description, in the store.
_SIZES = ("methods", "trajectories", "duration", "chunks", "target_error")
_TABLES = ("forces", "decomposition", "markovian", "path", "quantum", "rates", "dynamics")


def _settings(text: str) -> dict[str, Any]:
    study = parse(text)
    tables = {name: dict(study.get(name, {})) for name in _TABLES}
    tables["dynamics"] = {k: v for k, v in tables["dynamics"].items() if k not in _SIZES}
    return tables


def same_settings(stored: str | None, text: str) -> bool:
    """If so, whatever else differs from the store is a choice of this version's."""
    try:
        return stored is not None and _settings(stored) == _settings(text)
    except (TypeError, ValueError):
        return False
