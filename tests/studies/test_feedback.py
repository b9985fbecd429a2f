"""Controllers, and loops around simulated plants."""

import time

import numpy as np
import plant_cases
import pytest
from cases import P1
from pytest import approx
from ufl import as_vector, dot, grad

import fbcontrol as fb
from fbcontrol.assembly import cache
from meshes import box


def oven(m, time="steps", rate=None, budget=None, hottest=None, **control):
    """A mesh that swells, and is to be held at 1 against its losses."""
    q = m.control("q", time=time, initial=1, lower=0, rate=rate, **control)
    T, v = m.field("T", P1, initial=m.parameter("first", 0.0))
    m.move(as_vector([0.2 * m.x[0] * m.x[1], 0]))
    loss = m.parameter("loss", 1.0) * T - q
    m.solve((m.ddt(T) * v + dot(grad(T), grad(v)) + loss * v) * m.dx, T)
    m.running_cost(((T - 1) ** 2 + 0.01 * q**2) * m.dx)
    m.observe("probe", m.at(T, (0.3, 0.4)))
    if budget:
        m.constrain("energy", q * m.dx, upper=budget, when="integrated")
    if hottest:
        m.constrain("hottest", m.at(T, (0.3, 0.4)), upper=hottest, when="always")


def problem(until=0.4, n=2, dt=0.05, remesh=0, parameters=(), **options):
    own = fb.Problem(lambda m: oven(m, **options), box(n=n), dt=dt, until=until, remesh=remesh)
    own.parameters.update(parameters)
    return own


@pytest.mark.long
def test_the_receding_horizon_has_its_exact_factor():
    assert plant_cases.receding(0.01, samples=3)[0].passed


@pytest.mark.parametrize(
    "options", [{}, {"time": 5, "rate": 3, "budget": 0.6, "hottest": 0.4}, {"rate": 2}]
)
def test_a_shrinking_horizon_keeps_to_the_open_loop_optimum(options):
    model = problem(**options)
    best = fb.minimize(model)
    loop = fb.close_loop(fb.Controller(model, 0.1, horizon="shrinking"), model)
    wanted = np.interp(loop.simulation.times[1:], model.controls["q"].times, best.controls["q"])
    assert loop.controls["q"] == approx(wanted, abs=1e-3)
    assert not loop.samples["fell back"].any()
    assert loop.samples["evaluations"][1:].max() <= 2


@pytest.mark.mpi
@pytest.mark.long_on_ranks
def test_sensors_alone_give_the_loss_and_the_state_and_nothing_compiles_later():
    options = {"remesh": fb.Remeshing(every=5)}
    plant = problem(0.8, 4, 0.025, parameters={"loss": 2, "first": 0.3}, **options)
    estimate = {"loss": 1, "T": fb.Prior(0.2, length=10)}
    controller = fb.Controller(problem(**options), 0.1, sensors={"probe": 1e-3}, estimate=estimate)
    step, compiled = controller.step, []

    def counted(*arguments, **keywords):
        before = len(cache.loaded)
        controls = step(*arguments, **keywords)
        compiled.append(len(cache.loaded) - before)
        return controls

    controller.step = counted
    loop = fb.close_loop(controller, plant)
    assert compiled[1:] == [0] * 7
    assert controller.estimates["loss"] == approx(2, rel=0.05)
    blind = loop.problem.simulate(loop.open_loop).observables["probe"][-1]
    assert abs(loop.simulation.observables["probe"][-1] - 1) < 0.2 * abs(blind - 1)


@pytest.mark.mpi
def test_a_field_control_and_the_state_of_a_finer_plant():
    plant = problem(0.6, 4, element=P1, parameters={"loss": 3})
    controller = fb.Controller(problem(element=P1), 0.1, max_iterations=2)
    loop = fb.close_loop(controller, plant)
    assert loop.controls["q"].shape == (12, 25) and controller.plan["q"].shape == (8, 9)
    assert 0 < loop.samples["iterations"][1] <= 2
    assert loop.simulation.cost == approx(loop.problem.cost(loop.controls))
    assert loop.simulation.cost < loop.problem.cost(loop.open_loop)


def hot_state():
    return problem(0.1, parameters={"first": 2}, hottest=0.4).simulate().state


def test_a_failed_solve_falls_back_on_the_last_plan_and_a_soft_limit_does_not_fail():
    hard, soft = (fb.Controller(problem(hottest=0.4), 0.1, soft=s) for s in ({}, {"hottest": 1e4}))
    assert soft.step()["q"] == approx(hard.step()["q"], rel=0.05)
    with pytest.warns(UserWarning, match="keeps to its last plan.*soft="):
        assert hard.step(hot_state())["q"] == approx(hard.first_plan["q"][2:4])
    assert soft.step(hot_state()).at(0.17)["q"] == 0
    assert [c.log[-1]["fell back"] for c in (hard, soft)] == [1, 0]


def test_a_sample_ends_when_its_time_is_up(monkeypatch):
    controller, clock = fb.Controller(problem(), 0.1, max_seconds=30), iter(range(10**6))
    controller.step()
    monkeypatch.setattr(time, "perf_counter", lambda: next(clock))  # Each look takes a second.
    controller.step(hot_state())
    assert controller.log[-1]["fell back"] == 0 and controller.log[-1]["evaluations"] <= 2


def test_one_call_saves_the_loop(tmp_path, monkeypatch):
    monkeypatch.setattr("fbcontrol.output.pictures.draw", lambda folder: [])
    loop = fb.close_loop(fb.Controller(problem(), 0.1), problem(0.3), out=tmp_path)
    saved = fb.load(tmp_path)
    assert saved.controls["q"] == approx(loop.controls["q"])
    assert saved.observables["probe"] == approx(loop.simulation.observables["probe"])
    assert saved.summary["feedback"]["samples"] == 3
    assert fb.read_series(tmp_path / "samples.csv", "cost")[0] == approx([0, 0.1, 0.2])


def stepped(controller, *arguments, **keywords):
    controller.step()
    controller.step(*arguments, **keywords)


SENSING = {"sensors": {"probe": 1e-3}, "estimate": {"loss": 1}}


@pytest.mark.parametrize(
    ("words", "make"),
    [
        ("no whole number of steps", lambda: fb.Controller(problem(), 0.07)),
        ("at most the horizon", lambda: fb.Controller(problem(), 1)),
        ("no Scenarios", lambda: fb.Controller(fb.Scenarios([problem()]))),
        ("has: 'probe'", lambda: fb.Controller(problem(), sensors={"TC": 1}, estimate={"loss": 1})),
        ("go together", lambda: fb.Controller(problem(), estimate={"loss": 1})),
        ("has: none", lambda: fb.Controller(problem(), soft={"hottest": 1})),
        ("through remeshing", lambda: fb.Controller(problem(element=P1, remesh=0.3))),
        ("takes the plant's state", lambda: stepped(fb.Controller(problem()))),
        ("give the Controller sensors=", lambda: fb.Controller(problem()).step(readings={})),
        ("numbers by name", lambda: fb.Controller(problem(), **SENSING).step(readings={"TC": 1})),
        (
            "is_finished",
            lambda: stepped(fb.Controller(problem(0.1), 0.1, horizon="shrinking"), hot_state()),
        ),
        ("divides 0.1", lambda: fb.close_loop(fb.Controller(problem(), 0.1), problem(dt=0.04))),
        ("same shapes", lambda: fb.close_loop(fb.Controller(problem()), problem(element=P1))),
    ],
)
def test_bad_input(words, make):
    with pytest.raises(fb.InputError, match=words):
        make()


def test_a_wild_reading_is_set_aside():
    controller = fb.Controller(problem(), 0.1, **SENSING)
    controller.step()
    with pytest.warns(UserWarning, match="sets the reading -999 of 'probe' aside"):
        controller.step(readings={"probe": -999})
    assert controller.estimates == {"loss": 1} and not controller.log[-1]["fell back"]


def test_the_controller_is_finished_once_its_event_has_come():
    def describe(m):
        oven(m)
        m.stop_when(m.at(m.fields["T"], (0.3, 0.4)), above=0.8, required=False)

    controller = fb.Controller(fb.Problem(describe, box(n=2), dt=0.05, until=0.4), 0.1)
    controller.step()
    assert not controller.is_finished
    controller.step(hot_state())
    assert controller.is_finished
