"""TOML as people type it."""

import re
import tomllib
from typing import Any

from nmefld_xr.errors import InputError

#: A string or a comment, to be passed over, and then what people write and TOML does not allow.
_TOKEN = re.compile(
    r"""(?s:"{3}.*?"{3}|'{3}.*?'{3})|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|#.*"""
    r"|(?P<space>[^\S \t\n])|[“”„](?P<curled>[^“”\"\n]*)[“”]"
    r"|(?<![\w.])(?P<number>[-+]?(?:\d+\.\d*|\.\d+|\d+(?=[dD]))(?:[dDeE][-+]?\d+)?)(?![\w.:])"
    r"|(?P<word>[\w∆-]+)(?=(?P<key>[ \t]*[=.\]])?)"
)


def _mended(match: re.Match[str]) -> str:
    """Strict TOML for a no-break space, curled quotes, ``1.0D-03`` or ``.5``, and a bare Φ."""
    if match["space"]:
        return " "
    if match["curled"] is not None:
        return f'"{match["curled"]}"'
    if match["number"]:
        return repr(float(match["number"].lower().replace("d", "e")))
    return f'"{match["word"]}"' if match["key"] and not match["word"].isascii() else match[0]


def parse(text: str) -> dict[str, Any]:
    """The tables in `text`, or an error that names the line and its likely mistake."""
    try:
        return tomllib.loads(_TOKEN.sub(_mended, text))
    except RecursionError:
        raise InputError("Its lists or tables are nested too deeply.") from None
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
        advice = ""
        if line and "=" not in line and not set(line) & set("[]"):
            advice = " Delete this line, or put # before it."
        elif re.search(r"=\s*[-+]?\d+,\d", line):
            advice = " Write numbers with a decimal point."
        elif re.search(r'"[^"]*\\', line):
            advice = " Write a path with forward slashes, or in single quotes."
        elif re.search(r"=\s*[^\"'=]*[A-Za-z][^\"']*$", line.partition("#")[0]):
            advice = ' Words, and numbers with units, go in quotes: "300 K".'
        raise InputError(f"{error}{line and f': {line[:100]!r}'}.{advice}") from None
