"""A wrong description is refused with its cause and its fix."""

import math

import numpy as np
import pytest
import ufl
from cases import P1
from scipy import special
from ufl import dot, grad

import fbcontrol as fb
from meshes import box

import dolfinx  # isort: skip

pytestmark = pytest.mark.mpi


def foreign(m):
    return dolfinx.fem.Function(dolfinx.fem.functionspace(box().mesh, P1))


def native_condition(m, u):
    return dolfinx.fem.dirichletbc(0.0, np.zeros(0, dtype=np.int32), u.function_space)


def solving(residual, bcs=lambda m, u: []):
    return lambda m, u, v: m.solve(residual(m, u, v), u, bcs(m, u))


def mass(m, u, v):
    return u * v * m.dx


def also(extra):
    return lambda m, u, v: (m.solve(mass(m, u, v), u), extra(m, u, v))


WRONG = {
    "rank 0": solving(lambda m, u, v: u**2 * m.dx),
    "rank 2": solving(lambda m, u, v: ufl.TrialFunction(u.function_space) * v * m.dx),
    "a term of the wrong rank": solving(lambda m, u, v: (u * v + 1) * m.dx),
    "needs a form": solving(lambda m, u, v: u * v),
    "does not contain 'u'": solving(lambda m, u, v: v * m.dx),
    "test function of 'p'": solving(lambda m, u, v: u * m.field("p", P1)[1] * m.dx),
    "belongs to another mesh": solving(lambda m, u, v: (u - foreign(m)) * v * m.dx),
    "CellDiameter.*Use m.h": solving(lambda m, u, v: ufl.CellDiameter(m.mesh) * u * v * m.dx),
    "Circumradius.*Use m.h": solving(lambda m, u, v: ufl.Circumradius(m.mesh) * u * v * m.dx),
    "MinFacetEdgeLength": solving(lambda m, u, v: ufl.MinFacetEdgeLength(m.mesh) * u * v * m.ds),
    "no boundary 'lid'.*'front'": solving(lambda m, u, v: u * v * m.ds("lid")),
    "no subdomain 'core'.*'west'": solving(lambda m, u, v: u * v * m.dx("core")),
    "with m.dS": solving(lambda m, u, v: u * v * m.ds("middle")),
    "two values": solving(lambda m, u, v: dot(grad(u), grad(v)) * m.dS("middle")),
    "tags of its own": solving(lambda m, u, v: u * v * ufl.dx(1)),
    "m.at of what it solves for": solving(lambda m, u, v: (u + m.integral(u * m.dx)) * v * m.dx),
    "Make it with m.dirichlet": solving(mass, lambda m, u: [native_condition(m, u)]),
    "never used": also(lambda m, u, v: m.dirichlet(u, 0)),
    "has two values": solving(mass, lambda m, u: [m.dirichlet(u, m.n[0], "middle")]),
    "a view or a copy": solving(lambda m, u, v: (u - u.copy()) * v * m.dx),
    r"for u.sub\(0\)": also(lambda m, u, v: m.final_cost(m.mesh_velocity.sub(0) * m.dx)),
    "in place of math": solving(lambda m, u, v: (u - math.sin(m.t)) * v * m.dx),
    "only on facets": also(lambda m, u, v: m.move(m.n)),
    "no dofs on 'front'": also(lambda m, u, v: m.field("p", ("DG", 1), on="front")),
    "would miss this move": lambda m, u, v: (
        m.move(m.x),
        m.solve(m.ddt(u) * v * m.dx, u),
        m.move(m.x),
    ),
    "needs a UFL expression": solving(mass, lambda m, u: [m.dirichlet(u, lambda x: x[0])]),
    r"shape \(\), not \(2,\)": solving(mass, lambda m, u: [m.dirichlet(u, m.x)]),
    "'u' is never solved for": lambda m, u, v: None,
    "Nothing uses the control 'c'": also(lambda m, u, v: m.control("c")),
    "bounds of the control 'c' are crossed": also(
        lambda m, u, v: m.final_cost(m.control("c", lower=1, upper=0))
    ),
    r"has the shape \(5,\)": also(
        lambda m, u, v: m.final_cost(m.control("c", initial=np.zeros(5)))
    ),
    "knots": also(lambda m, u, v: m.control("c", time=[0, 7])),
    "used twice": also(lambda m, u, v: m.field("u", P1)),
    "no element": also(lambda m, u, v: m.field("p", ("Lagrnge", 1))),
    "wrong rank: it must be a number": also(lambda m, u, v: m.final_cost(u * v * m.dx)),
    "one number for the whole mesh": also(lambda m, u, v: m.final_cost(u)),
    "No step ends at": also(lambda m, u, v: m.cost_at(0.123, u * m.dx)),
    r"grad\(m.old\(u\)\)": also(lambda m, u, v: m.old(grad(u))),
    "cover the run": also(lambda m, u, v: m.series([0, 0.1], [1, 2])),
    "at most 10,000 numbers": lambda m, u, v: m.control("c", shape=(10**5, 10**5)),
    "fewer knots": lambda m, u, v: m.control("c", time=10**12),
    "degree is at most": lambda m, u, v: m.field("p", ("Lagrange", 10**4)),
    "components 10,000": lambda m, u, v: m.field("p", ("Lagrange", 1, (10**5, 10**5))),
    "too many points": solving(lambda m, u, v: u * v * m.dx(degree=10**5)),
    "a sensor": lambda m, u, v: u((0.5, 0.5)),
    "for a sensor": lambda m, u, v: (2 * foreign(m))((0.5, 0.5)),
    "'p' is never solved for": also(lambda m, u, v: m.ddt(m.field("p", P1, initial=1)[0])),
    "has no value yet": also(
        lambda m, u, v: u.interpolate(
            dolfinx.fem.Expression(
                m.parameter("k", 1) * m.x[0], u.function_space.element.interpolation_points
            )
        )
    ),
    "set problem.parameters": lambda m, u, v: setattr(m.parameter("k", 1), "value", 2),
    "a function of": lambda m, u, v: m.data(3.0),
}


def described(stages, **options):
    def describe(m):
        stages(m, *m.field("u", P1))

    return fb.Problem(describe, box(), **({"dt": 0.5, "steps": 2} | options))


@pytest.mark.parametrize("message", WRONG)
def test_a_wrong_description(message):
    with pytest.raises(fb.InputError, match=message):
        described(WRONG[message])


NUMERIC = [
    np.sin,
    np.sqrt,
    np.isnan,
    np.float64,
    math.exp,
    float,
    int,
    round,
    range,
    lambda s: max(s, 0),
    lambda s: 1 if s > 0 else 0,
    lambda s: np.maximum(s, 0),
    lambda s: np.clip(s, 0, 1),
    lambda s: np.where(s > 0, 1, 0),
    lambda s: np.arctan2(s, 1),
    lambda s: np.interp(s, [0, 1], [0, 1]),
    lambda s: np.array([s, 1], dtype=float),
    lambda s: s % 2,
    lambda s: s // 2,
    special.erf,
]
SYMBOLS = {
    "time": lambda m, u: m.t,
    "expression": lambda m, u: 1 - 2 * m.t,
    "position": lambda m, u: m.x[0],
    "field": lambda m, u: u,
    "of a field": lambda m, u: -u,
    "parameter": lambda m, u: m.parameter("k", 1),
}


@pytest.mark.parametrize("symbol", SYMBOLS)
def test_a_symbol_taken_for_a_number_is_explained_with_its_line(symbol):
    for function in NUMERIC:
        with pytest.raises(fb.InputError, match=r"test_errors.py, line \d+: .*in place of math"):
            described(lambda m, u, v, f=function: f(SYMBOLS[symbol](m, u)))


def test_the_users_other_errors_stay_their_own():
    with pytest.raises(TypeError, match="NoneType"):
        described(lambda m, u, v: math.exp(None))


FAILING = {
    "solve for 'u' failed in step 1: its matrix is singular": solving(
        lambda m, u, v: (dot(grad(u), grad(v)) - v) * m.dx
    ),
    "solve for 'u' failed in step 2: Newton's method stopped": solving(
        lambda m, u, v: (u**2 + u + m.t - 0.6) * v * m.dx
    ),
    "step 1: it produced NaN": solving(lambda m, u, v: (ufl.sqrt(u) - 1) * v * m.dx),
    "solve for 'u' failed in step 1: it produced NaN": solving(
        lambda m, u, v: (u - ufl.sqrt(-m.t)) * v * m.dx
    ),
}


@pytest.mark.parametrize("message", FAILING)
def test_a_failing_solve(message):
    with pytest.raises(fb.RunError, match=message):
        described(FAILING[message]).simulate()


@pytest.mark.parametrize(
    "option",
    [
        {"dt": 0},
        {"dt": np.nan},
        {"steps": 0},
        {"scheme": "rk4"},
        {"remesh": 2},
        {"memory": -1},
        {"dt": np.ones(2)},
        {"dt": "1"},
        {"memory": "1"},
        {"remesh": "on"},
        {"scheme": []},
    ],
)
def test_a_wrong_setting(option):
    with pytest.raises(fb.InputError, match=next(iter(option))):
        described(solving(mass), **option)


@pytest.mark.parametrize(
    ("controls", "message"),
    [
        ({"c": np.ones((3, 2))}, r"shape \(3, 2\).*\(2, 3\)"),
        (np.ones(5), r"shape \(5,\)"),
        ({"d": 1}, "no control 'd'.*'c'"),
        (np.nan, "NaN"),
        (np.inf, "infinite"),
    ],
)
def test_wrong_controls(controls, message):
    problem = described(solving(lambda m, u, v: (u - m.control("c", (3,))[0]) * v * m.dx))
    with pytest.raises(fb.InputError, match=message):
        problem.cost(controls)


def test_a_problem_survives_a_singular_trial():
    def scaled(m, u, v):
        residual = (m.control("c") * u - 1) * v * m.dx
        m.solve(residual, u, petsc_options={"pc_type": "lu"})
        m.final_cost(u * m.dx)

    problem = described(scaled)
    with pytest.raises(fb.RunError, match="singular"):
        problem.cost(0)
    assert problem.cost(4) == pytest.approx(0.25)
    with pytest.raises(fb.InputError, match="another problem"):
        described(scaled).evaluate(1, problem.evaluate(1).plan)
