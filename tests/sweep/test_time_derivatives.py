"""Derivatives with uneven and adaptive steps, a free duration, events, and from a state."""

import warnings

import numpy as np
import pytest
from cases import central_difference
from mpi4py import MPI
from pytest import approx
from time_problems import SECOND, WAYS, free_and_stopping, problem, swelling
from ufl import as_vector

import fbcontrol as fb
from fbcontrol.physics import Fluid, Surface, Wall, free_surface_flow
from meshes import box

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("error")]

ALL_AT_ONCE = ["adaptive, free, event", "event at a node", "free, implicit"]


def assert_exact(problem):
    outcome = fb.check(problem, hessian=True)
    assert outcome.passed, outcome
    assert max(outcome.taylor_rates) < 2.5 and np.isfinite(outcome.hessian_rates[0])


def directions(problem, count):
    return np.random.default_rng(0).standard_normal((count, problem.pack().size))


@pytest.mark.parametrize("name", WAYS)
def test_taylor_rates_are_two_and_three(name):
    assert_exact(own := problem(name))
    assert own.evaluate().stopped == own.has_events


@pytest.mark.parametrize("name", [name for name in WAYS if "adaptive" not in name])
def test_the_derivative_matches_differences_of_fresh_runs_on_one_rank(name):
    own, fresh = problem(name), problem(name, MPI.COMM_SELF)
    (direction,), c = directions(own, 1), own.pack()
    expected = central_difference(fresh.cost, c, direction, 1e-5)
    assert own.derivative(c) @ direction == approx(expected, rel=1e-7)


@pytest.mark.parametrize("name", ALL_AT_ONCE)
def test_the_hessian_with_curved_constraints_is_that_of_the_penalty(name):
    own = problem(name)
    base, (a, b) = own.evaluate(), directions(own, 2)
    ones = {name: np.ones_like(values) for name, values in base.constraints.items()}
    Ha, Hb = (base.hessian(d, base.constraints, ones) for d in (a, b))

    def derivative(c):  # Of the cost plus half the squares of the constraints' values.
        run = own.evaluate(c, base.plan)
        return run.derivative(run.constraints)

    assert Ha @ b == approx(Hb @ a, rel=1e-9)
    assert Ha == approx(central_difference(derivative, base.controls, a, 1e-5), rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("name", ALL_AT_ONCE)
@pytest.mark.long_on_ranks
def test_checkpoints_change_nothing(name, tmp_path):
    whole, tight = problem(name), problem(name, memory=0.11)
    (direction,), c = directions(whole, 1), whole.pack()
    assert tight.derivative(c) == approx(whole.derivative(c), rel=1e-10)
    assert tight._recorder._trajectory.tape is None
    assert tight.hessian(c, direction) == approx(whole.hessian(c, direction), rel=1e-9)


@pytest.mark.parametrize("name", ALL_AT_ONCE)
@pytest.mark.long_on_ranks
def test_with_remeshing(name):
    own = problem(name, remesh=fb.Remeshing(every=7 if "adaptive" in name else 2), memory=0.3)
    assert own.evaluate().remeshes > 0
    assert_exact(own)


@pytest.mark.parametrize("options", [{}, {"remesh": fb.Remeshing(every=2), "memory": 0.3}])
def test_from_a_state(options):
    state = fb.Problem(swelling, box(), dt=0.05, steps=2, **SECOND).simulate().state
    assert_exact(fb.Problem(free_and_stopping, state, dt=0.1, steps=8, **SECOND, **options))


@pytest.mark.parametrize("name", ["event", "adaptive, free, event"])
@pytest.mark.parametrize("heating", [-1, 8])
def test_an_event_may_leave_the_step_of_a_held_plan(name, heating):
    own = problem(name, remesh=fb.Remeshing(every=3 if name == "event" else 9))
    base = own.evaluate()
    c = own.pack({"c": heating, "wall": heating / 2})
    run = own.evaluate(c, base.plan)
    assert run.stopped and run.stale and not run.follows_plan and run.plan is base.plan
    assert run.volume == approx(1.3, rel=1e-10)
    assert run.constraints["heat"].shape == base.constraints["heat"].shape
    assert own.evaluate(base.controls, base.plan).cost == approx(base.cost, rel=1e-12)


@pytest.mark.parametrize("heating", [-1, 8])
def test_the_derivative_of_such_a_run_is_exact_too(heating):
    own = problem("event")
    plan, c = own.evaluate().plan, own.pack({"c": heating, "wall": heating / 2})
    run, (direction,) = own.evaluate(c, plan), directions(own, 1)
    assert not run.follows_plan

    def value(c):
        run = own.evaluate(c, plan)
        return run.cost + run.constraints["heat"].sum()

    slope = run.derivative({"heat": np.ones_like(run.constraints["heat"])}) @ direction
    assert slope == approx(central_difference(value, c, direction, 1e-5), rel=1e-6)


@pytest.mark.long
def test_the_ready_made_flow_takes_a_free_duration_and_an_event():
    warnings.filterwarnings("ignore", "On straight cells")

    def describe(m):
        walls = [Surface("top", tension=0.1), Wall(("back", "front", "bottom"), slip=np.inf)]
        push = as_vector([m.control("push", time=2, initial=1), 0])
        free_surface_flow(m, Fluid(1, 0.1), walls, gravity=(0, -1), acceleration=push)
        m.duration(0.6)
        m.stop_when(m.x[0] * m.dx, below=0.49)
        m.final_cost(m.t)

    own = fb.Problem(describe, box(), dt=0.1, steps=12, scheme="bdf2")
    assert own.evaluate().stopped and fb.check(own).passed
