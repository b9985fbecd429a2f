"""A symbol that is taken for a number is explained, and so is data with wrong derivatives."""

import math
import warnings

import numpy as np
import pytest
import ufl
from cases import P1
from dolfinx import fem
from pytest import approx

import fbcontrol as fb
from meshes import box

pytestmark = pytest.mark.mpi


def projected(source):
    def describe(m):
        u, v = m.field("u", P1)
        m.solve((u - source(m, u)) * v * m.dx, u)
        m.final_cost(u * m.dx)

    return fb.Problem(describe, box(), dt=1, steps=1)


SLIPS = [
    ("no value", lambda m, u: 1 if m.parameter("k", 0.0) else 0),
    ("no value", lambda m, u: m.control("c", (2,))[0] or 1),
    ("no value", lambda m, u: not m.integral(1 * m.dx)),
    ("no value", lambda m, u: 1 if ufl.eq(m.t, 1) else 0),
    ("ufl.eq", lambda m, u: 1 if m.t == 1 else 0),
    ("ufl.eq", lambda m, u: 1 if m.t in [0.5, 1] else 0),
    ("ufl.eq", lambda m, u: 1 if m.parameter("k", [1, 2])[1] != 2 else 0),
    ("ufl.eq", lambda m, u: ufl.conditional(m.x[0] == 1, 1, 0)),
    ("np.max", lambda m, u: np.max(m.x[0])),
    ("sensor", lambda m, u: u(0.5, 0.5)),
    ("sensor", lambda m, u: ufl.grad(u)[0]((0.5, 0.5))),
    ("comparison as a number", lambda m, u: (m.x[0] > 0.5) * m.t),
    (r"a\*\*2", lambda m, u: m.t ^ 2),
    ("m.integral", lambda m, u: fem.assemble_scalar(fem.form(u * m.dx))),
    ("m.integral", lambda m, u: fem.assemble_scalar(fem.form(u * m.ds))),
    (r"\(points, order\)", lambda m, u: m.data(lambda x: x[0])),
    ("number nan", lambda m, u: math.nan * m.t),
    ("number inf", lambda m, u: math.inf * m.t),
    ("complex", lambda m, u: (-1) ** 0.5 * m.t),
]


@pytest.mark.parametrize(("message", "source"), SLIPS)
def test_a_slip_is_explained(message, source):
    with pytest.raises(fb.InputError, match=message):
        projected(source)
    assert not hasattr(ufl.classes.Expr, "max")


@pytest.mark.filterwarnings("error")
def test_harmless_questions_get_their_usual_answers():
    def source(m, u):
        k = m.parameter("k", 2.0)
        assert m.x[0] and 2 * k and u != 0 and k in [None, m.t, k] and {k: 1}[k]
        return ufl.conditional(ufl.eq(k, 2), np.max(k), 1)

    assert projected(source).cost() == approx(2)


@pytest.mark.parametrize(
    ("message", "source"),
    [
        ("never equals 0", lambda m, u: m.t if m.t != 0 else 0),
        ("will not follow", lambda m, u: math.exp(fem.Constant(m.mesh, 0.0))),
    ],
)
def test_what_may_be_right_runs_with_a_warning(message, source, recwarn):
    problem = projected(source)
    assert problem.cost() == approx(1)
    assert problem.comm.rank > 0 or message in str(recwarn.pop().message)


def complaints(profile, length):
    """The warnings about data f(x / length), where `profile` gives f, f′ and f″."""

    def law(points, order):
        along = profile(points[:, 0] / length)[order] / length**order
        return np.multiply.outer(along, [1, np.eye(2)[0], np.diag([1, 0])][order])

    def describe(m):
        m.move(m.control("c", time="constant") * m.x)
        m.final_cost(m.data(law) * m.dx)

    problem = fb.Problem(describe, box(warp=lambda x: length * x), dt=1, steps=1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        problem.hessian(np.zeros(1), np.ones(1))
    return problem.comm.bcast([str(warning.message).split()[1] for warning in caught])


@pytest.mark.parametrize("length", [1e-9, 1e6])
@pytest.mark.parametrize(
    ("profile", "wrong"),
    [
        (lambda s: (np.sin(90 * s), 90 * np.cos(90 * s), -8100 * np.sin(90 * s)), []),
        (lambda s: (abs(s - 0.5), np.sign(s - 0.5), 0 * s), []),
        (lambda s: (np.floor(30 * s), 0 * s, 0 * s), []),
        (lambda s: (1e12 + s, 1 + 0 * s, 0 * s), []),
        (lambda s: (300 + s**2, 0 * s, 0 * s), ["gradients"]),
        (lambda s: (s**2, 2 * s, 1 + 0 * s), ["Hessians"]),
    ],
)
def test_the_derivatives_of_data_are_checked(profile, wrong, length):
    assert complaints(profile, length) == wrong
