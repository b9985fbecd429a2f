"""Adaptive steps."""

import numpy as np
import pytest
import time_cases
import ufl
from cases import P1
from pytest import approx
from stefan_cases import slab
from time_problems import SECOND, problem
from ufl import dot, grad

import fbcontrol as fb
from meshes import box

pytestmark = pytest.mark.filterwarnings("error")


def tank(inflow, tolerance=1e-4, initial=0, leak=0, cost=None, **options):
    """y′ = inflow − leak y, from t = 0 to 1."""

    def describe(m):
        y, v = m.field("y", P1, initial=initial)
        m.solve((m.ddt(y) + leak * y - inflow(m, y)) * v * m.dx(degree=2), y)
        m.final_cost(y * m.dx) if cost is None else cost(m, y)

    options = {"scheme": "bdf2", "until": 1} | options
    return fb.Problem(describe, box("interval", 2), time_tolerance=tolerance, **options)


@pytest.mark.mpi
@pytest.mark.long_on_ranks
def test_neumanns_solution_from_a_thin_layer():
    results = [time_cases.neumann_adaptive(tolerance)[0] for tolerance in (1e-3, 1e-4, 1e-5)]
    assert results[1].passed and int(results[1].quantity.split()[-2]) <= 400
    assert results[0].error > 2 * results[1].error > 4 * results[2].error


def test_eulers_error_falls_with_the_root_of_the_tolerance():
    problems = (tank(lambda m, y: 0, tol, 1, 3, scheme="euler") for tol in (1e-3, 1e-5))
    coarse, fine = (own.cost() - np.exp(-3) for own in problems)
    assert coarse / fine == approx(10, rel=0.2)


def test_the_steps_depend_on_no_unit_and_no_zero():
    def levels(second=1.0, metre=1.0, kelvin=1.0, zero=0.0):
        def describe(m):
            T, v = m.field("T", P1, initial=zero + kelvin * m.x[0] / metre)
            m.move((T - zero) / kelvin * m.x / second)
            heat = m.ddt(T) * v + metre**2 / second * dot(grad(T), grad(v))
            m.solve(heat * m.dx, T, [m.dirichlet(T, zero, "wall")])

        options = {"dt": 0.1 * second, "until": second, "time_tolerance": 1e-3, "scheme": "bdf2"}
        return fb.Problem(describe, slab(5, metre), **options).simulate().times / second

    assert levels(1e-7, 1e9, 1e-11, 273e-11) == approx(levels(), rel=1e-5)


def test_steps_land_on_knots_and_on_the_times_of_costs():
    knots, times = [0, 0.123, 0.7, 1], [0, 0.1 + 0.6, 1 / 3, 1]
    own = tank(
        lambda m, y: m.control("c", time=knots, initial=[0, 1, 1, 0]),
        cost=lambda m, y: m.cost_at(times, m.t),
    )
    run = own.simulate()
    assert {*knots, 1 / 3} <= set(run.times) and np.diff(run.times).min() > 1e-9
    assert run.cost == approx(sum(times)) and own.steps is None


@pytest.mark.parametrize(
    ("inflow", "total"),
    [
        (lambda m, y: m.t**4, 0.2),
        (lambda m, y: ufl.conditional(m.t > 0.37, 1, 0), 0.63),
        (lambda m, y: m.series([0, 0.51, 0.5101, 0.5102, 1], [0, 0, 1e4, 0, 0]), 1),
    ],
    ids=["from rest", "a jump", "a short pulse"],
)
def test_what_starts_from_rest_or_comes_suddenly(inflow, total):
    run = tank(inflow, 1e-5, dt=1).simulate()
    assert run.cost == approx(total, rel=2e-3) and len(run.times) < 900


def test_a_jump_in_a_boundary_value_is_passed():
    def describe(m):
        T, v = m.field("T", P1)
        wall = m.dirichlet(T, ufl.conditional(m.t > 0.5, 0, 1), "back")
        m.solve((m.ddt(T) * v + dot(grad(T), grad(v))) * m.dx, T, [wall])
        m.final_cost(T * m.dx)

    run = fb.Problem(
        describe, box("interval", 20), until=1, time_tolerance=1e-4, **SECOND
    ).simulate()
    k = np.pi * np.arange(0.5, 5)
    assert run.cost == approx(np.sum(2 / k**2 * (np.exp(-(k**2) / 2) - np.exp(-(k**2)))), rel=3e-3)
    assert len(run.times) < 400


def test_a_field_of_round_off_does_not_hold_the_steps_back():
    def describe(m):
        y, v = m.field("y", P1)
        m.move(0.1 * m.x)
        noise = ufl.sin(m.x[0]) ** 2 + ufl.cos(m.x[0]) ** 2 - 1
        m.solve((m.ddt(y) - noise) * v * m.dx(degree=4), y)

    run = fb.Problem(describe, box(), until=1, time_tolerance=1e-4, **SECOND).simulate()
    assert 0 < np.abs(run.state.fields["y"].x.array).max() < 1e-15 and len(run.times) < 60


@pytest.mark.mpi
def test_a_step_that_tangles_or_does_not_converge_is_tried_again():
    def shrinking(m):
        m.move(-200 * ufl.exp(-100 * m.t) * m.x)

    options = {"dt": 1, "until": 1, "time_tolerance": 1e-5, "scheme": "bdf2"}
    assert fb.Problem(shrinking, box(), **options).simulate().volume == approx(np.exp(-4), 3e-3)
    # No step beyond 1 / 400 has a solution at first.
    own = tank(lambda m, y: 100 * y**2 * ufl.exp(-200 * m.t), 1e-6, initial=1, dt=1)
    assert own.cost() == approx(2, rel=1e-3)


@pytest.mark.parametrize(
    ("inflow", "words"),
    [
        (lambda m, y: 2 * y**2, r"t = 0\.(49|50)\d* succeeds.*ever faster"),
        (lambda m, y: ufl.sqrt(0.5 - m.t), r"t = 0\.5 succeeds.*The solve for 'y'"),
    ],
)
def test_a_run_that_cannot_go_on_says_where_and_why(inflow, words):
    with pytest.raises(fb.RunError, match=words):
        tank(inflow, 1e-3, initial=1).cost()


@pytest.mark.parametrize(
    ("inflow", "words"),
    [(lambda m, y: m.control("c"), "Give it knots"), (lambda m, y: m.times[-1], "m.until")],
)
def test_what_needs_known_steps_is_refused(inflow, words):
    with pytest.raises(fb.InputError, match=words):
        tank(inflow)


@pytest.mark.mpi
def test_a_plan_holds_the_steps_until_they_go_stale():
    own = problem("adaptive")
    base = own.evaluate()
    same, near = own.evaluate(None, base.plan), own.evaluate({"c": 1.1}, base.plan)
    assert same.cost == base.cost and not same.stale
    assert np.array_equal(near.times, base.times) and not near.stale

    own = tank(lambda m, y: ufl.sin(m.control("c", time="constant") * m.t), initial=1)
    assert own.evaluate(40, own.evaluate(1).plan).stale


def test_the_optimiser_plans_again_and_keeps_its_multipliers():
    def describe(m):
        u = m.control("u", time=5, initial=0.1)
        excess = time_cases.moment(m, u) - 1 / 6 - (3 * m.t**2 - 2 * m.t**3)
        m.constrain("path", excess, lower=0, when="always")
        m.running_cost(u**2 / 2)

    own = fb.Problem(describe, slab(4, 0.5), until=1, time_tolerance=1e-2, **SECOND)
    result = fb.minimize(own, tolerance=1e-2, max_evaluations=150)
    assert result.status == "converged" and np.count_nonzero(result.history["jump"]) > 1
    assert result.cost == approx(0.53671875, rel=3e-2)
    assert result.cost == own.cost(result.controls) and result.history["violation"][-1] < 1e-3


def test_first_values_that_do_not_fit_jump_in_no_time():
    def describe(m):
        (y, _), (z, _), (total, v) = (m.field(name, P1) for name in ("y", "z", "total"))
        m.assign(y, m.old(z))
        m.assign(z, 1.5)
        m.solve((m.ddt(total) - m.old(y)) * v * m.dx, total)
        m.final_cost(total * m.dx)

    run = fb.Problem(describe, slab(2, 1.0), until=1, time_tolerance=1e-4).evaluate()
    assert run.times[1] < 1e-8
    assert run.cost / run.volume == approx(1.5, rel=1e-6)
