"""Runs that an event ends."""

import numpy as np
import pytest
import time_cases
import ufl
from pytest import approx
from stefan_cases import P2, slab
from time_cases import quasi_steady

import fbcontrol as fb
from fbcontrol.physics import Material, Phase, stefan
from meshes import box

pytestmark = pytest.mark.filterwarnings("error")


def timed(events, **options):
    def describe(m):
        events(m)
        m.final_cost(m.t)

    return fb.Problem(describe, box("interval", 2), **({"dt": 0.1, "steps": 10} | options))


@pytest.mark.mpi
def test_an_events_time_and_its_derivatives():
    assert [comparison for comparison in time_cases.event() if not comparison.passed] == []


@pytest.mark.parametrize("level", [1e-3, 0.25, 0.3, 0.7, 1.0])
def test_the_run_ends_at_the_crossing(level):
    def events(m):
        m.stop_when(m.control("c", time="constant", initial=1) * m.t, above=level)
        m.observe("t", m.t)
        m.running_cost(1)

    own = timed(events)
    run = own.simulate()
    assert run.stopped and run.state.time == run.times[-1] == approx(level, rel=1e-12)
    assert len(run.times) - 1 == np.ceil(10 * level - 1e-9) and np.diff(run.times).min() > 1e-4
    assert run.observables["t"] == approx(run.times)
    assert (run.cost, own.derivative()["c"]) == approx((2 * level, -2 * level))


def test_the_first_of_several_events_counts():
    def events(m):
        m.stop_when(m.t, above=0.58)
        m.stop_when(m.control("c", time="constant") * m.t * m.x[0], above=1, below=-1)

    own = timed(events)
    assert [own.cost(c) for c in (0, 1 / 0.52, -4)] == approx([0.58, 0.52, 0.25])


@pytest.mark.mpi
@pytest.mark.parametrize("steps", [{"dt": 0.01}, {"time_tolerance": 1e-4}])
def test_melting_to_the_end(steps):
    def describe(m):  # All the heat that enters melts the solid: it lasts until t = 0.5 / q.
        T, _ = m.field("T", P2)
        q = m.control("q", time="constant", initial=0.7)
        material = Material(solid=Phase(1, 0))
        stefan(m, T, material, fixed="wall", fluxes={"wall": q})
        m.stop_when(1 * m.dx, below=1e-6)
        m.final_cost(m.t)

    own = fb.Problem(describe, slab(4, 0.5), until=1, scheme="bdf2", **steps)
    assert own.cost() == approx((0.5 - 1e-6) / 0.7)
    assert own.derivative()["q"] == approx(-0.5 / 0.7**2, rel=1e-4)


def running_out(level, fragile=False):
    def events(m):
        m.move(-m.x / (length := m.integral(1 * m.dx)) * 1.7)
        if level is not None:
            m.stop_when(length, below=level)
        if fragile:
            m.running_cost(ufl.sqrt(length - 1e-6))

    return timed(events)


def test_a_phase_that_runs_out_ends_the_run_or_says_what_to_do():
    assert running_out(0).cost() == approx(1 / 1.7)
    with pytest.raises(fb.RunError, match=r"m\.stop_when a little before"):
        running_out(None).cost()
    with pytest.raises(fb.RunError, match="stop earlier"):
        running_out(0, fragile=True).cost()


def test_an_event_that_never_comes_warns_unless_it_need_not():
    with pytest.warns(UserWarning, match=r"stop_when\(above=2\) was never reached.* t = 1\."):
        run = timed(lambda m: m.stop_when(m.t, above=2)).simulate()
    assert (run.stopped, run.cost) == (False, approx(1))
    assert not timed(lambda m: m.stop_when(m.t, above=2, required=False)).simulate().warnings


def test_a_value_that_jumps_over_its_level_warns():
    with pytest.warns(UserWarning, match="jumps over its level"):
        own = timed(lambda m: m.stop_when(ufl.conditional(m.t > 0.44, 1, 0), above=0.5))
        assert own.cost() == approx(0.44)


def test_bad_events_are_refused():
    with pytest.raises(fb.RunError, match="holds from the start, where its value is 1"):
        timed(lambda m: m.stop_when(1 * m.dx, above=0.5)).cost()
    with pytest.raises(fb.InputError, match="above= or below="):
        timed(lambda m: m.stop_when(m.t))


def melting(upper, **options):
    """The least of t + ∫ u² dt / 4, where t = 3 / 8u, is 3 / 8 at u = 2."""

    def describe(m):
        u = m.control("u", time="constant", lower=0, upper=upper)
        quasi_steady(m, u)
        m.stop_when(1 * m.dx, above=1)
        m.running_cost(1 + u**2 / 4)

    return fb.Problem(describe, slab(4, 0.5), until=1, scheme="bdf2", **options)


@pytest.mark.mpi
@pytest.mark.parametrize("method", ["lbfgs", "newton"])
@pytest.mark.parametrize("steps", [{"dt": 0.005}, {"time_tolerance": 1e-4}])
@pytest.mark.long_on_ranks
def test_the_optimiser_recovers_from_a_guess_without_the_event(method, steps):
    result = fb.minimize(melting(5, **steps), 0.0, method=method, tolerance=1e-5)
    assert result.status == "converged"
    assert (result.cost, result.controls["u"]) == approx((3 / 8, 2), rel=5e-3)


def test_an_event_out_of_reach_is_an_error():
    with pytest.raises(fb.RunError, match=r"never reached.*within the bounds"):
        fb.minimize(melting(0.3, dt=0.02), 0.1)


def test_an_optimisation_with_an_event_resumes():
    own = melting(5, dt=0.005)
    begun = fb.minimize(own, 0.5, max_evaluations=5)
    assert fb.minimize(own, resume=begun).cost == approx(3 / 8, rel=1e-3) != begun.cost


def test_the_least_time_under_a_limit_at_every_step():
    assert time_cases.least_time()[0].passed
