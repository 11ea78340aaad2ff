"""Which format a store has, and who wrote it."""

import json
import platform
from collections.abc import Mapping
from functools import cache
from importlib.metadata import version
from typing import Any

from nmefld_xr.errors import StoreError

FORMAT = 1


class NotOurs(StoreError):
    """Another program has written the files. xarray may still find a stage's dataset there."""


@cache
def _environment() -> dict[str, str]:
    packages = ("nmefld-xr", "numpy", "scipy", "numba", "xarray", "dask", "zarr")
    return {"python": platform.python_version()} | {name: version(name) for name in packages}


def provenance(*earlier: Mapping[str, Any]) -> dict[str, Any]:
    """The format, and the package versions of every writer so far."""
    writers = [each for attrs in earlier for each in json.loads(attrs.get("nmefld_versions", "[]"))]
    unique = {json.dumps(each): each for each in [*writers, _environment()]}
    return {"nmefld_format": FORMAT, "nmefld_versions": json.dumps(list(unique.values()))}


def check_format(attrs: Mapping[str, Any], name: str) -> None:
    """Refuse what another program, or a later version of this one, has written."""
    found = attrs.get("nmefld_format")
    if found is None:
        raise NotOurs(f"{name} was not written by nmefld-xr. It is left as it is.")
    if found != FORMAT:
        raise StoreError(
            f"{name} has the store format {found}, and this version of nmefld-xr knows format "
            f"{FORMAT}. Install a newer version. The store is left as it is."
        )
