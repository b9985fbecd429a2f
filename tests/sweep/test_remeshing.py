"""Runs through several remeshes: what is kept, and that derivatives stay exact."""

import cases
import numpy as np
import pytest
import stefan_reference
import ufl
from cases import P1, central_difference, point_and_directions
from mpi4py import MPI
from pytest import approx
from ranks import warns
from ufl import as_vector, sin

import fbcontrol as fb
from fbcontrol.assembly import cache
from meshes import bent, box

pytestmark = pytest.mark.mpi

RUNS = {
    "triangles": (cases.melting, {}, "euler"),
    "curved": (cases.melting, {"degree": 2, "warp": bent}, "euler"),
    "tetrahedra": (cases.melting, {"cell": "tetrahedron", "n": 2}, "euler"),
    "second order": (cases.melting, {}, "bdf2"),
    "interface": (cases.interface, {}, "euler"),
    "field control": (cases.flow, {}, "euler"),
    "given": (cases.given, {}, "bdf2"),
    "global unknown": (cases.multiplier, {}, "euler"),
}


def remeshed(name, **options):
    describe, mesh, scheme = RUNS[name]
    options = {"remesh": fb.Remeshing(every=1)} | options
    return fb.Problem(describe, box(**mesh), dt=0.05, steps=4, scheme=scheme, **options)


@pytest.mark.parametrize("name", RUNS)
def test_derivative_through_three_remeshes(name):
    problem = remeshed(name)
    c, direction = point_and_directions(problem)
    run = problem.evaluate(c)
    slope = run.derivative() @ direction

    assert run.remeshes == 3
    difference = central_difference(lambda x: problem.evaluate(x, run.plan).cost, c, direction)
    assert slope == approx(difference, rel=1e-6, abs=0)
    assert run.cost == approx(remeshed(name, remesh=0).cost(c), rel=0.05)


@pytest.mark.parametrize("name", ["interface", "field control", "given"])
@pytest.mark.long_on_ranks
def test_hessian_through_remeshes(name):
    problem = remeshed(name)
    c, a, b = point_and_directions(problem, 2)
    run = problem.evaluate(c)

    assert run.hessian(a) @ b == approx(run.hessian(b) @ a, rel=1e-9, abs=0)
    assert min(fb.check(problem, c, hessian=True).hessian_rates) >= 2.9


@pytest.mark.parametrize("name", ["triangles", "tetrahedra"])
def test_taylor_rates(name):
    assert min(fb.check(remeshed(name), 0.7).taylor_rates) >= 1.9


def test_new_meshes_compile_nothing():
    remeshed("interface", remesh=0).derivative(0.7)
    compiled = len(cache.loaded)
    remeshed("interface").derivative(0.7)
    assert len(cache.loaded) == compiled


def test_a_remesh_keeps_the_volume_and_a_fields_integral():
    def standing_still(m):
        u, _ = m.field("u", P1)
        with m.at_start():
            m.assign(u, 1.2 + sin(4 * m.x[0]) * sin(3 * m.x[1]))
        m.observe("integral", u * m.dx)
        m.observe("volume", 1 * m.dx)

    rule = fb.Remeshing(every=1, size=0.17)
    run = fb.Problem(standing_still, box(n=8, warp=bent), dt=1, steps=4, remesh=rule).simulate()

    assert run.remeshes == 3
    assert run.final.num_cells != 128
    assert set(run.final.boundaries) == {"back", "front", "middle", "bottom", "top"}
    for name, limit in {"volume": 1e-3, "integral": 5e-3}.items():
        assert np.abs(np.diff(np.log(run.observables[name]))).max() < limit


def test_quality_triggers_remeshing_and_a_held_plan_goes_stale():
    problem = stefan_reference.problem(8, remesh=0.5)
    at_rest, melted = problem.evaluate(0), problem.evaluate(10)

    assert (at_rest.remeshes, at_rest.stale) == (0, False)
    assert melted.remeshes > 0
    assert melted.min_quality > 0.3
    assert not problem.evaluate(10, melted.plan).stale
    assert problem.evaluate(10, at_rest.plan).stale


def test_a_field_controls_bounds_belong_to_the_first_mesh():
    def bounded(m):
        g = m.control("g", element=P1, on="front", upper=np.arange(5.0))
        m.final_cost(g * m.ds("front"))

    rule = fb.Remeshing(every=1, size=0.1)
    problem = fb.Problem(bounded, box(), dt=1, steps=2, remesh=rule)
    assert problem.cost(problem.bounds[1]) == approx(2)


def test_cells_that_cannot_be_remeshed_are_refused():
    with pytest.raises(fb.InputError, match="quadrilateral"):
        fb.Problem(cases.melting, box("quadrilateral"), dt=0.05, steps=3, remesh=0.3)


def test_a_boundary_that_runs_into_itself_is_reported():
    def horseshoe(points):
        radius, angle = 1 + points[:, 0], 5.5 * points[:, 1]
        return np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])

    def closing(m):
        share, _ = m.field("share", P1)
        with m.at_start():  # 0 at one end and 1 at the other.
            m.assign(share, 1, on="top")
        m.move(share * as_vector([-m.x[1], m.x[0]]))

    domain = box(n=12, warp=horseshoe, comm=MPI.COMM_WORLD)
    with pytest.raises(fb.RunError, match=r"ran into itself in step \d+ \(t = .*at \("):
        fb.Problem(closing, domain, dt=0.05, steps=20).simulate()


def test_a_mesh_that_cannot_fit_is_refused_before_it_is_made():
    with pytest.raises(fb.InputError, match="larger size"):
        remeshed("triangles", remesh=fb.Remeshing(size=1e-6))

    def exploding(m):
        m.move(1e5 * m.x)
        m.final_cost(1 * m.dx)

    with pytest.raises(fb.RunError, match="larger size"):
        fb.Problem(exploding, box(), dt=1, steps=2, remesh=0.3).cost()


def test_thin_cells_are_judged_by_their_own_shape_and_not_lost_without_a_word():
    def layer(m):
        m.move(m.control("c", time="constant") * ufl.as_vector([0, m.x[1]]))

    thin = box(n=6)
    thin.points[:, 1] **= 3
    problem = fb.Problem(layer, thin, dt=0.1, steps=6, remesh=fb.Remeshing(0.3, stretch=100))
    assert thin.min_quality() < 0.1 and problem.simulate(0.1).remeshes == 0
    with warns("thin cells by regular ones"):
        assert problem.simulate(-3.0).remeshes > 0
