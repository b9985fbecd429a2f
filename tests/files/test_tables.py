"""Reading and writing tables, series and outlines."""

import csv
import errno
import os
from itertools import combinations

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from fbcontrol.errors import InputError, RunError
from fbcontrol.files.outline import MAX_POINTS, checked_outline, read_outline
from fbcontrol.files.tables import MAX_MEGABYTES, read_series, read_table, write_table

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=200)
finite = st.floats(allow_nan=False, allow_infinity=False)
SQUARE = [[0, 0], [2, 0], [2, 1], [0, 1]]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "table.csv"


def saved(path, text, encoding="utf-8"):
    path.write_bytes(text.encode(encoding))
    return path


@seeded
@given(
    rows=st.lists(st.tuples(finite, finite), max_size=4),
    dialect=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", " .", " ,", "|."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from([[], ["Température de la cuve"], ["# a comment", ""]]),
    header=st.sampled_from([[], ["time", "u"], ["TIME", "U"], ['"Time (s)"', '"u [m]"']]),
    quote=st.sampled_from(["", '"']),
)
def test_every_dialect_gives_the_same(path, rows, dialect, encoding, newline, title, header, quote):
    rows = [(0.25, -1.5), *rows]
    delimiter, mark = dialect
    cells = [[quote + repr(value).replace(".", mark) + quote for value in row] for row in rows]
    lines = title + [delimiter.join(row) for row in [header, *cells]]
    table = read_table(saved(path, newline.join(lines), encoding))
    assert np.array_equal(table.stack(table.numeric), rows)
    if header:
        assert np.array_equal(table.column("u"), table.numbers(1))


@pytest.mark.parametrize(
    "text",
    [
        "0,1.5\n2,3",
        "u,time\n1.5,0\n3,2",
        "Run,2024\nGauge 3, left\n,,\ntime,u,\n0,1.5,\n,,\n2,3,\n",
        "sep=;\ntime;u\ns;m\n0;1,5\n2;3",
        "# time u\n0.0e+00   1.5D0\n  2 3\n",
        ",u,t\n0,1.5,0\n1,3,2",
        ",time,u\n,0,1.5\n,2,3",
        'time,u,note\n0,1.5,"calm; run 1 2"\n2,3,windy',
        "time,u,note\n0,1.5,\n2,3,windy",
        "label;time;u\nA;0;1,5\nB;2;3",
    ],
)
def test_layouts_of_a_series(path, text):
    assert np.array_equal(read_series(saved(path, text)), [[0, 2], [1.5, 3]])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        ("t,u\n", "no rows"),
        ("PK\3\4\0\0", "not a text file"),
        ("title\n\nt,u\n0,1\n\n1,NaN", "line 6, column 2: 'NaN'"),
        ("t,u\n#N/A,#N/A\n1,2", "line 2, column 1"),
        ("t,u\n0,\n1,2", "line 2, column 2: the cell is empty"),
        ("t,u\n,1\n1,2", "line 2, column 1: the cell is empty"),
        ("t,u\nO,1\n1,2", "line 2, column 1: 'O'"),
        ("O,1\n1,2", "line 1, column 1: 'O'"),
        ("t,u\n0,1\n1,1e999", "line 3.*too large"),
        ("t,u\n0,1\n1,2,5", "line 3 has 3 cells"),
        ("t,u\n0,5,1,5\n1,5,2,5", "line 2 has 4 cells.*decimal comma"),
        ("t;u\n0,5;1.250\n", "line 2.*one decimal mark"),
        ("t\tu\n0\t1,250\n", "line 2.*thousands"),
        ("u\n0,5\n1,5", "line 2.*two numbers"),
        ("t,t,u\n0,1,2", r"could be in 't' \(column 1\) or 't' \(column 2\)"),
        ("t,u\n0,1\n1,1\n1,2", "increase, but line 4"),
        ("t,u,v\n0,1,2", "name the column"),
    ],
)
def test_faults_are_named(path, text, cause):
    with pytest.raises(InputError, match=f"table.csv: .*{cause}"):
        read_series(saved(path, text))


def test_an_oversized_table_is_refused(path):
    with path.open("wb") as sparse:
        sparse.truncate(MAX_MEGABYTES * 10**6 + 1)
    with pytest.raises(InputError, match="limit"):
        read_table(path)


def test_exact_names_come_first(path):
    table = read_table(saved(path, "T,t,Flux,FLUX\n1,2,3,4"))
    assert [table.find(name) for name in ("T", "t", "FLUX", "x")] == [0, 1, 3, None]
    with pytest.raises(InputError, match="could be 'flux': 'Flux' or 'FLUX'"):
        table.column("flux")
    with pytest.raises(InputError, match="columns are T, t, Flux, FLUX"):
        table.column("x")


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(seeded, max_examples=500)
@given(content=st.binary(max_size=40) | st.text('019.,;:-e"#xt \t\n', max_size=30).map(str.encode))
def test_any_content_gives_finite_numbers_or_an_input_error(path, content):
    path.write_bytes(content)
    try:
        times, values = read_series(path)
    except InputError:
        return
    assert times.shape == values.shape and times.size > 0
    assert np.isfinite([times, values]).all() and (np.diff(times) > 0).all()


@seeded
@given(
    st.dictionaries(
        st.text(st.characters(codec="utf-8", min_codepoint=1)) | st.text("=+-@'\",;#1e \n\t"),
        st.tuples(finite, finite),
        min_size=1,
        max_size=4,
    )
)
@example(dict.fromkeys(["=1+1", "007", "nan", "mar1", "'a'", "c[0,1]", "θ"], (1.25, -0.0)))
def test_written_tables_read_back_exactly_and_names_stay_text(path, columns):
    write_table(path, columns)
    table = read_table(path)
    assert table.names == tuple(columns)
    assert table.stack(table.numeric).T.tobytes() == np.array(list(columns.values())).tobytes()
    with path.open(encoding="utf-8-sig", newline="") as file:
        assert all(cell[0].isalpha() or cell[0] == "'" for cell in next(csv.reader(file)))


def test_a_failed_write_keeps_the_old_table(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    write_table(tmp_path / "a.csv", {"u": [1]})
    with pytest.raises(InputError, match="one length"):
        write_table(tmp_path / "a.csv", {"u": [1], "v": [1, 2]})
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(RunError, match="No space"):
        write_table(tmp_path / "a.csv", {"u": [2]})
    assert [file.read_text() for file in tmp_path.iterdir()] == ["u\n1\n"]


@pytest.mark.parametrize(
    "text",
    [
        "0,0\n2,0\n2,1\n0,1",
        "x,y\n0,0\n0,1\n2,1\n2,1\n2,0\n0,1e-16",
        "Y;X;id\n0;0;1\n0;2;2\n1;2;3\n1;0;4",
        "0 0 5\n2 0 5\n2 1 5\n0 1 5\n0 0 5",
    ],
)
def test_outlines_in_any_form(path, text):
    assert read_outline(saved(path, text)).tolist() == SQUARE


def test_a_crossing_is_refused_with_its_lines(path):
    with pytest.raises(InputError, match=r"crosses.*line 2 and line 5"):
        read_outline(saved(path, "x,y\n0,0\n1,1\n\n1,0\n0,1"))


@pytest.mark.parametrize(
    ("points", "cause"),
    [
        ([[0, 0], [1, 1]], "3 to"),
        (np.zeros((MAX_POINTS + 1, 2)), "3 to"),
        ([[0, 0], [1, 1], [2, 2]], "no area"),
        ([[1, 1]] * 3, "no area"),
        ([[0, 0], [1, np.nan], [2, 0]], "row 1 is NaN"),
        ([1, 2, 3], "shape"),
        ("circle", "array of numbers"),
    ],
)
def test_unusable_outlines(points, cause):
    with pytest.raises(InputError, match=cause):
        checked_outline(points)


def turn(a, b, c):
    return (b[0] - a[0]) * (c[1] - a[1]) - (b[1] - a[1]) * (c[0] - a[0])


def sides_meet(a, b, c, d):
    """Exact, for whole numbers."""
    if turn(a, b, c) == turn(a, b, d) == 0:
        return max(min(a, b), min(c, d)) <= min(max(a, b), max(c, d))
    return turn(a, b, c) * turn(a, b, d) <= 0 and turn(c, d, a) * turn(c, d, b) <= 0


@settings(seeded, max_examples=400)
@given(st.lists(st.tuples(*[st.integers(0, 5)] * 2), min_size=4, max_size=7, unique=True))
def test_crossings_agree_with_exact_arithmetic(corners):
    sides = list(zip(corners, corners[1:] + corners[:1], strict=True))
    points = 0.1 * np.array(corners) + 0.7
    if any(sides_meet(*s, *t) for s, t in combinations(sides, 2) if not set(s) & set(t)):
        with pytest.raises(InputError, match="crosses"):
            checked_outline(points)
    else:
        outline = checked_outline(points)
        assert sorted(outline.tolist()) == sorted(points.tolist())
        assert turn((0, 0), outline.T, np.roll(outline, -1, axis=0).T).sum() > 0
