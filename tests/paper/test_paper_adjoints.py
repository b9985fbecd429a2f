"""The paper's adjoints beside the exact one."""

import adjoints
import numpy as np
import pytest
import stefan
import tank
from launch import stefan_main, summary
from pytest import approx

import fbcontrol as fb

TINY = {"structured": 4, "steps": 4, "dt": 0.05}


def melt(adjoint, **keys):
    return stefan.case(stefan.Settings(adjoint=adjoint, **(TINY | keys))).problem


@pytest.mark.mpi
def test_stefan_is_exact_in_the_last_step_and_only_there():
    keys = {"alpha": 1, "b": 0.6, "regularization": 1e-6}
    exact, paper = melt("exact", **keys), melt("paper", **keys)
    c = np.random.default_rng(0).uniform(0, 10, (4, 6, 6))
    nodes = paper.domain.points.copy()
    expected, found = exact.derivative(c), paper.derivative(c)

    assert paper.cost(c) == approx(exact.cost(c), rel=1e-12)
    assert found[-1] == approx(expected[-1], rel=1e-9, abs=0)
    assert np.linalg.norm(found[0]) < 0.5 * np.linalg.norm(expected[0])
    assert np.array_equal(paper.domain.points, nodes)


@pytest.mark.mpi
def test_stefan_lowers_the_cost_but_fails_the_check():
    paper = melt("paper")
    result = fb.minimize(paper, max_evaluations=8)
    assert result.cost < 0.5 * result.initial_cost

    check = fb.check(paper, 10.0)
    assert not check.passed
    assert check.taylor_rates == approx([1] * 3, abs=0.1)


def test_stefan_cosine_is_that_of_a_separate_program():
    pair = (melt(adjoint, structured=24, steps=30, dt=0.01) for adjoint in ("exact", "paper"))
    assert adjoints.cosine(*pair, 10.0) == approx(0.18, abs=0.005)


@pytest.mark.mpi
@pytest.mark.long
def test_the_tank_is_exact_while_its_surface_hardly_moves():
    keys = {"h": 0.5, "dt": 0.05, "steps": 12, "regularization": 0}

    def error(outflow):
        cases = (tank.Settings(adjoint=a, outflow=outflow, **keys) for a in ("exact", "paper"))
        expected, found = (tank.case(s).problem.derivative()["c"] for s in cases)
        return np.linalg.norm(found - expected) / np.linalg.norm(expected)

    assert error(3e-6) < 1e-6
    assert 1e-3 < error(3.0) < 0.1


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--set", "structured=0", "--set", "h=0.15", "--set", "remesh=0.2"], "remeshing"),
        (["--set", "scheme=bdf2"], "the time scheme bdf2"),
        (["--set", "energy=1"], "constraints"),
        (["--set", "target=triangle.csv"], "an outline as target"),
        (["--method", "newton"], "Newton"),
    ],
)
def test_what_it_cannot_do_is_refused(arguments, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "triangle.csv").write_text("x,y\n-1,-1\n1,-1\n0,1\n")
    assert stefan_main(tmp_path / "out", "--set", "adjoint=paper", *arguments) == 2
    assert f"The paper's adjoint cannot handle {cause}" in capsys.readouterr().err


def test_the_demo_reports_an_angle_for_each_time_step(tmp_path):
    argv = ["simulate", "--no-plots", "--out", str(tmp_path)]
    fb.main(adjoints.case, adjoints.Settings, argv=argv, halvings=1, **TINY)
    metrics = summary(tmp_path)["metrics"]
    assert metrics["time_steps"] == [0.05, 0.025]
    assert 10 < metrics["angles"][0] < metrics["angles"][1] < 90
