"""A solve is right, or says that it is not."""

import numpy as np
import pytest
import ufl
from cases import P1
from dolfinx import fem
from pytest import approx
from ufl import div, dot, grad, inner

import fbcontrol as fb
from fbcontrol.solvers import ksp, options
from meshes import box

pytestmark = pytest.mark.mpi

GAMG = {"ksp_type": "gmres", "pc_type": "gamg"}


def outcome(describe, n=8, steps=1):
    problem = fb.Problem(describe, box(n=n), dt=0.2, steps=steps)
    return np.array([problem.cost(1), *problem.derivative(1)["c"]])


def one_way(coupling, order, **solver):
    """u drives v, whose units make up for the coefficient."""

    def describe(m):
        (u, a), (v, b), k = m.field("u", P1), m.field("v", P1), fem.Constant(m.mesh, coupling)
        first = (dot(grad(u), grad(a)) - m.control("c") * a) * m.dx
        second = (dot(grad(v), grad(b)) - k * u * b) * m.dx
        bcs = [m.dirichlet(u, 0), m.dirichlet(v, 0)]
        if order:
            m.solve(first + second, [u, v][::order], bcs, petsc_options=solver)
        else:
            m.solve(first, u, bcs[:1])
            m.solve(second, v, bcs[1:])
        m.final_cost(v / k * m.dx)

    return outcome(describe)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("solver", [{}, GAMG, {"pc_type": "cholesky"}, {"ksp_type": "cg"}])
def test_no_coupling_is_too_small_to_count(order, solver):
    expected = one_way(1.0, None)
    for coupling in (1e-40, 1e-14, 1e25):
        assert one_way(coupling, order, **solver) == approx(expected, rel=1e-9, abs=0)


@pytest.mark.parametrize("solver", [{}, GAMG])
@pytest.mark.parametrize("reaction", [lambda u: 100 * u**3, lambda u: 100 * ufl.exp(20 * u)])
def test_a_field_converges_beside_one_of_any_size(solver, reaction):
    def beside(size):
        def describe(m):
            (n, q), (u, v) = m.field("n", P1), m.field("u", P1)
            large = (n - fem.Constant(m.mesh, size) + 0.01 * n.dx(0)) * q
            small = dot(grad(u), grad(v)) + (reaction(u) - 500 * m.control("c")) * v
            bcs = [m.dirichlet(u, 0)]
            m.solve((large + small) * m.dx(degree=4), [n, u], bcs, petsc_options=solver)
            m.final_cost(u * m.dx)

        return outcome(describe)

    for size in (1e20, 1e-20, 0.0):
        assert beside(size) == approx(beside(1.0), rel=1e-9, abs=0)


def test_newton_finds_a_field_that_grows_from_nothing():
    def describe(m):
        (u, v), (T, q) = m.field("u", P1), m.field("T", P1, initial=1e-30)
        m.solve(((u - 3 * m.control("c")) * v + (T - u**2) * q) * m.dx, [u, T])
        m.final_cost(T * m.dx)

    assert outcome(describe) == approx([9, 18], rel=1e-12)


def test_newton_accepts_a_root_that_is_round_off():
    def describe(m):
        (u, v), x = m.field("u", P1), m.x[0]
        m.solve((ufl.exp(u + x) * ufl.exp(-x) - m.control("c")) * v * m.dx(degree=2), u)
        m.final_cost(u * m.dx)

    assert outcome(describe) == approx([0, 1], abs=1e-13)


def stokes(penalty=0.0, push=1, **solver):
    def describe(m):
        (u, v), (p, q) = m.field("u", ("Lagrange", 2, (2,))), m.field("p", P1)
        force = m.control("c") * (push * m.x[1] ** 2 * v[0] - v[1])
        flow = inner(grad(u), grad(v)) - p * div(v) + q * div(u) - force
        walls = [m.dirichlet(u, 0, ("back", "front", "bottom"))]
        residual = (flow + fem.Constant(m.mesh, penalty) * p * q) * m.dx
        m.solve(residual, [u, p], walls, petsc_options=solver)
        m.final_cost((dot(u, u) + (1 - push) * p) * m.dx)

    return outcome(describe, n=12)


@pytest.mark.parametrize("solver", [{}, {"pc_type": "fieldsplit"}])
def test_a_field_at_rest_passes(solver):
    assert stokes(push=0, **solver) == approx([0.5, 0.5], rel=1e-10)


@pytest.mark.parametrize("penalty", [1e-14, 1e-30])
def test_a_tiny_pivot_is_avoided(penalty):
    assert stokes(penalty) == approx(stokes(), rel=1e-10, abs=0)


def test_mumps_takes_over_where_a_solver_without_pivots_fails():
    def describe(m):  # The diagonal is positive, and tiny in one half.
        (u, v), small = m.field("u", P1), 1e-22 + m.indicator("east")
        m.solve((small * (u - m.control("c")) + u.dx(0)) * v * m.dx, u, [m.dirichlet(u, 1, "back")])
        m.final_cost(u * m.dx)

    assert fb.Problem(describe, box("interval", 12), dt=1, steps=1).cost(1) == approx(1, rel=1e-10)


def test_mumps_gets_more_workspace(monkeypatch):
    expected, asked, set_up = stokes(), [], ksp.Ksp.set_up

    def cramped(self):
        asked.append(self._arguments[-1].get(options.WORKSPACE))
        set_up(self)

    monkeypatch.setattr(ksp.Ksp, "set_up", cramped)
    found = stokes(pc_type="lu", mat_mumps_icntl_14=-90)
    assert found == approx(expected, rel=1e-10, abs=0)
    assert asked[0] < asked[-1]


@pytest.mark.parametrize(
    "solver",
    [
        {"pc_type": "lu", "mat_mumps_icntl_10": -2},
        {"pc_type": "lu", "ksp_type": "richardson"},
        {"pc_factor_in_place": True, "pc_factor_mat_ordering_type": "natural"},
        {"ksp_diagonal_scale": True},
        {"pc_type": "jacobi", "ksp_atol": 1e-12, "ksp_initial_guess_nonzero": True},
    ],
    ids=lambda solver: list(solver)[-1],
)
def test_derivatives_hold_under_any_options(solver):
    def changing(**solver):
        def describe(m):
            u, v = m.field("u", P1)
            heat = m.ddt(u) * v + (1 + m.t) * dot(grad(u), grad(v)) + u.dx(0) * v
            source = 1e-20 * m.control("c") * v
            m.solve((heat - source) * m.dx, u, [m.dirichlet(u, 0)], petsc_options=solver)
            m.running_cost(u * u * m.dx)

        return outcome(describe, steps=4)

    assert changing(**solver) == approx(changing(), rel=1e-8, abs=0)


def poisson(m, robin=0, **solver):
    u, v = m.field("u", P1)
    source = m.control("c") * (m.x[0] - 0.5 + robin)
    residual = (dot(grad(u), grad(v)) - source * v) * m.dx + robin * u * v * m.ds
    m.solve(residual, u, petsc_options=solver)
    m.final_cost(dot(grad(u), grad(u)) * m.dx)


def test_an_inexact_solver_cannot_pass():
    with pytest.raises(fb.RunError, match="backward error"):
        outcome(lambda m: poisson(m, 1, ksp_type="preonly", pc_type="jacobi"))


def test_a_matrix_that_becomes_singular_is_refused():
    def describe(m):
        u, v = m.field("u", P1)
        robin = ufl.conditional(m.t < 0.5, 1, 0) * u * v * m.ds
        m.solve((dot(grad(u), grad(v)) - m.control("c") * v) * m.dx + robin, u)
        m.final_cost(u * m.dx)

    with pytest.raises(fb.RunError, match=r"step 3.*singular"):
        outcome(describe, steps=4)


def test_an_iteration_says_that_a_level_is_arbitrary(recwarn):
    problem = fb.Problem(
        lambda m: poisson(m, ksp_type="cg", pc_type="jacobi"), box(), dt=1, steps=1
    )
    assert problem.cost(1) == approx(1 / 120, rel=0.1)
    assert problem.comm.rank > 0 or "up to a constant" in str(recwarn.pop().message)


@pytest.mark.filterwarnings("ignore:A solve fixes")
@pytest.mark.parametrize("kind", ["cg", "gmres", "minres", "bcgs"])
@pytest.mark.parametrize("net", [1, 1e-3])
def test_an_iteration_finds_no_solution_where_there_is_none(kind, net):
    def describe(m):
        u, v = m.field("u", P1)
        source = m.control("c") * (m.x[0] - 0.5 + fem.Constant(m.mesh, float(net)))
        residual = (dot(grad(u), grad(v)) - source * v) * m.dx
        m.solve(residual, u, petsc_options={"ksp_type": kind, "pc_type": "jacobi"})
        m.final_cost(u * m.dx)

    with pytest.raises(fb.RunError, match="singular"):
        fb.Problem(describe, box(n=4), dt=1, steps=1).cost(1)
