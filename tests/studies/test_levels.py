"""Optimising on coarser levels first, and on finer ones afterwards."""

from itertools import pairwise

import numpy as np
import pytest
from cases import P1
from ufl import dot, grad, sin

import fbcontrol as fb
from meshes import box


def steering(m, limit=None, waves=6):
    """Heat a rod, with a field that varies in time, so that it follows a wave."""
    u, v = m.field("u", P1)
    c = m.control("c", element=P1, time=3, cost=fb.Norm(1e-3))
    m.move(0.1 * u * m.x)
    m.solve((m.ddt(u) * v + 0.1 * dot(grad(u), grad(v)) - c * v) * m.dx, u)
    m.running_cost((u - m.t * sin(m.parameter("k", waves) * m.x[0])) ** 2 * m.dx(degree=4))
    if limit:
        m.constrain("hot", u, upper=limit, when="always")


def rod(n=32, steps=4, **more):
    return fb.Problem(lambda m: steering(m, **more), box("interval", n), until=1, dt=1 / steps)


def on_last_level(result):
    history = result.history
    return result.evaluations - history["evaluations"][history["level"] < 0].max(initial=0)


@pytest.mark.mpi
@pytest.mark.parametrize("method", ["lbfgs", "newton"])
def test_levels_reach_the_same_optimum_with_fewer_fine_sweeps(method):
    problem = rod()
    plain, found = (fb.minimize(problem, method=method, tolerance=1e-4, levels=n) for n in (1, 3))
    assert found.status == "converged" and found.problem is None
    assert found.cost == pytest.approx(plain.cost, rel=1e-4)
    assert found.cost == problem.cost(found.controls)
    assert on_last_level(found) <= 0.7 * plain.evaluations
    history = found.history
    assert list(dict.fromkeys(history["level"])) == [-2, -1, 0]
    assert (np.diff(history["evaluations"]) > 0).all() and (np.diff(history["seconds"]) > 0).all()


@pytest.mark.parametrize("method", ["sqp", "lbfgs"])
def test_multipliers_are_handed_on_in_space_and_time(method):
    seen = []
    options = {"method": method, "tolerance": 1e-2, "callback": seen.append}
    fb.minimize(rod(8, 64, limit=0.5), levels=2, max_evaluations=30, **options)
    last, first = next((a, b) for a, b in pairwise(seen) if a.problem and not b.problem)
    assert (last.problem.steps, last.problem.domain.num_cells) == (32, 4)
    old, new = (r.state["constraint0_multiplier"] for r in (last, first))
    assert (old.size, new.size) == (32 * 5, 64 * 9) and new.sum() == pytest.approx(old.sum())
    assert old.sum() > 0


def test_resume_repeats_the_iterates_from_any_level():
    problem, seen = rod(16), []
    whole = fb.minimize(problem, tolerance=1e-3, levels=3, callback=seen.append)
    for level in (-2, -1, 0):
        begun = [r for r in seen if r.history["level"][-1] == level][1]
        resumed = fb.minimize(problem, tolerance=1e-3, resume=begun)
        assert resumed.history["cost"] == pytest.approx(whole.history["cost"], rel=1e-9)


@pytest.mark.parametrize("budget", [1, 2, 3, 5, 9])
def test_any_budget_ends_on_the_given_problem(budget):
    result = fb.minimize(rod(16), levels=3, max_evaluations=budget)
    assert (result.evaluations, result.controls["c"].shape) == (budget, (3, 17))


def test_levels_that_cannot_be_had_are_warnings():
    with pytest.warns(UserWarning, match="only 1: the mesh and the steps cannot"):
        fb.minimize(rod(2), levels=3, max_evaluations=3)

    def fussy(m):
        steering(m)
        if m.domain.num_cells < 8:
            raise ValueError("too coarse")

    problem = fb.Problem(fussy, box("interval", 16), dt=0.25, steps=4)
    with pytest.warns(UserWarning, match="Level -2 is left out.*too coarse"):
        assert fb.minimize(problem, levels=3, max_evaluations=9).history["level"][0] == -1
    with pytest.raises(fb.InputError, match="levels must be"):
        fb.minimize(problem, levels=0)


@pytest.mark.mpi
@pytest.mark.long
def test_refining_goes_on_until_the_result_holds():
    result = fb.minimize(rod(4, waves=14), tolerance=1e-3, refine=6)
    assert result.verification.holds and 1 < result.history["level"][-1] < 6
    assert result.problem.domain.num_cells > 4
    assert result.problem.cost(result.controls) == result.cost
    assert fb.verify(rod(4, waves=14), result).given.cost == result.cost

    once = fb.minimize(rod(4, waves=14), tolerance=1e-3, refine=1)
    assert (once.verification.holds, once.history["level"][-1]) == (False, 1)
    assert fb.minimize(
        rod(4, waves=14), tolerance=1e-3, refine=6, resume=once
    ).cost == pytest.approx(result.cost)
