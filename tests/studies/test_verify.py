"""Replays on a finer mesh and with shorter steps."""

import numpy as np
import pytest
import time_problems
from cases import P1
from dolfinx import fem
from ufl import dot, grad

import fbcontrol as fb
from fbcontrol import machine
from meshes import box

quietly = pytest.mark.filterwarnings("ignore:The replay with")


def heating(m, **control):
    """The walls are insulated, so the heat is the integral of the source, on any mesh."""
    u, v = m.field("u", P1)
    c = m.control("c", **control)
    source = m.parameter("gain", 1.0) * c
    m.solve((m.ddt(u) * v + dot(grad(u), grad(v)) - source * v) * m.dx, u)
    return u


def total(m, **control):
    m.final_cost(heating(m, **control) * m.dx)


@pytest.mark.mpi
@pytest.mark.parametrize("cell", ["interval", "triangle", "quadrilateral", "tetrahedron"])
def test_a_field_with_a_value_per_step_and_its_bounds_carry_over(cell):
    domain = box(cell, 2)
    shape = (3, 3**domain.dim)
    limits = {"initial": np.ones(shape), "upper": np.full(shape[1], np.inf)}
    problem = fb.Problem(lambda m: total(m, element=P1, **limits), domain, times=[0, 0.1, 0.4, 1])
    problem.parameters["gain"] = 3
    x = problem.controls["c"].points[:, 0]
    found = fb.verify(
        problem,
        {"c": np.outer([1, -2, 4], abs(x - 0.5))},
        metrics=lambda run: {"n": len(run.times)},
    )
    runs = found.given, found.space, found.time
    assert [run.cost for run in runs] == pytest.approx([3 * 0.25 * (0.1 - 0.6 + 2.4)] * 3)
    assert [run.cells / domain.num_cells for run in runs] == [1, 2**domain.dim, 1]
    assert [run.metrics["n"] for run in runs] == [4, 4, 7]
    assert found.holds and "The result holds" in str(found)


@pytest.mark.mpi
@pytest.mark.parametrize("way", ["free", "adaptive, free, event"])
def test_replays_are_the_runs_of_problems_made_by_hand(way):
    describe, options = time_problems.WAYS[way]
    problem = fb.Problem(describe, box(), **options)
    y = problem.controls["wall"].points[:, 1]
    found = fb.verify(problem, {"c": [1, 2, 0.5], "wall": [1 + y, 2 - y]})
    shorter = {"times": np.interp(np.arange(11) / 2, range(6), options.get("times", range(6)))}
    if "until" in options:
        shorter = {"dt": options["dt"] / 2, "time_tolerance": options["time_tolerance"] / 8}
    for replay, n, more in ((found.space, 8, {}), (found.time, 4, shorter)):
        other = fb.Problem(describe, box(n=n), **options | more)
        y = other.controls["wall"].points[:, 1]
        assert replay.cost == pytest.approx(other.cost({"c": [1, 2, 0.5], "wall": [1 + y, 2 - y]}))


@pytest.mark.parametrize(
    ("n", "steps", "words"), [(2, 200, "in space,"), (40, 2, "in time,"), (40, 200, "result holds")]
)
def test_it_says_which_to_refine(n, steps, words):
    def decay(m):
        u, v = m.field("u", P1, initial=1 - 2 * m.x[0])
        m.solve((m.ddt(u) * v + dot(grad(u), grad(v))) * m.dx, u)
        m.final_cost(u**2 * m.dx)

    found = fb.verify(fb.Problem(decay, box("interval", n), dt=0.1 / steps, steps=steps))
    assert words in found.message and found.holds == (words == "result holds")


def test_a_limit_counts_by_the_range_of_its_values_and_not_by_their_zero():
    def describe(m):
        u, v = m.field("u", P1, initial=1500)
        m.solve((m.ddt(u) + u - 1500 - m.control("c", time="constant")) * v * m.dx, u)
        m.constrain("hot", u, upper=1500 + 10 * (1 - 1 / 1.5**2), when="always")

    found = fb.verify(fb.Problem(describe, box("interval"), dt=0.5, steps=2), 10.0)
    assert found.time.constraints["hot"]["violation"] == pytest.approx(10 / 1.5**2 - 10 / 1.25**4)
    assert found.holds is False and "With dt halved, 'hot' is violated by 0.348" in found.message


@pytest.mark.mpi
def test_own_functions_constants_and_states_carry_over():
    domain, made = box(), []
    weight = fem.Function(fem.functionspace(domain.mesh, P1))
    weight.interpolate(lambda x: abs(x[0] - 0.25))

    def describe(m):
        made.append(fem.Constant(m.mesh, 1.0))
        m.final_cost(made[-1] * weight * heating(m) * m.dx)

    problem = fb.Problem(describe, domain, dt=0.5, steps=2)
    made[0].value = 2.0
    found = fb.verify(problem, 1.0)
    assert [run.cost for run in found.runs().values()] == pytest.approx([2 * 0.3125] * 3)

    def growing(m):
        m.move(0.1 * m.x)
        m.final_cost(heating(m) * m.x[0] * m.dx)

    state = fb.Problem(growing, domain, dt=0.1, steps=3, scheme="bdf2").simulate(1.0).state
    found = fb.verify(fb.Problem(growing, state, dt=0.1, steps=3, scheme="bdf2"), 1.0)
    assert found.space.cost == pytest.approx(found.given.cost) and found.holds


@pytest.mark.mpi
@quietly
def test_a_replay_that_cannot_be_made_is_no_verdict(monkeypatch):
    def by_number(m):
        u = heating(m)
        if m.domain.num_cells > 32:
            raise ValueError("only 32 cells")
        m.final_cost(u * m.dx)

    found = fb.verify(fb.Problem(by_number, box(), dt=0.5, steps=2), 1.0)
    assert (found.holds, found.space, found.time.steps) == (None, None, 4)
    assert "not verified" in found.message and "h halved could not be made" in found.message

    problem = fb.Problem(total, box(), dt=0.5, steps=2)
    monkeypatch.setattr(machine, "own_memory", lambda: 10**5)
    assert "cannot fit" in fb.verify(problem, 1.0).message


def test_smaller_cells_get_shorter_steps_if_they_need_them():
    def explicit(m):
        total(m)
        m.limit_step(0.4 / m.h, "a wave")

    found = fb.verify(fb.Problem(explicit, box("interval"), dt=0.5, steps=2), 1.0)
    assert (found.space.cells, found.space.steps, found.holds) == (8, 4, True)


def test_a_limit_that_goes_slack_shows_the_error_of_a_duration():
    def growth(m):
        u, v = m.field("u", P1, initial=1)
        m.solve((m.ddt(u) - m.old(u)) * v * m.dx, u)
        m.constrain("grown", u * m.dx, lower=4)
        m.final_cost(m.duration())

    problem = fb.Problem(growth, box("interval"), dt=0.5, steps=2)
    found = fb.verify(problem, {"duration": 2})
    assert found.time.cost == found.given.cost and found.holds is False
    assert f"'grown' stays {1.5**4 - 4:.3g} clear of its limit" in found.message


def test_a_rate_at_its_limit_holds():
    problem = fb.Problem(lambda m: total(m, rate=2), box("interval"), dt=0.5, steps=3)
    assert fb.verify(problem, np.array([1.0, 2, 3])).holds


def test_a_replay_that_blows_up_gets_shorter_steps_and_so_does_a_refinement():
    def explicit(m):
        u, v = m.field("u", P1, initial=abs(m.x[0] - 0.5))
        c = m.control("c", time="constant", cost=fb.Norm(1.0))
        m.solve((m.ddt(u) * v + dot(grad(m.old(u)), grad(v)) - c * v) * m.dx, u)
        m.final_cost(dot(grad(u), grad(u)) * m.dx + (u - 1) ** 2 * m.dx)

    problem = fb.Problem(explicit, box("interval"), dt=0.009, steps=30)
    found = fb.verify(problem)
    assert found.space.halvings == 2 and found.space.cost == pytest.approx(found.given.cost, 0.01)
