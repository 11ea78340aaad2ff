"""Tables as people save them give what a clean one gives, or an error with file and line."""

import re

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import nmefld_xr as nx
from nmefld_xr.io._text import SIZE_LIMIT, read_text
from nmefld_xr.io.forces.layouts import _aims
from nmefld_xr.io.forces.parsing import _delimited, parse_table, to_grid

X, OMEGA = np.array([-0.5, 0.0, 0.25, 1.0]), np.array([0.0, 0.05, 0.125])
VALUES = 1.5 + X[:, None] + 4 * OMEGA
LONG = [
    ["x [Å]", "omega [eV]", "friction [u/ps]"],
    *([f"{X[i]}", f"{OMEGA[j]}", f"{VALUES[i, j]}"] for i, j in np.ndindex(VALUES.shape)),
]
WIDE = [
    ["energies [eV]", *map(str, X)],
    *([str(omega), *map(str, row)] for omega, row in zip(OMEGA, VALUES.T, strict=True)),
]


def joined(rows, delimiter=","):
    return "".join(delimiter.join(row) + "\n" for row in rows)


def numbers(rows, spell):
    return [[spell(float(c)) if c[0] in "-0123456789" else c for c in row] for row in rows]


def commas(rows):
    return numbers(rows, lambda value: str(value).replace(".", ","))


def read(tmp_path, content, **options):
    path = tmp_path / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return nx.read_forces(path, **{"mass": "1 u", "temperature": "300 K"} | options)


SAVED = {
    "UTF-8 mark": lambda rows: joined(rows).encode("utf-8-sig"),
    "UTF-16": lambda rows: joined(rows, "\t").encode("utf-16"),
    "UTF-16 without a mark": lambda rows: joined(rows).encode("utf-16-be"),
    "Windows-1252": lambda rows: ("Reibung für H\n" + joined(rows)).encode("cp1252"),
    "CRLF": lambda rows: joined(rows).replace("\n", "\r\n"),
    "CR": lambda rows: joined(rows).replace("\n", "\r"),
    "no last newline": lambda rows: joined(rows).strip(),
    "semicolons": lambda rows: "sep=;\n" + joined(rows, ";"),
    "decimal commas": lambda rows: joined(commas(rows), ";"),
    "tabs and decimal commas": lambda rows: joined(commas(rows), "\t"),
    "quoted decimal commas": lambda rows: joined([[f'"{c}"' for c in r] for r in commas(rows)]),
    "quotes": lambda rows: joined([[f'"{cell}"' for cell in row] for row in rows], ", "),
    "spaces": lambda rows: joined(rows, " "),
    "aligned": lambda rows: joined([[cell.rjust(18) for cell in row] for row in rows], ""),
    "Fortran D": lambda rows: joined(numbers(rows, lambda v: f"{v:.5E}".replace("E", "D"))),
    "Fortran E-001": lambda rows: joined(numbers(rows, lambda v: f"{v * 10}E-001"), "  "),
    "Fortran without E": lambda rows: joined(numbers(rows, lambda v: f"{v * 10}-001"), "  "),
    "typographic minus": lambda rows: joined(rows).replace("-", "−"),
    "commented header": lambda rows: "# a comment\n# " + joined(rows, " "),
    "comments": lambda rows: "# x, omega, friction\n" + joined(rows).replace("\n", "\n! x 1\n"),
    "inline comments": lambda rows: joined(rows).replace("\n", "  # checked, twice\n"),
    "title": lambda rows: "Friction of H, run 2,,\n2024-05-01\n\n" + joined(rows),
    "rule": lambda rows: joined(rows, "  ").replace("\n", "\n------  ------\n", 1),
    "empty rows": lambda rows: joined(rows).replace("\n", "\n\n,,\n"),
    "trailing separators": lambda rows: joined(rows, ";").replace("\n", ";;\n"),
    "upper case": lambda rows: joined(rows).upper(),
    "lower case": lambda rows: joined(rows).lower(),
    "round brackets": lambda rows: joined(rows).replace("[", "(").replace("]", ")"),
    "rows reversed": lambda rows: joined([rows[0], *rows[:0:-1]]),
    "columns reversed": lambda rows: joined([[row[0], *row[:0:-1]] for row in rows]),
    "row index": lambda rows: joined([[str(i or ""), *row] for i, row in enumerate(rows)]),
}


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clean")
    return {"long": read(folder, joined(LONG)), "wide": read(folder, joined(WIDE))}


@pytest.mark.parametrize("layout", ["long", "wide"])
def test_clean_tables(clean, layout):
    friction = nx.to_units(clean[layout].friction_spectrum, "u/ps")
    xr.testing.assert_allclose(
        friction.drop_vars("kT"), xr.DataArray(VALUES, {"x": X, "omega": OMEGA})
    )


@pytest.mark.parametrize("layout", ["long", "wide"])
@pytest.mark.parametrize("form", SAVED)
def test_saved_forms(tmp_path, clean, layout, form):
    forces = read(tmp_path, SAVED[form](LONG if layout == "long" else WIDE))
    assert forces.attrs == clean[layout].attrs
    xr.testing.assert_identical(forces.friction_spectrum, clean[layout].friction_spectrum)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (joined([["x", "ω", "γ"], ["Å", "eV", "u/ps"], *LONG[1:]]), {}),
        ("# friction in u/ps, x [Å]\n" + joined([["x", "Energy / eV", "friction"], *LONG[1:]]), {}),
        (joined(LONG[1:], " "), {"columns": LONG[0]}),
        (
            joined([["a [Å]", "b", "c [u/ps]", "notes"], *([*row, "good"] for row in LONG[1:])]),
            {"columns": {"b": "omega [eV]", "C": "friction", "notes": ""}},
        ),
        ("friction [u/ps]\n" + joined([["ω [eV] \\ x [Å]", *WIDE[0][1:]], *WIDE[1:]], " "), {}),
        (
            joined([["ω [eV]", *(f"x = {x} Å" for x in X)], *WIDE[1:]]),
            {"units": {"friction": "u/ps"}},
        ),
        (
            joined([["x [Å] \\ ω [eV]", *map(str, OMEGA)], *list(zip(*WIDE, strict=True))[1:]]),
            {"units": {"friction": "u/ps"}},
        ),
    ],
)
def test_other_headers(tmp_path, clean, text, options):
    forces = read(tmp_path, text, **options)
    xr.testing.assert_identical(forces.friction_spectrum, clean["long"].friction_spectrum)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1253"])
def test_greek_keys_are_swept(tmp_path, encoding):
    rows = [["Φ [mV]", "Δ [eV]", "T [K]", "x [bohr]", "t [fs]", "friction [1/ps^2]"]]
    rows += [
        [phi, "0.1", "300", x, t, value]
        for phi in ("400", "0")
        for x in "01"
        for t, value in zip("0123", ("1", "0.3", "0.02", "0"), strict=True)
    ]
    with pytest.warns(nx.ConvergenceWarning, match="without a bias only"):
        forces = read(tmp_path, joined(rows).encode(encoding), temperature=None, omega=[0, 0.1])
    assert forces.friction_spectrum.dims == ("phi", "x", "omega")
    assert (forces.phi.values.tolist(), forces.delta.item()) == ([0, 0.4], 0.1)
    np.testing.assert_allclose(forces.thermal_energy, 0.025852, rtol=1e-5)


def edited(rows, line, column, cell):
    rows = [list(row) for row in rows]
    rows[line - 1][column] = cell
    return joined(rows)


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        (edited(LONG, 1, 2, "friction"), 1, "friction_spectrum has no unit"),
        (edited(LONG, 1, 0, "x"), 1, "x has no unit"),
        (edited(WIDE, 1, 0, "energies"), 1, "omega has no unit"),
        (edited(WIDE, 1, 0, "omega [eV]"), 1, "has no unit"),
        (edited(LONG, 1, 1, "omega [eVV]"), 1, "Unknown unit"),
        (edited(LONG, 1, 2, "friction [fs]"), 1, "not a unit like"),
        (edited(LONG, 1, 2, "position [Å]"), 1, "both hold x"),
        (joined(LONG[:5] + LONG[6:]), "[56]", "gap in the grid.* x = 0.0, omega = 0.05"),
        (joined([*LONG, LONG[3]]), 14, "duplicate in the grid.* also on line 4"),
        (joined([*LONG[:-1], LONG[3]]), 13, "duplicate in the grid"),
        (joined([*WIDE, WIDE[2]]), 5, "duplicate in the grid.* also on line 3"),
        (edited(WIDE, 1, 2, "0.25"), 1, "duplicate in the grid"),
        (edited(WIDE, 1, 2, "middle"), 1, "text among the numbers"),
        ("# title\n\n" + edited(LONG, 7, 2, "n/a"), 9, "text among the numbers: 'n/a'"),
        (edited(LONG, 2, 0, "O.5"), 2, "text among the numbers"),
        (joined([LONG[0], ["a", "b", "c"], *LONG[2:]]), 2, "text among the numbers"),
        (edited(WIDE, 2, 0, "#N/A"), 2, "text among the numbers"),
        (edited(LONG, 7, 2, "nan"), 7, "text among the numbers"),
        (edited(LONG, 7, 2, "1e999"), 7, "text among the numbers"),
        (edited(LONG, 7, 2, "*******"), 7, "text among the numbers"),
        (edited(LONG, 7, 2, "50%"), 7, "text among the numbers"),
        (edited(WIDE, 3, 2, ""), 3, "an empty cell"),
        (edited(LONG, 7, 2, "1,5"), 7, "4 values in a table of 3"),
        (joined(LONG)[:-8], 13, "2 values in a table of 3"),
        (joined(commas(LONG), ";").replace("2,25", "2.25"), 10, "both a decimal comma"),
        (edited(LONG, 7, 2, "-0.5"), 7, "noise spectrum is negative at x = 0.0, omega = 0.125"),
        (edited(WIDE, 3, 2, "-0.5"), 3, "noise spectrum is negative"),
        (edited(WIDE, 3, 0, "-0.05"), 3, "cannot be negative"),
        (edited(LONG, 1, 1, "nu [eV]"), 1, "is nu one of them"),
        (joined(LONG[1:]), 1, "no header"),
        (joined(LONG[:1]), 1, "no rows of numbers"),
        ("", 1, "no rows of numbers"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) and "\n" not in value else "",
)
def test_faults_name_file_line_and_cause(tmp_path, text, line, cause):
    with pytest.raises(nx.InputError, match=rf"table\.csv, line {line}\b.*{cause}"):
        read(tmp_path, text)


def test_a_negative_noise_column(tmp_path):
    rows = [[*row, "-1e-3" if i == 5 else "1"] for i, row in enumerate(LONG)]
    with pytest.raises(nx.InputError, match="line 6: the noise spectrum is negative"):
        read(tmp_path, edited(rows, 1, 3, "noise [eV u/ps]"))


@pytest.mark.parametrize(
    ("heading", "cells"), [("nose [eV u/ps]", map(str, range(13))), ("notes", ["", "", "ok"] * 5)]
)
def test_an_unknown_column_is_reported(tmp_path, clean, heading, cells):
    rows = [[*row, cell] for cell, row in zip(cells, LONG, strict=False)]
    with pytest.warns(UserWarning, match=f"{heading[:4]}.* will be ignored"):
        assert read(tmp_path, edited(rows, 1, 3, heading)).attrs == clean["long"].attrs


def test_files_that_are_not_tables(tmp_path):
    with (tmp_path / "large.csv").open("wb") as file:
        file.truncate(SIZE_LIMIT + 1)  # sparse, and never read
    (tmp_path / "binary").write_bytes(bytes(range(256)))
    (tmp_path / "cut").write_bytes("x".encode("utf-16") + b"a")
    causes = {"large.csv": "limit", "binary": "not a text", "cut": "breaks off", "": "a folder"}
    for name, cause in (causes | {"absent": "No such file"}).items():
        with pytest.raises(nx.InputError, match=f"{name}.*{cause}"):
            read_text(tmp_path / name)


def test_lines_are_counted_across_blocks(monkeypatch):
    monkeypatch.setattr(_delimited, "_BLOCK", 20)
    table = parse_table("a", joined(LONG).replace("\n", "\n\n"))
    assert table.lines.tolist() == list(range(3, 27, 2))
    assert table.values[:, 2].tolist() == VALUES.ravel().tolist()


finite = st.floats(allow_nan=False, allow_infinity=False)
axis = st.lists(finite.map(lambda value: value + 0.0), min_size=2, max_size=4, unique=True)


@settings(max_examples=100)
@given(axis, axis, st.sampled_from([",", ";", "\t", " ", ", "]), st.data())
def test_any_table_in_any_dialect_reads_back_exactly(x, omega, delimiter, data):
    mark = data.draw(st.sampled_from("." if "," in delimiter else ".,"))
    letter, end = data.draw(st.sampled_from("eEdD")), data.draw(st.sampled_from(["", delimiter]))
    values = {(a, b): data.draw(finite) for a in sorted(x) for b in sorted(omega)}
    rows = [
        [repr(value).replace(".", mark).replace("e", letter) for value in (*key, values[key])]
        for key in data.draw(st.permutations(list(values)))
    ]
    text = joined([LONG[0], *rows], delimiter).replace("\n", end + "\n")
    friction = to_grid(parse_table("a", text), "friction").data["friction"]
    assert friction.values.ravel().tolist() == list(values.values())


AIMS = (
    "No of components 1\nNumber of Bins 2\nExcitation energy in eV Im(Coupling element) in 1/ps\n"
    "Friction component for 1 1\n 0.0 0.5E-001 0.0\n 0.1 1.0 0.0\n"
)


@settings(max_examples=300)
@given(st.sampled_from([joined(LONG), joined(WIDE, " "), AIMS]), st.data())
def test_damaged_text_is_read_or_refused_with_its_line(text, data):
    for _ in range(data.draw(st.integers(1, 3))):
        at, cut = data.draw(st.integers(0, len(text))), data.draw(st.integers(0, 12))
        text = (
            text[:at]
            + data.draw(st.text('019.,;-eD \t\n"#[]()\\=x', max_size=4))
            + text[at + cut :]
        )
    try:
        if "Friction component" in text:
            tables = [_aims.parse("a", text).values]
        else:
            tables = to_grid(parse_table("a", text), "friction").data.values()
    except nx.InputError as error:
        message = str(error)
    else:
        assert all(np.isfinite(each).all() for each in tables)
        return
    assert re.match(r"a, line \d+", message)


@pytest.mark.parametrize("spelling", ["{:.3E}", "{:.6f}", "{:.5e}"])
def test_a_file_that_ends_inside_its_last_number(spelling):
    text = joined(
        [LONG[0], *([*row[:2], spelling.format(float(row[2]) / 1000)] for row in LONG[1:])]
    )
    assert parse_table("a", text[:-1]).values[-1, 2] == pytest.approx(0.003)
    for lost in range(2, len(spelling.format(0.003)) + 1):
        with pytest.raises(nx.InputError, match=r"line 13.*(ends inside|text among)"):
            parse_table("a", text[:-lost])


@pytest.mark.parametrize(
    "cells", [("0.25", "0.75", "1.5"), ("1e-3", "2e-3", "0"), ("1", "2", "3.")]
)
def test_typed_numbers_need_no_last_newline(cells):
    text = "x,friction\n" + "\n".join(f"{n},{cell}" for n, cell in enumerate(cells))
    assert parse_table("a", text).values[:, 1].tolist() == list(map(float, cells))


@pytest.mark.parametrize(
    ("joint", "rows"),
    [
        (", ", "0, 2\n1, 3\n2, 4\n"),
        (", ", "0, 2.0\n0.5, 3.0\n1.0, 4.0\n"),
        ("\t", "0,\t2,\n0,5\t3,\n1,\t4,\n"),
    ],
)
def test_a_whole_number_before_a_comma_and_a_space(tmp_path, joint, rows):
    forces = read(tmp_path, f"x [Å]{joint}friction [hbar/Å^2]\n{rows}")
    np.testing.assert_allclose(forces.friction_spectrum.isel(omega=0), [2, 3, 4])


def test_fortran_s_stars_in_the_first_row_are_no_heading(tmp_path):
    columns = ["x [Å]", "friction [1/ps]", "potential [eV]"]
    with pytest.raises(nx.InputError, match="line 1, column 2"):
        read(tmp_path, "0 ***** *****\n1 2 1\n2 3 0\n3 4 1\n", columns=columns)
