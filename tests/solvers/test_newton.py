"""Whatever the options, Newton's method ends at a root or says why not, and it repeats."""

import warnings

import pytest
import ufl
from cases import P1
from pytest import approx
from ufl import dot, grad

import fbcontrol as fb
from fbcontrol.solvers import newton
from meshes import box

pytestmark = pytest.mark.mpi

P2 = ("Lagrange", 2)
OPTIONS = [
    {},
    *({"snes_type": kind} for kind in ("qn", "newtontr", "ngmres", "anderson", "ncg", "ksponly")),
    {"snes_mf_operator": None},
    {"snes_lag_jacobian": -2},
    {"snes_linesearch_type": "basic"},
]


def joule(options, warm=1, steps=1):
    """By Kohlrausch's relation, T² + v² − V v = 1 everywhere, so that the cost is 1."""

    def describe(m):
        (v, a), (T, b) = m.field("v", P2, initial=warm * 2 * m.x[0]), m.field("T", P2, initial=1)
        V = m.control("V", time="constant") * m.t / m.times[-1]
        heat = dot(grad(T), grad(b)) - dot(grad(v), grad(v)) / T * b
        bcs = [m.dirichlet(v, 0, "back"), m.dirichlet(v, V, "front"), m.dirichlet(T, 1)]
        residual = (dot(grad(v), grad(a)) / T + heat) * m.dx(degree=4)
        m.solve(residual, [v, T], bcs, petsc_options=options)
        m.final_cost((T**2 + v**2 - V * v) * m.dx)

    return fb.Problem(describe, box("interval", 48), dt=1, steps=steps)


def attempt(problem, control):
    try:
        return problem.cost(control)
    except fb.RunError as error:
        return str(error)


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.long_on_ranks
def test_a_result_is_a_root_and_repeats(options):
    problem, loads = joule(options), (2, 0.2, 2.3, 20, 1)
    results = [attempt(problem, load) for load in loads]
    assert results[0] == approx(1, rel=1e-4)
    for result in results:
        assert "Newton" in result if isinstance(result, str) else result == approx(1, rel=1e-3)
    assert [attempt(problem, load) for load in loads[::-1]] == results[::-1]


def test_a_ramp_reaches_a_high_load():
    assert joule({}, warm=0, steps=10).cost(6) == approx(1, rel=1e-2)


def pointwise(equation, start, **options):
    def describe(m):
        u, v = m.field("u", P1, initial=start)
        m.solve(equation(u) * v * m.dx(degree=2), u, petsc_options=options)
        m.final_cost(u * m.dx)

    return fb.Problem(describe, box("interval", 4), dt=1, steps=1)


@pytest.mark.parametrize("start", [2, 1 + 1e-5, 1 + 1e-13])
def test_the_jacobian_of_a_penalty_is_not_trusted_beyond_it(start):
    problem = pointwise(lambda u: 1e12 * ufl.max_value(u - 1, 0) + u - 0.5, start)
    assert problem.cost() == approx(0.5, rel=1e-10)


def test_a_cycle_is_not_round_off():
    def saturating(u):
        return u - 1 + 100 * ufl.max_value(ufl.min_value(u - 1, 1), -1)

    result = attempt(pointwise(saturating, 50, snes_linesearch_type="basic"), None)
    assert "Newton" in result if isinstance(result, str) else result == approx(1)


def test_a_plain_solve_needs_no_test_of_its_jacobian(monkeypatch):
    monkeypatch.delattr(newton._Search, "_holds")
    assert pointwise(lambda u: u**3 - 8, 3).cost() == approx(2, rel=1e-12)


def test_a_start_from_which_newton_diverges_is_brought_nearer():
    assert pointwise(ufl.tanh, 3, snes_linesearch_type="basic").cost() == approx(0, abs=1e-12)


def test_divergence_is_not_blamed_on_the_matrix():
    with pytest.raises(fb.RunError, match=r"diverged.*ramp") as raised:
        pointwise(lambda u: ufl.tanh(u) + 2, 3, snes_linesearch_type="basic").cost()
    assert "singular" not in str(raised.value)


@pytest.mark.parametrize("kind", ["shell", "ngs2"])
def test_an_unsuitable_type_is_refused_by_name(kind):
    with pytest.raises(fb.InputError, match=kind):
        pointwise(lambda u: u**3 - 8, 3, snes_type=kind).cost()


@pytest.mark.parametrize("typo", ["ksp_rtoll", "snes_max_itt"])
def test_only_a_misspelt_option_gives_a_warning(typo):
    good = {"pc_type": "bjacobi", "sub_pc_type": "lu", "snes_linesearch_type": "basic"}
    problem = pointwise(lambda u: u**3 - 8, 3, **good, **{typo: 1})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        problem.cost()
    assert all(repr(typo) in str(warning.message) for warning in caught)
    assert bool(caught) == (problem.comm.rank == 0)
