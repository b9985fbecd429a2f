"""The order of the time schemes, and what they keep."""

from functools import partial

import numpy as np
import pytest
from cases import P1
from pytest import approx
from ufl import as_vector, dot, exp, grad, sin

import fbcontrol as fb
from meshes import box

pytestmark = pytest.mark.mpi


def stretching(m, implicit):
    """u = (1 + x²) eᵗ on (0, s), with s′ = u(s) / 4: so arctan s = π/4 + (eᵗ − 1) / 4.

    The solution lies in the space, so that all of the error is the scheme's.
    """
    exact = (1 + m.x[0] ** 2) * exp(m.t)
    u, v = m.field("u", ("Lagrange", 2), initial=exact)
    w, z = m.field("w", ("Lagrange", 1, (1,)))
    flux = 2 * m.x[0] * exp(m.t)
    heat = (m.ddt(u) * v + dot(grad(u), grad(v)) - (exact - 2 * exp(m.t)) * v) * m.dx
    heat -= flux * v * m.ds("front")
    motion = dot(grad(w[0]), grad(z[0])) * m.dx + (4 * w[0] - u) * z[0] * m.ds("front")
    motion -= w[0].dx(0) * z[0] * m.ds("front")
    if implicit:
        m.solve(heat + motion, [u, w], [m.dirichlet(w, 0, "back")], move=w)
    else:
        m.solve(motion, w, [m.dirichlet(w, 0, "back")])
        m.move(w)
        m.solve(heat, u)
    m.observe("error", (u - exact) ** 2 * m.dx)


@pytest.mark.parametrize("implicit", [False, True])
@pytest.mark.parametrize(("scheme", "order"), [("euler", 0.9), ("bdf2", 1.8)])
def test_order_in_state_and_geometry(scheme, order, implicit):
    errors = []
    for steps in (16, 32):
        describe = partial(stretching, implicit=implicit)
        problem = fb.Problem(
            describe, box("interval", 6), dt=0.4 / steps, steps=steps, scheme=scheme
        )
        run = problem.simulate()
        front = np.tan(np.pi / 4 + np.expm1(0.4) / 4)
        errors.append([np.sqrt(run.observables["error"][-1]), abs(run.volume - front)])
    assert np.log2(np.divide(*errors)).min() >= order


@pytest.mark.parametrize("scheme", ["euler", "bdf2"])
def test_a_uniform_field_stays_uniform(scheme):
    def shaken(m):
        u, v = m.field("u", P1, initial=3.0)
        m.move(as_vector([sin(5 * m.x[1] + 9 * m.t), m.x[0] * m.x[1]]))
        m.solve((m.ddt(u) * v + dot(grad(u), grad(v))) * m.dx, u)
        m.observe("error", (u - 3) ** 2 * m.dx)

    run = fb.Problem(shaken, box(), dt=0.05, steps=4, scheme=scheme).simulate()
    assert run.volume != approx(1, rel=0.01)
    assert np.sqrt(run.observables["error"]).max() < 1e-13


def test_time_controls_and_series_take_their_values_in_each_step():
    def clockwork(m):
        knots, steps = m.control("knots value", time=[0, 1, 2]), m.control("steps value")
        m.observe("t", m.t)
        m.observe("knots", knots)
        m.observe("steps", steps)
        m.observe("series", m.series([0, 2], [10, 20]))
        m.running_cost(knots + steps)

    problem = fb.Problem(clockwork, box("interval"), dt=0.5, steps=4)
    run = problem.simulate({"knots value": [0, 2, 0], "steps value": [1, 2, 3, 4]})

    assert run.observables["t"] == approx([0, 0.5, 1, 1.5, 2])
    assert run.observables["knots"] == approx([0, 1, 2, 1, 0])
    assert run.observables["steps"] == approx([1, 1, 2, 3, 4])
    assert run.observables["series"] == approx([10, 12.5, 15, 17.5, 20])
    assert run.cost == approx(0.5 * (4 + 10))
