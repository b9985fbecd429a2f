"""The iterative solvers of large problems give what the direct ones give."""

import cases
import pytest
from cases import point_and_directions
from pytest import approx
from ufl import dot, grad, inner, sym

import fbcontrol as fb
from fbcontrol.solvers import ksp, options
from fbcontrol.sweep.solve import SolveStage
from meshes import box

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize(
    ("describe", "expected"),
    [(cases.melting, {"gamg"}), (cases.nonlinear, {"gamg"}), (cases.flow, {"fieldsplit"})],
)
def test_large_problems_are_solved_iteratively(describe, expected, monkeypatch):
    direct = fb.Problem(describe, box(n=12), dt=0.05, steps=3)
    c, _ = point_and_directions(direct)
    cost, derivative = direct.cost(c), direct.derivative(c)

    chosen, configure = set(), ksp.configure

    def spy(target, defaults, given):
        chosen.add(defaults["pc_type"])
        configure(target, defaults, given)

    monkeypatch.setattr(ksp, "configure", spy)
    for limits in (options.LARGE, options.LARGE_SADDLE):
        monkeypatch.setitem(limits, 2, 100)
    iterative = fb.Problem(describe, box(n=12), dt=0.05, steps=3)

    assert iterative.cost(c) == approx(cost, rel=1e-9, abs=0)
    assert iterative.derivative(c) == approx(derivative, abs=1e-9 * abs(derivative).max())
    assert chosen == expected


@pytest.mark.parametrize(
    ("form", "columns"),
    [
        (lambda w, z: inner(grad(w), grad(z)) + dot(w, z), 2),
        (lambda w, z: inner(grad(w), grad(z)) + 2 * w[0] * z[0] + w[1] * z[1], 1),
        (lambda w, z: inner(sym(grad(w)), grad(z)) + dot(w, z), 1),
    ],
)
def test_components_share_a_matrix_only_if_their_equations_agree(form, columns):
    def describe(m):
        w, z = cases.mesh_velocity(m)
        m.solve((form(w, z) - dot(m.x, z)) * m.dx, w)
        m.observe("residual", (form(w, w) - dot(m.x, w)) * m.dx)

    problem = fb.Problem(describe, box(), dt=1, steps=1)
    assert problem.simulate().observables["residual"][-1] == approx(0, abs=1e-13)
    (solve,) = (stage for stage in problem._first._built.values() if isinstance(stage, SolveStage))
    assert solve._system._columns == columns


@pytest.mark.filterwarnings("ignore:Multigrid failed")
def test_a_direct_solver_takes_over_when_multigrid_fails(monkeypatch):
    expected = fb.Problem(cases.nonlinear, box(n=12), dt=0.05, steps=3).derivative(0.7)
    monkeypatch.setitem(options.LARGE, 2, 100)
    monkeypatch.setitem(options._KRYLOV, "ksp_max_it", 1)
    found = fb.Problem(cases.nonlinear, box(n=12), dt=0.05, steps=3).derivative(0.7)
    assert found["g"] == approx(expected["g"], rel=1e-9)


def test_newton_converges_in_a_field_that_is_tiny_beside_another():
    def scales(m):
        (u, v), (T, q) = m.field("u", cases.P1, initial=9e-6), m.field("T", cases.P1, initial=300)
        m.solve((((1e6 * u) ** 3 - 8) * 1e-12 * v + (T - 301) * q) * m.dx, [u, T])
        m.final_cost(1e6 * u * m.dx)

    assert fb.Problem(scales, box(), dt=1, steps=1).cost() == approx(2, rel=1e-10)
