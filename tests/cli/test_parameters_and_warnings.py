"""Parameters in `--set`, and warnings on their way to the terminal and the summary."""

import warnings
from dataclasses import dataclass

import pytest
from launch import run, summary
from pytest import approx

import fbcontrol as fb
from meshes import box


def describe(m, h=3.0):
    weights = m.parameter("weights", [1, 1])
    value = m.parameter("k", 2.0) * m.parameter("h", h) * (weights[0] + weights[1])
    m.final_cost(value + (m.control("c") - 1) ** 2)


def status(folder, *flags, main=lambda argv: fb.main(describe, mesh=box(), steps=1, argv=argv)):
    try:
        main([*flags, "--no-plots", "--out", str(folder)])
    except SystemExit as stop:
        return stop.code
    return 0


def test_parameters_are_set_and_recorded(tmp_path):
    flags = ["--set=k=5", "--set=weights=1,0.5", "--set=parameters.h=2", "--set=settings.h=0.1"]
    assert status(tmp_path, "simulate", *flags) == 0
    found = summary(tmp_path)
    assert found["cost"] == approx(16) and found["settings"]["h"] == 0.1
    assert found["parameters"] == {"weights": [1, 0.5], "k": 5, "h": 2}


@pytest.mark.parametrize(
    ("assignment", "words"),
    [
        ("weight=1", "Did you mean 'weights'"),
        ("k=fast", "real number"),
        ("k=nan", "NaN"),
        ("h=1", "parameters.h=1"),
    ],
)
def test_a_wrong_assignment_is_refused(tmp_path, capsys, assignment, words):
    assert status(tmp_path, "simulate", "--set", assignment) == 2
    assert words in capsys.readouterr().err


def test_every_problem_of_a_script_gets_them_and_a_key_may_feed_one(tmp_path):
    @dataclass(frozen=True)
    class Settings(fb.Settings):
        h: float = 3.0

    def case(s):
        main, other = (s.problem(lambda m: describe(m, s.h), box()) for _ in range(2))
        return fb.Case(main, metrics=lambda _: {"other": other.cost()})

    flags = ["simulate", "--set=k=1", "--set=h=4"]
    assert status(tmp_path, *flags, main=lambda argv: fb.main(case, Settings, argv=argv)) == 0
    assert [summary(tmp_path)["cost"], summary(tmp_path)["metrics"]["other"]] == approx([9, 9])


def test_another_value_cannot_resume(tmp_path, capsys):
    assert status(tmp_path, "--set=k=5") == status(tmp_path, "--set=k=5", "--resume") == 0
    assert status(tmp_path, "--resume") == 2
    assert "parameter k (was 5.0, is 2.0)" in capsys.readouterr().err


def test_a_failed_run_keeps_its_warnings(tmp_path):
    def failing(m):
        warnings.warn("Mind the gap.", stacklevel=1)
        m.move(-1000 * m.x * m.x[0])

    assert (
        status(tmp_path, "simulate", main=lambda argv: fb.main(failing, mesh=box(), argv=argv)) == 1
    )
    assert summary(tmp_path)["warnings"][-1] == "Mind the gap."


SCRIPT = """
import warnings
import fbcontrol as fb
from dolfinx.mesh import create_unit_square
from mpi4py import MPI

def describe(m):
    warnings.simplefilter("always", UserWarning)
    warnings.warn("On every mesh.")
    if m.domain.comm.rank == 1:
        warnings.warn("On one rank.")
    m.final_cost(1 * m.dx)

def case(s):
    mesh = create_unit_square(MPI.COMM_WORLD, 3, 3)
    return fb.Case(s.problem(describe, fb.Domain(mesh), remesh=fb.Remeshing(every=4)))

fb.errors.warn("Before main.", MPI.COMM_WORLD)
fb.main(case, fb.Settings)
"""


def test_each_warning_is_printed_once_and_saved(tmp_path):
    (tmp_path / "noisy.py").write_text(SCRIPT)
    done = run("noisy.py", "simulate", "--no-plots", "--out", "out", ranks=2, cwd=tmp_path)
    texts = ["Before main.", "On every mesh.", "On one rank."]
    assert done.returncode == 0 and [done.stderr.count(text) for text in texts] == [1, 1, 1]
    assert summary(tmp_path / "out")["warnings"] == texts
