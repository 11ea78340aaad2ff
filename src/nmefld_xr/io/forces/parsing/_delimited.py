"""From the text of a CSV or whitespace table to its headings and numbers."""

import csv
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np

from nmefld_xr.errors import InputError
from nmefld_xr.io.forces.parsing._names import (
    AXES,
    LABELS,
    is_length,
    is_unit,
    meaning,
    split_heading,
)
from nmefld_xr.schema import RESERVED, Array, FloatArray

_BLOCK = 2**20  # characters parsed at once
_PREAMBLE = 2000  # lines searched for the header
# A percentage and a spreadsheet's error, such as #N/A, are text among the numbers.
_MARK = r"(?:#(?!N/A|NV\b|[A-Z/0]{3,6}[!?])|(?<![\w.])[%!]|//)"
_COMMENT = re.compile(rf"{_MARK}.*")
_COMMENT_MARK = re.compile(rf"""^[\s"']*{_MARK}+""")
_NUMBER = re.compile(r"([-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+))(?:[eEdD]([-+]?\d+)|([-+]\d{3}))?", re.A)
_DIGITS = re.compile(r"[-+]?\d*(?:[.,](\d*))?(?:[eEdD][-+]?(\d+))?", re.A)  # decimals, exponent
_RULE = re.compile(r"[-=_*+|\s,;]*")


@dataclass(frozen=True)
class Table:
    """A table's numbers and the line of each row. A column of names holds indices into `labels`."""

    source: str
    headings: list[str]
    values: FloatArray
    lines: Array
    header_line: int = 1
    preamble: str = ""
    labels: dict[int, list[str]] = field(default_factory=dict)


def number(cell: str) -> float | None:
    """A cell's value, with a decimal point or comma and any Fortran exponent; None for text."""
    match = _NUMBER.fullmatch(cell.strip().replace("−", "-"))
    if match is None:
        return None
    return float(f"{match[1].replace(',', '.')}e{match[2] or match[3] or 0}")


def _cells(line: str, delimiter: str | None) -> list[str]:
    """A line's cells, without quotes or trailing empty ones."""
    if delimiter is None:
        cells = [cell.strip("\"'") for cell in line.split()]
    elif '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = [cell.strip().strip("\"'") for cell in line.split(delimiter)]
    while cells and not cells[-1].strip():
        cells.pop()
    return [cell.strip() for cell in cells]


def _numeric(cells: Sequence[str]) -> int:
    return sum(number(cell) is not None for cell in cells)


def _delimiter(row: str) -> str | None:
    """What separates the cells of a row of numbers. None stands for spaces and tabs."""
    if ";" in row.rstrip("; \t"):
        return ";"
    words = _cells(row.rstrip(",; \t"), None)
    spaced = len(words) > 1 and all("," not in w or number(w) is not None for w in words)
    # In "0, 1" the comma parts two numbers, though "0," could be one.
    spaced = spaced and bool(re.search(r",\d|,\s*$", row))
    return None if spaced or "," not in row else ","


def _headings(line: str, delimiter: str | None, count: int) -> list[str]:
    """Split a header, whose names and units may hold spaces, into `count` cells if it can be."""
    line = _COMMENT_MARK.sub(lambda mark: '"' * mark[0].count('"'), line, count=1)
    line = re.sub(r"\s[#!].*", "", line)
    if delimiter is not None:
        return _cells(line, delimiter)
    line = line.rstrip(",; \t")
    part = r"(?:\[[^\]]{0,80}\]|\((?:[^()]|\([^()]{0,80}\)){0,80}\)|[^\s])+"
    words = re.findall(rf'"[^"]*"|{part}(?:\s+(?=[\[(]){part}|\s+[\\/]\s+{part})*', line)
    words = [word.strip('"') for word in words]
    first = next((i for i, word in enumerate(words) if number(word) is not None), len(words))
    choices = [
        _cells(line, "\t"),
        [cell for cell in _cells(line, "\t") if cell],
        words,
        re.split(r"\s{2,}", line.strip()),
        [cell.strip() for cell in re.findall(r"[^\]]{1,200}\]", line)],
        [" ".join(words[:first]), *words[first:]],
    ]
    return next((cells for cells in choices if len(cells) == count), words)


def _numbered_lines(text: str) -> Iterator[tuple[int, int, str]]:
    start, count = 0, 1
    while start < len(text):
        end = text.find("\n", start)
        end = len(text) if end < 0 else end
        yield count, start, text[start:end]
        start, count = end + 1, count + 1


def _names_an_axis(line: str, also: Sequence[str]) -> bool:
    """Whether a line could be a header. Titles may pass too."""
    words = re.findall(r"[^\W\d]\w*", line[:2000])
    known = (*AXES, "energy", "e", "friction", "potential")
    if any(meaning(word) in known for word in words) or any(name in line for name in also):
        return True
    return any(
        is_length(unit) for unit in re.findall(r"\w\s*[\[(]([^\])]{1,12})[\])]", line[:2000])
    )


def _find_header(
    source: str, text: str, names: Sequence[str], headless: bool
) -> tuple[list[tuple[int, str]], int, int, list[str], str | None]:
    """The lines above the numbers; the first row's line, offset and cells; the delimiter."""
    above: list[tuple[int, str]] = []
    named, tensor, first_numbers = headless, False, None
    for count, start, line in islice(_numbered_lines(text), _PREAMBLE):
        row = _COMMENT.sub("", line)
        delimiter = _delimiter(row)
        cells = _cells(row, delimiter)
        filled = [cell for cell in cells if cell]
        header = _names_an_axis(row, names) and not tensor  # a mode may be called x
        gaps = sum(cell.lower().lstrip("+-") in ("nan", "inf") for cell in filled)
        if filled and number(filled[0]) is not None:  # Fortran prints stars for too many digits
            gaps += sum(not cell.strip("*") for cell in filled)
        numbers = _numeric(filled) + gaps
        texts = len(filled) - numbers - 2 * (tensor and numbers > 0)  # two cells name the element
        if len(filled) > 1 and numbers >= texts:
            # The header of a wide table is mostly numbers too, but starts with a name.
            if named and (not header or number(filled[0]) is not None):
                return above, count, start, cells, delimiter
            first_numbers = first_numbers or (None if header else count)
            if count > (first_numbers or count) + 20:
                break
        if not _RULE.fullmatch(line):
            above.append((count, line))
            named = named or _names_an_axis(line, names)
            tensor = tensor or "mode_other" in line.lower()
    if first_numbers:
        raise InputError(
            f"{source}, line {first_numbers}: no header above these numbers names a position, "
            "frequency or time. Add one, or pass a heading for each column, as in "
            "columns=['x [angstrom]', 'friction [1/ps]', ''], where an empty one skips its column."
        )
    raise InputError(f"{source}, line {above[-1][0] if above else 1}: no rows of numbers follow.")


def _choose_header(
    source: str, above: list[tuple[int, str]], names: Sequence[str], split: Callable, count: int
) -> tuple[int, list[str]]:
    """The line that fits the rows best, and its headings with any row of units below them."""
    candidates = [(at, split(line), line) for at, line in above if _names_an_axis(line, names)]

    def merit(candidate: tuple[int, list[str], str]) -> tuple[bool, int, bool, int]:
        at, headings, line = candidate
        known = sum(
            meaning(name) in AXES or unit is not None or number(name) is not None
            for name, unit in map(split_heading, headings)
        )
        return len(headings) == count, known, not _COMMENT_MARK.match(line), at

    header_line, headings, _ = max(candidates, key=merit)
    for at, line in above:
        if at <= header_line:
            continue
        cells = [cell.strip("[]()") for cell in split(line)]
        bare = not any(split_heading(heading)[1] for heading in headings)
        if bare and all(is_unit(cell) or cell in ("", "-") for cell in cells):
            for column, cell in enumerate(cells[: len(headings)]):
                headings[column] += f" [{cell}]" * bool(cell)
        elif not _COMMENT_MARK.match(line):
            raise InputError(f"{source}, line {at}: text among the numbers: {line[:60]!r}.")
    return header_line, headings


@dataclass
class _Body:
    """Parses the rows, a block at a time, with NumPy's C reader."""

    source: str
    delimiter: str | None
    columns: int
    words: dict[int, dict[str, int]]
    marks: dict[str, int] = field(default_factory=dict)

    def _code(self, column: int) -> Callable[[str], int]:
        codes = self.words[column]
        return lambda cell: codes.setdefault(cell.strip(), len(codes))

    def _check_marks(self, rows: list[str], lines: list[int], text: str) -> None:
        """1.234 beside 1,5 could be a thousand or one, so one table has one decimal mark."""
        for mark in ".,":
            if mark not in self.marks and mark in text:
                found = (at for at, row in zip(lines, rows, strict=True) if mark in row)
                self.marks[mark] = next(found)
        if len(self.marks) == 2:
            raise InputError(
                f"{self.source}, line {max(self.marks.values())}: the table has both a decimal "
                f"comma (line {self.marks[',']}) and a point (line {self.marks['.']}). "
                "Use one of them, and no separator for thousands."
            )

    def _slowly(self, row: str, line: int) -> list[float]:
        cells = _cells(row, self.delimiter)
        values: list[float] = []
        for column, cell in enumerate(cells[: self.columns]):
            value = self._code(column)(cell) if column in self.words else number(cell)
            if value is None or not np.isfinite(value):
                cause = f"text among the numbers: {cell[:40]!r}" if cell else "an empty cell"
                cause += ", which is a gap" * (cell.lower().lstrip("+-") in ("nan", "inf", ""))
                raise InputError(f"{self.source}, line {line}, column {column + 1}: {cause}.")
            values.append(value)
        missing = range(len(cells), self.columns)
        if len(cells) > self.columns or any(column not in self.words for column in missing):
            raise InputError(
                f"{self.source}, line {line}: {len(cells)} values in a table of "
                f"{self.columns} columns."
            )
        return values + [self._code(column)("") for column in missing]

    def parse(self, block: str, first_line: int) -> tuple[FloatArray, Array]:
        if any(mark in block for mark in "#%!/"):
            block = _COMMENT.sub("", block)
        blank = ",; \t\xa0\"'" if block.count('""') else ",; \t\xa0"
        rows = [row.rstrip(",; \t\xa0") if row.strip(blank) else "" for row in block.split("\n")]
        lines = [at for at, row in enumerate(rows, first_line) if row]
        rows = [row for row in rows if row]
        if not rows:
            return np.empty((0, self.columns)), np.empty(0, dtype=int)
        text = plain = "\n".join(rows)
        if self.delimiter != ",":
            self._check_marks(rows, lines, text)
            plain = text.replace(",", ".")
        if not self.words:
            plain = plain.replace("D", "e").replace("d", "e").replace("−", "-")
        options: dict[str, Any] = {"delimiter": self.delimiter, "quotechar": '"', "comments": None}
        options["converters"] = {column: self._code(column) for column in self.words}
        try:
            values = np.loadtxt(plain.split("\n"), ndmin=2, **options)
            if values.shape == (len(rows), self.columns) and np.isfinite(values).all():
                return values, np.array(lines)
        except ValueError:
            pass  # Row by row, rare spellings are understood and a fault is given its line.
        return np.array(list(map(self._slowly, rows, lines))), np.array(lines)


def _check_ending(source: str, text: str, start: int, line: int, delimiter: str | None) -> None:
    """Refuse a file that breaks off within its last number, as the numbers above it show."""
    tail = text[max(start, len(text) - 20_000) :]
    rows = [row for row in tail.split("\n")[len(tail) == 20_000 :] if row.strip()][-20:]
    if len(rows) < 2 or _COMMENT.search(rows[-1]):
        return
    cells = (_cells(_COMMENT.sub("", row), delimiter) for row in rows)
    ends = [_DIGITS.fullmatch(each[-1]) for each in cells if each]
    above, last = ends[:-1], ends[-1] if ends else None
    if not above or last is None or None in above:
        return
    decimals, powers = ({len(each[n] or "") for each in above if each} for n in (1, 2))
    power, open_ended = last[2] or "", tail[-1].isdigit() or tail[-1] in ".,"
    # People type 0.25 above 1.5. Only a program keeps many decimals, or pads many rows with zeros.
    padded = len(above) > 6 and any((each[1] or "").endswith("0") for each in above if each)
    printed = len(decimals) == 1 and len(above) > 1 and (min(decimals) >= 3 or padded)
    fewer = len(last[1] or "") < min(decimals) and not power
    if power and len(power) < min(powers - {0}, default=0):
        cut = open_ended or not int(power)
    elif min(powers) >= 2 and not power:  # its exponent may be gone
        largest = max(abs(number(each[0]) or 0) for each in above if each)
        cut = open_ended and (min(decimals) >= 3 or abs(number(last[0]) or 0) > 100 * largest)
    else:
        cut = open_ended and printed and fewer
    if cut:
        raise InputError(
            f"{source}, line {line}: the file ends inside its last number, {last[0]!r}, so it was "
            "cut short. If it is whole, write that number like those above it."
        )


def parse_rows(
    source: str,
    text: str,
    first_line: int,
    columns: int,
    delimiter: str | None = None,
    words: Sequence[int] = (),
    start: int = 0,
) -> tuple[FloatArray, Array, dict[int, list[str]]]:
    """The numbers of `text` from `start` on, their lines, and the names in the columns `words`."""
    body = _Body(source, delimiter, columns, {column: {} for column in words})
    blocks, begin = [body.parse("", first_line)], start
    while start < len(text):
        end = text.find("\n", start + _BLOCK) + 1 or len(text)
        blocks.append(body.parse(text[start:end], first_line))
        first_line += text.count("\n", start, end)
        start = end
    values, lines = (np.concatenate(parts) for parts in zip(*blocks, strict=True))
    if len(lines) and columns - 1 not in words:
        _check_ending(source, text, begin, lines[-1], delimiter)
    return values, lines, {column: list(codes) for column, codes in body.words.items()}


def parse_numbers(source: str, text: str, columns: int | None = None) -> tuple[FloatArray, Array]:
    """The rows and their lines, for a table whose columns are known. Any heading is passed over."""
    _, line, start, cells, delimiter = _find_header(source, text, (), True)
    return parse_rows(source, text, line, columns or len(cells), delimiter, start=start)[:2]


def _is_note(heading: str, cell: str) -> bool:
    """Whether a column that starts with `cell` holds remarks or names of the user's own."""
    name, unit = split_heading(heading)
    plain = unit is None and not re.search(r"^[-+−.]*\d|=", name) and meaning(name) not in RESERVED
    return plain and number(cell) is None


def parse_table(
    source: str,
    text: str,
    rename: Callable[[str], str] = str,
    names: Sequence[str] = (),
    header: Sequence[str] | None = None,
) -> Table:
    """Parse a table. `rename` edits each heading; one that it leaves empty is skipped.

    `names` are further words by which to know the header, and `header` stands in for one.
    """
    above, line, start, cells, delimiter = _find_header(source, text, names, header is not None)
    if header is not None:
        header_line, headings = line, list(header)
    else:
        header_line, headings = _choose_header(
            source, above, names, lambda each: _headings(each, delimiter, len(cells)), len(cells)
        )
    headings = [rename(heading) for heading in headings]
    words = [
        column
        for column, heading in enumerate(headings)
        if not heading or meaning(split_heading(heading)[0]) in LABELS
    ]
    first = cells + [""] * len(headings)
    notes = [
        c
        for c, heading in enumerate(headings)
        if c not in words and first[c] != "inf" and _is_note(heading, first[c])
    ]
    # The only number that may be infinite is the width of a wide band.
    bands = [
        c
        for c, cell in enumerate(cells)
        if cell == "inf" and "bandwidth" in "".join(headings[c : c + 1])
    ]
    values, lines, labels = parse_rows(
        source, text, line, len(headings), delimiter, words + notes + bands, start
    )
    for column in bands:
        widths = [np.inf if cell == "inf" else number(cell) for cell in labels.pop(column)]
        values[:, column] = np.array(widths, dtype=float)[values[:, column].astype(int)]
        for at in lines[np.isnan(values[:, column])][:1]:
            raise InputError(f"{source}, line {at}, column {column + 1}: text among the numbers.")
    for column in (column for column in notes if _numeric(labels[column])):
        raise InputError(
            f"{source}, line {line}, column {column + 1}: text among the numbers: "
            f"{first[column][:40]!r}."
        )
    preamble = "\n".join(each[:2000] for at, each in above if at != header_line)
    return Table(source, headings, values, lines, header_line, preamble, labels)
