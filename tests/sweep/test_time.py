"""Time levels, rules for integrals over time, a free duration, and steps that are too long."""

import numpy as np
import pytest
import time_cases
import ufl
from cases import P1, mesh_velocity
from pytest import approx
from stefan_cases import P2, slab

import fbcontrol as fb
from fbcontrol.physics import Fluid, Material, Phase, Surface, Wall, free_surface_flow, stefan
from meshes import box

pytestmark = pytest.mark.filterwarnings("error")


def rod():
    return box("interval", 2)


def growth(m, implicit=False):
    """y′ = y cos t, and the rod's length grows at the rate y / 5."""
    y, v = m.field("y", P1, initial=1)
    residual = (m.ddt(y) - ufl.cos(m.t) * y) * v * m.dx
    if implicit:
        w, z = mesh_velocity(m)
        m.solve(residual + ufl.dot(w - y * m.x / 5, z) * m.dx, [y, w], move=w)
    else:
        m.move(y * m.x / 5)
        m.solve(residual, y)
    m.running_cost(y / 5 * m.dx)  # The rate at which the length grows.


@pytest.mark.parametrize("implicit", [False, True])
@pytest.mark.parametrize("pattern", [[1, 1], [1, 2], [1, 3, 0.5, 1]])
def test_bdf2_and_the_trapezoid_rule_have_second_order_on_any_levels(pattern, implicit):
    t = np.linspace(0, 1, 100_001)
    length = np.exp(np.trapezoid(np.exp(np.sin(t)), t) / 5)

    def errors(steps):
        times = np.cumsum([0, *np.resize(pattern, steps)])
        options = {"times": times / times[-1], "scheme": "bdf2", "time_rule": "trapezoid"}
        run = fb.Problem(lambda m: growth(m, implicit), rod(), **options).simulate()
        return np.array([run.volume - length, run.cost - (length - 1)])

    assert np.log2(errors(40) / errors(80)) == approx([2, 2], abs=0.1)


def test_what_the_model_sees_of_the_levels():
    seen = []

    def describe(m):
        seen.append((m.dt, m.times.tolist(), m.until))
        m.observe("dt", m.dt)
        m.cost_at([2, 5], m.t)
        m.running_cost(m.control("c") * m.series([2, 6], [0, 4]))

    problem = fb.Problem(describe, rod(), times=[2, 3, 5, 5.5])
    run = problem.simulate([1, 10, 100])
    assert (problem.dt, problem.steps, run.times.tolist()) == (1, 3, [2, 3, 5, 5.5])
    assert run.observables["dt"] == approx([1, 1, 2, 0.5])
    assert run.cost == approx(2 + 5 + 1 * 1 + 2 * 10 * 3 + 0.5 * 100 * 3.5)
    assert isinstance(seen[0][0], ufl.classes.Expr) and seen[0][1:] == ([2, 3, 5, 5.5], 5.5)
    fb.Problem(describe, rod(), times=np.linspace(2, 6, 41))
    assert seen[1][0] == approx(0.1) and isinstance(seen[1][0], float)


@pytest.mark.parametrize(("dt", "steps"), [(0.1, 7), (0.3, 3), (5, 1)])
def test_until_is_met_with_equal_steps_of_at_most_dt(dt, steps):
    problem = fb.Problem(lambda m: m.final_cost(m.t), rod(), dt=dt, until=0.7)
    assert (problem.steps, problem.cost()) == (steps, approx(0.7))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "not clear"),
        ({"dt": 1, "steps": 2, "until": 2}, "not clear"),
        ({"until": 2}, "not clear"),
        ({"times": [0, 1], "time_tolerance": 1e-3}, "fixes all steps"),
        ({"times": [0, 1, 1]}, "must rise, but 1 follows 1"),
        ({"times": [1]}, "two or more"),
        ({"times": [0, np.nan]}, "two or more"),
        ({"dt": 1, "until": -1}, "cannot end at -1"),
        ({"dt": 1e-300, "until": 1}, "1,000,000"),
        ({"until": 1, "time_tolerance": 0}, "relative"),
        ({"dt": 1, "steps": 2, "time_rule": "simpson"}, "'rectangle' or 'trapezoid'"),
    ],
)
def test_unclear_levels_are_refused(options, words):
    with pytest.raises(fb.InputError, match=words):
        fb.Problem(growth, rod(), **options)


@pytest.mark.mpi
def test_a_free_duration_is_the_run_with_longer_steps():
    def describe(m, free):
        c = m.control("c", time=3, initial=[0, 2, 1], rate=9, cost=fb.Norm(1, time=2))
        growth(m)
        m.running_cost(m.dt * c * m.series([0, 3], [1, 2]) / m.until)  # m.dt, before it is free.
        if free:
            m.duration(initial=2)

    options = {"steps": 40, "scheme": "bdf2", "time_rule": "trapezoid"}
    free = fb.Problem(lambda m: describe(m, True), rod(), dt=0.01, **options).simulate()
    fixed = fb.Problem(lambda m: describe(m, False), rod(), dt=0.05, **options).simulate()
    assert (free.cost, free.volume) == approx((fixed.cost, fixed.volume), rel=1e-12)
    assert free.times == approx(fixed.times) and free.control_times["c"] == approx([0, 1, 2])
    assert free.constraints["c rate"] == approx([2, -1])


@pytest.mark.parametrize(
    ("describe", "words"),
    [
        (lambda m: (m.times, m.duration()), "there is no m.times"),
        (lambda m: (m.cost_at(1, m.t), m.duration()), "there is no m.cost_at"),
        (lambda m: m.duration(lower=0), "positive number for lower"),
        (lambda m: m.duration(1, 2, 1.5), "crossed"),
        (lambda m: (m.duration(), m.duration()), "used twice"),
        (lambda m: (range(int(1 / m.dt)), m.duration()), "symbols"),
    ],
)
def test_what_a_free_duration_rules_out_is_refused(describe, words):
    with pytest.raises(fb.InputError, match=words):
        fb.Problem(describe, rod(), dt=1, steps=2)


def test_a_duration_must_be_positive_and_within_the_series():
    problem = fb.Problem(
        lambda m: m.final_cost(m.duration() * m.series([0, 3], [0, 3])), rod(), dt=1, steps=2
    )
    assert problem.cost(3) == approx(9)
    with pytest.raises(fb.RunError, match="series ends at 3"):
        problem.cost(3.1)
    with pytest.raises(fb.InputError, match="must be positive"):
        problem.cost(0)


@pytest.mark.parametrize("implicit", [False, True])
def test_a_move_at_the_start_gives_the_first_shape(implicit):
    def describe(m):
        shift = m.control("c", time="constant") * m.x
        with m.at_start():
            if implicit:
                w, z = mesh_velocity(m)
                m.solve(ufl.dot(w - shift / (1 + 0.5), z) * m.dx, w, move=w)
            else:
                m.move(shift)
        y, v = m.field("y", P1, initial=m.x[0])
        m.solve(m.ddt(y) * v * m.dx, y)
        m.final_cost(y * m.dx)

    problem = fb.Problem(describe, rod(), dt=0.1, steps=2, scheme="bdf2")
    assert problem.cost(0.5) == approx(1.5**2 / 2)
    assert fb.check(problem, 0.5, hessian=True).passed


@pytest.mark.parametrize("case", [time_cases.tracking, time_cases.free_duration])
@pytest.mark.long
def test_optima_in_closed_form(case):
    assert [comparison for comparison in case() if not comparison.passed] == []


def gallium(m):
    T, _ = m.field("T", P2, initial=8 * (1 - m.x[0] / 1e-4))
    material = Material(liquid=Phase(32, 381.5), density=6093, latent_heat=80160)
    stefan(m, T, material, fixed="wall", temperatures={"wall": m.control("hot", time=2, initial=8)})
    m.final_cost((m.integral(1 * m.dx) - 0.02) ** 2)


@pytest.mark.mpi
def test_a_thin_layer_warns_with_a_step_that_does(recwarn):
    run = fb.Problem(gallium, slab(10, 1e-4), dt=6, steps=60).simulate()
    assert "its own layer" in run.warnings[0] and "9e-04 or less" in run.warnings[0]
    assert len(recwarn) == len(run.warnings) * (run.final.comm.rank == 0)
    assert fb.Problem(gallium, slab(10, 1e-4), dt=9e-4, steps=9).simulate().warnings == []


@pytest.mark.mpi
def test_adaptive_steps_melt_the_same_layer_rightly():
    options = {"dt": 6, "until": 360, "time_tolerance": 1e-4, "scheme": "bdf2"}
    assert fb.Problem(gallium, slab(10, 1e-4), **options).simulate().volume == approx(0.01931, 1e-3)


def test_a_front_at_rest_warns_of_a_step_that_makes_it_unstable():
    def describe(m):  # The front's rate is 2 kΔT / ρLd² = 2.
        T, _ = m.field("T", P1, initial=m.x[0] - 1)
        material = Material(solid=Phase(1, 0), liquid=Phase(1, 0))
        stefan(m, T, material, fixed=None, temperatures={"wall": -1, "far": 1})

    assert fb.Problem(describe, slab(4, 1, 2), dt=0.45, steps=2).simulate().warnings == []
    with pytest.warns(UserWarning, match=r"1\.5 is too long for the explicit motion.* [45]e-01 or"):
        fb.Problem(describe, slab(4, 1, 2), dt=1.5, steps=2).cost()


def test_an_optimiser_warns_of_its_result_and_not_of_its_trials(recwarn):
    def describe(m, goal):
        m.move(m.control("c") ** 3 * m.x)
        m.final_cost((m.integral(1 * m.dx) - goal) ** 2 + 1)

    fb.minimize(fb.Problem(lambda m: describe(m, 1.2), rod(), dt=1, steps=1), 0.2)
    assert not recwarn
    fb.minimize(fb.Problem(lambda m: describe(m, 2), rod(), dt=1, steps=1), 0.2)
    assert ["100% of its own layer" in str(warning.message) for warning in recwarn] == [True]


@pytest.mark.parametrize(("dt", "warns"), [(0.02, False), (0.2, True)])
def test_a_tank_warns_of_a_step_that_its_gravity_waves_do_not_bear(dt, warns, recwarn):
    def describe(m):
        walls = [Surface("top"), Wall(("back", "front", "bottom"), slip=np.inf)]
        free_surface_flow(m, Fluid(1000, 1e-3), walls, gravity=(0, -9.81))

    run = fb.Problem(describe, box(), dt=dt, steps=1, scheme="bdf2").simulate()
    assert ["gravity waves" in text for text in run.warnings] == [True] * warns


def test_a_step_after_a_tiny_one_loses_no_accuracy():
    from time_cases import moment, slab

    def thickness(levels):
        problem = fb.Problem(
            lambda m: moment(m, 1 + m.t), slab(8, 0.5), times=levels, scheme="bdf2"
        )
        return problem.simulate().volume

    levels = np.linspace(0, 1, 41)
    assert thickness(np.union1d(levels, [0.5 + 1e-10])) == pytest.approx(
        thickness(levels), rel=2e-4
    )
