"""Where the tests find reference tables and other people's published data."""

import os
from pathlib import Path

import pandas as pd
import pytest

ROOT = Path(__file__).resolve().parent.parent


def reference(name):
    """A table from `tests/reference`, whose README gives each one's method."""
    return pd.read_csv(ROOT / "tests" / "reference" / f"{name}.csv")


def public(name):
    """The path of published data, which is not part of the repository. Skips if it is absent."""
    path = Path(os.environ.get("NMEFLD_PUBLIC_DATA", ROOT / "../shared/public")) / name
    if not path.exists():
        pytest.skip(f"the published data {name} is absent: set NMEFLD_PUBLIC_DATA to its folder")
    return path.resolve()
