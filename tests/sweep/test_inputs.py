"""The same inputs give the same answer, and a changed input gives the new answer or a refusal."""

import basix.ufl
import numpy as np
import pytest
import ufl
from cases import P1
from dolfinx import fem
from mpi4py import MPI
from pytest import approx
from ufl import dot, grad

import fbcontrol as fb
from fbcontrol.assembly import cache
from fbcontrol.sweep import segments
from meshes import box

pytestmark = pytest.mark.mpi

REMESH = pytest.mark.parametrize("remesh", [0, fb.Remeshing(every=1)], ids=["one mesh", "remeshed"])


def heating(conductivity, domain=None, **options):
    """A problem whose conductivity is what a function of the model gives."""

    def describe(m):
        u, v = m.field("u", P1, initial=m.x[0])
        m.move(0.3 * u * m.x)
        heat = (
            m.ddt(u) * v + conductivity(m) * dot(grad(u), grad(v)) - m.control("c", initial=1) * v
        )
        m.solve(heat * m.dx(degree=2), u)
        m.final_cost((u - 2) ** 2 * m.x[0] * m.dx)

    return fb.Problem(describe, domain or box(), dt=0.1, steps=4, **options)


def answer(problem):
    return [*problem.derivative()["c"], problem.cost(), problem.simulate().cost]


def expected(k, remesh):
    return approx(answer(heating(lambda m: fem.Constant(m.mesh, k), remesh=remesh)), rel=1e-10)


def uniform(mesh, value):
    function = fem.Function(fem.functionspace(mesh, P1))
    function.x.array[:] = value
    return function


@REMESH
@pytest.mark.long_on_ranks
def test_a_parameter_takes_effect_without_compiling(remesh):
    problem = heating(lambda m: m.parameter("k", 1.0), remesh=remesh)
    assert answer(problem) == expected(1.0, remesh)
    problem.derivative()
    compiled = len(cache.loaded)
    problem.parameters["k"] = 0.2
    assert answer(problem) == expected(0.2, remesh)
    assert dict(problem.parameters) == {"k": 0.2} and len(cache.loaded) == compiled


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        ("j", 1, "no parameter 'j'.*'k'"),
        ("k", np.inf, "finite"),
        ("k", [1, 2, 3], "shape"),
        ("k", "a", "number"),
    ],
)
def test_a_wrong_parameter_is_refused(name, value, words):
    problem = heating(lambda m: m.parameter("k", [1.0, 2.0])[1])
    with pytest.raises(fb.InputError, match=words):
        problem.parameters[name] = value
    with pytest.raises(ValueError, match="read-only"):
        problem.parameters["k"][0] = 3


@REMESH
@pytest.mark.parametrize("which", [0, -1], ids=["the first", "the latest"])
@pytest.mark.long_on_ranks
def test_a_constant_takes_effect_on_every_mesh(remesh, which):
    made = []
    problem = heating(lambda m: made.append(fem.Constant(m.mesh, 1.0)) or made[-1], remesh=remesh)
    for value in (0.2, 1.0):
        problem.derivative()
        made[which].value = value
        assert answer(problem) == expected(value, remesh)


@REMESH
@pytest.mark.long
def test_constants_and_functions_may_be_made_outside(remesh):
    domain = box()
    k, factor = fem.Constant(domain.mesh, 2.0), uniform(domain.mesh, 0.5)
    problem = heating(lambda m: k * factor, domain, remesh=remesh)
    assert answer(problem) == expected(1.0, remesh)
    problem.derivative()
    k.value = 0.4
    assert answer(problem) == expected(0.2, remesh)
    problem.derivative()
    factor.x.array[:] = 2.5
    assert answer(problem) == expected(1.0, remesh)


def test_an_evaluation_keeps_the_inputs_that_it_had(monkeypatch):
    monkeypatch.setattr(segments, "MOST_ALIVE", 2)
    domain, rule = box(), fb.Remeshing(every=1)
    k, factor = fem.Constant(domain.mesh, 1.0), uniform(domain.mesh, 1.0)
    problem = heating(lambda m: k * factor * m.parameter("p", 1), domain, remesh=rule)
    run = problem.evaluate()
    before = run.derivative()
    k.value, factor.x.array[:], problem.parameters["p"], run.controls[:] = 2, 3, 4, 5
    assert problem.cost() != approx(run.cost, rel=1e-4)
    assert run.derivative() == approx(before, rel=1e-10)


@pytest.mark.parametrize("element", [P1, ("Lagrange", 2), ("DG", 1)])
@pytest.mark.parametrize("kind", ["function", "view", "field", "initial"])
@pytest.mark.long_on_ranks
def test_data_move_with_the_mesh_through_remeshes(element, kind):
    def stretched(m):
        if kind == "initial":
            weight, _ = m.field("weight", element, initial=m.x[1])
        elif kind == "view":
            weight = fem.Function(fem.functionspace(m.mesh, (*element, (2,)))).sub(1)
        else:
            own = fem.Function(fem.functionspace(m.mesh, element))
            weight = own if kind == "function" else m.field("weight", element)[0]
        if kind != "initial":
            weight.interpolate(lambda x: x[1])
        m.move(ufl.as_vector([0, m.control("c") * m.x[1]]))
        m.final_cost(weight * m.dx)

    problem = fb.Problem(stretched, box(), dt=0.1, steps=3, remesh=fb.Remeshing(every=1))
    assert problem.cost(1) == approx(1.1**3 / 2, rel=1e-9)
    assert problem.derivative(1)["c"] == approx([0.1 * 1.1**2 / 2] * 3, rel=1e-9)


def test_a_field_that_is_filled_between_runs_starts_the_next():
    fields = []

    def describe(m):
        u, v = m.field("u", P1)
        fields.append(u)
        m.solve((m.ddt(u) - 1) * v * m.dx, u)
        m.final_cost(u * m.dx)

    problem = fb.Problem(describe, box(), dt=1, steps=2)
    assert [problem.cost(), problem.cost()] == approx([2, 2])
    fields[0].x.array[:] = 5
    assert [problem.cost(), problem.cost()] == approx([7, 7])


def test_an_edit_that_cannot_take_effect_is_refused():
    made = []
    problem = heating(
        lambda m: made.append(uniform(m.mesh, 1)) or made[-1], remesh=fb.Remeshing(every=2)
    )
    problem.cost()
    made[-1].x.array[:] = 3
    with pytest.raises(fb.InputError, match="another mesh"):
        problem.cost()


def test_a_refusal_loses_no_other_edit():
    made = []

    def data(m):
        made.append(m.field("k", P1)[0])
        made[-1].x.array[:] = 1
        return made[-1]

    problem = heating(data, remesh=fb.Remeshing(every=2))
    once = problem.cost()
    made[0].x.array[:], made[-1].x.array[:] = 2, 3
    with pytest.raises(fb.InputError, match="another mesh"):
        problem.cost()
    assert problem.cost() == approx(heating(lambda m: 2, remesh=problem.remesh).cost()) != once


@pytest.mark.parametrize("wrap", [lambda m, k: k, lambda m, k: fem.Constant(m.mesh, k)])
def test_a_function_that_describes_something_else_on_later_meshes_is_refused(wrap):
    settings = {"k": 1.0}
    problem = heating(lambda m: wrap(m, settings["k"]), remesh=fb.Remeshing(every=2))
    settings["k"] = 2.0
    with pytest.raises(fb.InputError, match="no longer describes"):
        problem.cost()


def test_what_a_callback_changes_takes_effect_whole():
    def describe(m):
        u, v = m.field("u", P1)
        m.solve((m.ddt(u) - m.parameter("rate", 1)) * v * m.dx, u)
        m.observe("total", u * m.dx)

    def interfere(state):
        if state.step == 1:
            state.fields["u"].x.array[:] = 10
            state.domain.points[:, 0] *= 2
            problem.parameters["rate"] = 3

    problem = fb.Problem(describe, box(), dt=1, steps=2)
    assert problem.simulate(None, interfere).observables["total"] == approx([0, 1, 26])
    assert problem.simulate().observables["total"] == approx([0, 3, 6])


def test_problems_share_a_domain_and_never_move_it():
    domain = box()
    first, second = heating(lambda m: 1, domain), heating(lambda m: 1, domain)
    points, cost, seen = domain.points.copy(), second.cost(), []

    def meanwhile(state):
        seen.append((second.cost(), np.array_equal(domain.points, points)))
        with pytest.raises(fb.InputError, match="its own callback"):
            first.cost()

    assert first.simulate(None, meanwhile).cost == approx(cost, rel=1e-13)
    assert seen == [(approx(cost, rel=1e-13), True)] * 5


def test_a_problem_made_in_a_callback_takes_the_mesh_as_it_stands():
    made = []

    def branch(state):
        problem = fb.Problem(lambda m: m.final_cost(1 * m.dx), state.domain, dt=1, steps=1)
        made.append((problem, state.domain.volume()))

    heating(lambda m: 1).simulate(None, branch)
    assert [problem.cost() for problem, _ in made] == approx([volume for _, volume in made])
    assert made[-1][1] > 1.1


@pytest.mark.parametrize("own", [False, True])
def test_a_mesh_that_is_edited_is_refused_and_stays_edited(own):
    problem = heating(lambda m: 1, domain := box())
    problem.derivative()
    edited = problem.domain if own else domain
    edited.points[:] *= 2
    with pytest.raises(fb.InputError, match="new Problem"):
        problem.derivative()
    assert edited.volume() == approx(4)


def test_arrays_that_go_in_or_come_out_are_copies():
    bound = np.full(2, 5.0)

    def describe(m):
        m.running_cost(m.t * m.control("c", initial=1, upper=bound))

    problem = fb.Problem(describe, box(), dt=1, steps=2)
    bound[:] = 0
    problem.simulate().times[:] = problem.controls["c"].times[:] = 0
    assert problem.cost() == approx(3) and problem.bounds[1].tolist() == [5, 5]
    with pytest.raises(AttributeError):
        problem.dt = 2


def test_the_optimiser_notices_a_changed_parameter():
    problem = heating(lambda m: m.parameter("k", 1.0))
    result = fb.minimize(problem, max_evaluations=2)
    problem.parameters["k"] = 0.1
    with pytest.raises(fb.InputError, match="a parameter has changed"):
        fb.minimize(problem, resume=result)
    with pytest.raises(fb.InputError, match="during the optimisation"):
        fb.minimize(problem, callback=lambda _: problem.parameters.update(k=3))


def test_ranks_must_agree():
    problem, rank = heating(lambda m: m.parameter("k", 1.0)), MPI.COMM_WORLD.rank
    cost = problem.cost(1)
    assert problem.cost(1 + 1e-15 * rank) == cost
    if MPI.COMM_WORLD.size == 1:
        return
    calls = [problem.cost, problem.derivative, problem.simulate, lambda c: problem.hessian(1, c)]
    for call in [*calls, lambda c: fb.minimize(problem, c)]:
        with pytest.raises(fb.InputError, match="differ between the ranks"):
            call(1.0 + rank)
    with pytest.raises(fb.InputError, match="NaN"):
        problem.cost(np.nan if rank else 1)
    problem.parameters["k"] = 1 + rank
    with pytest.raises(fb.InputError, match="parameter 'k' differ"):
        problem.cost()


ELEMENTS = {
    "RT": lambda cell: ("RT", 1),
    "N1curl": lambda cell: ("N1curl", 1),
    "quadrature": lambda cell: basix.ufl.quadrature_element(cell, degree=2),
    "mixed": lambda cell: basix.ufl.mixed_element(
        [basix.ufl.element("Lagrange", cell, 1), basix.ufl.element("BDM", cell, 1)]
    ),
}


@pytest.mark.parametrize("name", ELEMENTS)
def test_an_element_that_cannot_be_remeshed_is_refused_at_once(name):
    def describe(m):
        data = fem.Function(fem.functionspace(m.mesh, ELEMENTS[name](m.mesh.basix_cell())))
        m.final_cost(ufl.inner(data, data) * m.dx(degree=2))

    with pytest.raises(fb.InputError, match="cannot transfer"):
        fb.Problem(describe, box(), dt=1, steps=2, remesh=0.3)
