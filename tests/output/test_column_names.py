"""Each column of a table of controls or observables has one meaning."""

from datetime import time
from types import SimpleNamespace

import numpy as np
import openpyxl
import pytest
from dolfinx.mesh import create_unit_interval
from mpi4py import MPI

import fbcontrol as fb
from fbcontrol.cli.start import initial_controls
from fbcontrol.files.archives import read_arrays
from fbcontrol.output.controls import read_controls, write_controls
from fbcontrol.output.records import write_observables

TIMES = np.array([10.0, 20.0])


def controls_of(shapes):
    return {
        name: SimpleNamespace(shape=(2, *shape), times=TIMES, points=None)
        for name, shape in shapes.items()
    }


@pytest.fixture
def read(tmp_path):
    def read(text, shapes):
        (tmp_path / "c.csv").write_text(text)
        values = read_controls(tmp_path / "c.csv", controls_of(shapes))
        return {name: array.tolist() for name, array in values.items()}

    return read


@pytest.mark.filterwarnings("ignore:.*under the name")
@pytest.mark.parametrize(
    "shapes",
    [
        {"time": (), "time_": (), "Time": (), "t": (), "T": (), "time (s)": ()},
        {"time": (2,), "time[0]": ()},
        {"c[0]": (), "c": (2,), "c[0]_": (), "C": (2,)},
        {"c[1]": (2,), "c": (2, 2)},
    ],
)
def test_controls_whose_names_clash_read_back_exactly(tmp_path, shapes):
    controls, random = controls_of(shapes), np.random.default_rng(0)
    values = {name: random.normal(size=control.shape) for name, control in controls.items()}
    write_controls(tmp_path, values, controls)
    for file in ("controls.csv", "controls.npz"):
        np.testing.assert_equal(read_controls(tmp_path / file, controls), values)


def test_observables_replace_no_column(tmp_path):
    observables = {name: TIMES + n for n, name in enumerate(["Time", "time", "t", "iteration"], 1)}
    with pytest.warns(UserWarning, match="'time' under the name 'time_'"):
        write_observables(tmp_path, TIMES, observables)
    names = ["Time", "time_", "t", "iteration"]
    expected = dict(zip(names, observables.values(), strict=True))
    np.testing.assert_equal(read_arrays(tmp_path / "observables.npz"), {"time": TIMES} | expected)
    times, values = fb.read_series(tmp_path / "observables.csv", names)
    np.testing.assert_equal([times, *values.T], [TIMES, *expected.values()])


def test_a_run_starts_from_a_control_named_time(tmp_path):
    def describe(m):
        m.final_cost(m.control("time", time="constant") ** 2 * m.dx)

    problem = fb.Problem(describe, create_unit_interval(MPI.COMM_SELF, 2), dt=1, steps=1)
    (tmp_path / "c.csv").write_text("time,time_\n0,3\n1,3")
    assert initial_controls(problem, tmp_path / "c.csv").tolist() == [3]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text",
    [
        "t,q\n0,0\n20,2",
        "Q (W),Elapsed (s)\n0,0\n2,20",
        "time,q\nsec,kW/m2\n0,0\n20,2",
        "No.,Clock,time,q,Remark\n1,12:00:00,0,0,2nd try\n2,12:00:20,20,2,",
        "Date,Time,q\n2026-03-01,23:59:50,0\n2026-03-02,00:00:10,2",
    ],
)
def test_a_column_sets_one_control_and_the_time_sets_none(read, text):
    assert read(text, {"q": (), "T": ()}) == {"q": [1, 2]}


def test_an_exact_name_takes_its_column_from_other_spellings(read):
    assert read("time,q\n0,0\n20,2", {"Q": (), "q": ()}) == {"q": [1, 2]}
    assert read("time,c,c[0]\n0,1,2", {"c": (1,), "c[0]": ()}) == {"c": [[1], [1]], "c[0]": [2, 2]}


def test_a_column_of_no_control_never_passes_silently(read):
    with pytest.raises(fb.InputError, match="'gian' is no control, on line 1"):
        read("time,q,gian\n0,1,2", {"q": (), "gain": ()})
    with pytest.raises(fb.InputError, match=r"'q\[1\]' is no control"):
        read("time,q[0],q[1]\n0,1,2", {"q": (1,)})
    with pytest.warns(UserWarning, match="'ambient' is no control"):
        assert read("time,q,ambient\n0,1,2", {"q": ()}) == {"q": [1, 1]}


def test_controls_from_the_sheet_that_names_them(tmp_path):
    book = openpyxl.Workbook()
    book.active.append([1, 2])
    sheet = book.create_sheet("plan")
    for row in (["Time", "q"], [time(8), 0], [time(8, 0, 20), 2]):
        sheet.append(row)
    book.save(tmp_path / "c.xlsx")
    assert read_controls(tmp_path / "c.xlsx", controls_of({"q": ()}))["q"].tolist() == [1, 2]
