"""An optimisation that cannot go on says why, and does not spend its budget first."""

import pytest
from time_cases import quasi_steady, slab
from ufl import as_vector, ln, pi, sin

import fbcontrol as fb
from meshes import box


def squeeze(m):
    c = m.control("c", shape=(2,), time="constant", initial=0.1)
    m.move(as_vector([c[k] * sin(pi * m.x[k]) for k in (0, 1)]))
    m.final_cost((c[0] - 3) ** 2 + 10 * (c[1] - 0.2) ** 2)


def beyond_a_root(m):
    c = m.control("c", time="constant", initial=2)
    m.final_cost(c + 1e-30 * ln(c - 1))


def too_late(m):
    u = m.control("u", time="constant", initial=1, lower=0.01)
    quasi_steady(m, u)
    m.stop_when(1 * m.dx, above=1)
    m.final_cost(u)


@pytest.mark.mpi
@pytest.mark.parametrize("method", ["lbfgs", "newton", "sqp"])
@pytest.mark.filterwarnings("ignore:The time step")
def test_a_mesh_that_is_about_to_tangle_is_named(method):
    result = fb.minimize(fb.Problem(squeeze, box(n=8), dt=1, steps=1), method=method)
    assert (result.status, result.evaluations < 40) == ("stalled", True)
    assert "about to tangle" in result.message and "Resume" not in result.message


@pytest.mark.parametrize(
    ("describe", "words"), [(beyond_a_root, "where runs fail"), (too_late, "last longer")]
)
def test_so_is_any_other_obstacle(describe, words):
    result = fb.minimize(fb.Problem(describe, slab(2, 0.5), dt=0.05, steps=20))
    assert (result.status, result.evaluations < 60) == ("stalled", True)
    assert words in result.message


def chaos(m):
    """The logistic map, whose parameter passes into chaos at t = 30."""
    y, _ = m.field("y", ("Real", 0), initial=m.control("start", time="constant", initial=0.3))
    rate = m.series([0, 30, 31, 100], [3, 3, 1, 1]) + m.parameter("wild", 3.0) * m.series(
        [0, 30, 31, 100], [0, 0, 1, 1]
    )
    m.assign(y, rate * m.old(y) * (1 - m.old(y)))
    m.running_cost(y * m.dx)


@pytest.mark.mpi
@pytest.mark.filterwarnings("ignore:The run is unstable")
def test_an_unstable_run_is_named_with_its_time():
    problem = fb.Problem(chaos, box("interval"), dt=1, steps=80)
    run = problem.evaluate()
    run.derivative()
    (text,) = run.warnings
    assert 28 <= float(text.split("from t = ")[1].split(":")[0]) <= 36
    message = fb.minimize(problem, max_evaluations=8).message
    assert "unstable" in message and "Resume" not in message

    problem.parameters["wild"] = 1.5
    run = problem.evaluate()
    run.derivative()
    assert run.warnings == []
