"""Adaptive steps, events and a free duration on the command line."""

import drying
import numpy as np
import pytest
from cases import P1
from launch import summary
from pytest import approx

import fbcontrol as fb
from meshes import box


def filling(m):
    y, v = m.field("y", P1)
    c = m.control("c", time=3, initial=[1, 2, 4])
    m.solve((m.ddt(y) - c) * v * m.dx, y)
    m.running_cost((c - 3) ** 2)
    m.final_cost((m.integral(y * m.dx) - 6) ** 2 + (m.duration(4) - 2) ** 2)


def main(folder, *argv):
    argv = [*argv, "--out", str(folder), "--no-plots"]
    options = {"until": 1, "time_tolerance": 1e-3, "scheme": "bdf2", "time_rule": "trapezoid"}
    fb.main(filling, argv=argv, mesh=box("interval", 2), **options)
    return summary(folder)


def test_a_plain_script_has_keys_for_its_steps(tmp_path, capsys):
    fixed = main(tmp_path, "simulate", "--set", "time_tolerance=none", "--set", "dt=0.25")
    assert (fixed["steps"], fixed["final_time"], fixed["stopped"]) == (4, 4, False)
    with pytest.raises(SystemExit):
        main(tmp_path, "simulate", "--set", "steps=3")
    assert "steps does nothing" in capsys.readouterr().err


def test_controls_are_written_in_real_time_and_read_back(tmp_path):
    main(tmp_path / "a", "--max-evaluations", "4")
    found = main(tmp_path / "a", "--resume")
    assert found["status"] == "converged" and found["final_time"] == approx(2, rel=1e-3)
    table = tmp_path / "a" / "controls.csv"
    assert fb.read_series(table, "c")[0] == approx(np.linspace(0, found["final_time"], 3))
    again = main(tmp_path / "b", "simulate", "--set", f"initial={table}")
    assert again["cost"] == approx(found["cost"], abs=1e-12)


def test_the_drying_demo_is_differentiated_and_ends_with_a_frame(tmp_path):
    problem = drying.case(settings := drying.Settings(time_tolerance=1e-2)).problem
    assert fb.check(problem, {"shelf": 262}).passed
    fb.main(
        lambda s: fb.Case(problem),
        drying.Settings,
        argv=["simulate", "--out", str(tmp_path), "--no-plots"],
    )
    done = summary(tmp_path)
    assert done["stopped"] and done["volume"] == approx(0.01 * settings.fill)
    assert f"series_{done['steps']:06d}" in (tmp_path / "series.pvd").read_text()


def test_until_without_a_step_is_refused(tmp_path, capsys):
    with pytest.raises(SystemExit, match="2"):
        fb.main(lambda m: None, until=1800, argv=["--out", str(tmp_path)])
    assert "needs a time step" in capsys.readouterr().err
