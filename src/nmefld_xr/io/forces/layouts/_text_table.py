"""A CSV or whitespace table, long or wide."""

from nmefld_xr.io.forces.parsing import Given, Source, parse_table, to_grid

NAME = "text table"


def recognises(given: Given) -> bool:
    return given.folder is None


def read(given: Given) -> Source:
    hints = given.hints
    header = hints.headers.get(given.role)
    table = parse_table(given.name, given.text, hints.rename, list(hints.renames), header)
    del given.text  # as large as the numbers
    source = to_grid(table, given.role, hints.modes)
    source.columns = list(filter(None, table.headings))
    return source
