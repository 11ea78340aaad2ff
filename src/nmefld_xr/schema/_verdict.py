"""The verdict that every result carries: whether to trust it, and if not, why and what to do."""

import textwrap
from collections.abc import Iterable
from typing import Any

from nmefld_xr.schema._variable import Variable

#: Text of a fixed width is a plain array, which dask, zarr and netCDF handle without looking at it.
_WIDTH = 1000

VARIABLES = {
    "reliable": Variable("", "1", "whether the result can be trusted", "bool"),
    "doubt": Variable("", "1", "why the result cannot be trusted, and the remedy", f"<U{_WIDTH}"),
}

#: The verdict's variables, each with its dimensions besides those of the sweep.
VERDICT: dict[str, tuple[str, ...]] = dict.fromkeys(VARIABLES, ())


def verdict(doubts: Iterable[str]) -> dict[str, Any]:
    """``reliable`` and ``doubt`` of one sweep point. Empty and repeated doubts are dropped.

    Each doubt is a sentence that names the cause, and one that gives the remedy. The gravest
    comes first, because tables may show only the beginning.

    >>> verdict(["", "The run is too short. Use a longer duration."])
    {'reliable': False, 'doubt': 'The run is too short. Use a longer duration.'}
    """
    text = " ".join(dict.fromkeys(filter(None, doubts)))
    return {"reliable": not text, "doubt": textwrap.shorten(text, _WIDTH, placeholder=" …")}
