"""Text files as people save them: any byte-order mark, code page and line ending."""

import codecs
import os
import re
from pathlib import Path

from nmefld_xr.errors import InputError

#: The largest file that is read, in bytes. A table of 10⁷ values takes about 0.2 GB.
SIZE_LIMIT = 2 * 10**9

# The UTF-32 marks come first because one of them begins with a UTF-16 mark.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def check_file(path: str | os.PathLike[str], limit: int = SIZE_LIMIT) -> Path:
    """Return `path` if it is an ordinary file of at most `limit` bytes."""
    file = Path(path).expanduser()
    try:
        size = file.stat().st_size
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: {getattr(error, 'strerror', error)}.") from None
    if not file.is_file():
        raise InputError(f"{path} is {'a folder' if file.is_dir() else 'a stream'}, not a file.")
    if size > limit:
        raise InputError(f"{path} has {size / 1e6:,.1f} MB, and the limit is {limit / 1e6:,g} MB.")
    return file


def _decode(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding)
    head = raw[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) // 4 and min(even, odd) <= len(head) // 40:
        return raw.decode("utf-16-be" if even > odd else "utf-16-le")
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        # A file does not say which code page it is in. The Western one holds Å, and the Greek one
        # holds Φ and Δ where the Western has Ö and Ä. Greek is taken where those stand alone.
        greek = re.search(rb"(?<![A-Za-z])[\xc3\xc4\xd6\xd9\xe3\xeb\xf6\xf9](?![A-Za-z])", raw)
        return raw.decode("cp1253" if greek else "cp1252", errors="replace")


def read_text(path: str | os.PathLike[str], *, limit: int = SIZE_LIMIT) -> str:
    """The text of a file of at most `limit` bytes, with every line ending turned into ``\\n``."""
    file = check_file(path, limit)
    try:
        text = _decode(file.read_bytes())
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}.") from None
    except UnicodeDecodeError as error:
        raise InputError(
            f"{path} starts as {error.encoding} text but breaks off at byte {error.start}."
        ) from None
    if "\0" in text:
        raise InputError(f"{path} is not a text file.")
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    # Joined files keep their marks, and DOS editors end a file with Ctrl-Z.
    return text.replace("\ufeff", "").removesuffix("\x1a")
