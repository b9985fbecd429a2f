"""What the parts of a model mean: regions, conditions, controls, constraints."""

import cases
import numpy as np
import pytest
import ufl
from cases import P1, central_difference, point_and_directions
from mpi4py import MPI
from pytest import approx
from ufl import as_vector, dot, grad

import fbcontrol as fb
from meshes import bent, box, near, turned

import dolfinx  # isort: skip

pytestmark = pytest.mark.mpi


def observed(describe, domain=None, controls=None):
    run = fb.Problem(describe, domain or box(), dt=1, steps=1).simulate(controls)
    return {name: values[-1] for name, values in run.observables.items()}


def test_the_sides_of_an_interface_are_consistent():
    def sides(m):
        m.observe("default", m.n("+")[0] * m.dS("middle"))
        m.observe("east", m.n("+")[0] * m.dS("middle", plus="east"))
        m.observe("around west", m.n("+")[0] * m.dS(plus="west"))

    assert observed(sides, box(n=8)) == approx({"default": 1, "east": -1, "around west": 1})


def test_the_later_dirichlet_condition_owns_a_shared_dof():
    def corner(m):
        u, v = m.field("u", P1)
        bcs = [m.dirichlet(u, 1, "back"), m.dirichlet(u, 5 + m.x[0], "top")]
        m.solve(dot(grad(u), grad(v)) * m.dx, u, bcs)
        m.observe("top", u * m.ds("top"))
        m.observe("back", u * m.ds("back"))

    assert observed(corner) == approx({"top": 5.5, "back": 1 + 4 / 8})


@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_nothing_leaks_through_slanted_walls(cell):
    domain = box(cell, 2, warp=turned)
    run = fb.Problem(cases.slip, domain, dt=0.05, steps=3).simulate(1.0)
    assert run.volume != approx(1, abs=0.01)
    assert run.observables["leak"].max() < 1e-25


@pytest.mark.parametrize("warp", [None, turned])
def test_a_later_slip_condition_keeps_a_contact_point_on_its_wall(warp):
    def pushed(m):
        w, z = cases.mesh_velocity(m)
        bcs = [m.dirichlet(w, [1, 2], "front"), m.slip(w, ("bottom", "top"))]
        m.solve(ufl.inner(grad(w), grad(z)) * m.dx, w, bcs)
        m.observe("leak", dot(w, m.n) ** 2 * m.ds(("bottom", "top")))
        m.observe("speed", dot(w, w) * m.ds("front"))

    found = observed(pushed, box(warp=warp))
    assert found["leak"] < 1e-25
    assert found["speed"] > 3


def test_dirichlet_data_are_taken_on_the_mesh_that_their_solve_moves():
    def carried(m):
        (u, v), (w, z) = m.field("u", P1), cases.mesh_velocity(m)
        residual = (dot(grad(u), grad(v)) + dot(w - as_vector([1, 0]), z)) * m.dx
        m.solve(residual, [u, w], [m.dirichlet(u, m.x[0])], move=w)
        m.observe("mean", u * m.dx)

    assert observed(carried) == approx({"mean": 1.5})


def test_a_domain_takes_tags_and_leaves_the_mesh_alone():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
    facets = dolfinx.mesh.locate_entities_boundary(mesh, 1, near(0, 1))
    tags = dolfinx.mesh.meshtags(mesh, 1, facets, np.full(len(facets), 7, dtype=np.int32))
    domain = fb.Domain(mesh, facet_tags=tags, boundaries={"east": 7})

    def lengths(m):
        m.move(m.x)
        m.observe("by name", m.x[0] * m.ds("east"))
        m.observe("by number", m.x[0] * m.ds(7))

    assert observed(lengths, domain) == approx({"by name": 4, "by number": 4})
    assert mesh.geometry.x.max() <= 1


def test_a_field_control_is_stored_where_it_lives_with_its_norm():
    def wall(m):
        norm = fb.Norm(value=1, space=2, time=3)
        m.running_cost(m.control("g", element=P1, on="front", metric=norm) * m.ds("front"))

    problem = fb.Problem(wall, box(), dt=0.5, steps=4)
    control = problem.controls["g"]
    assert control.shape == (4, 5)
    assert control.points == approx(np.column_stack([np.ones(5), np.linspace(0, 1, 5)]))

    ramp = np.tile(control.points[:, 1], 4)
    assert ramp @ problem.gram(ramp) == approx(2 * (1 / 3 + 2))
    rise = np.repeat(control.times, 5)
    assert rise @ problem.gram(rise) == approx(0.5 * (control.times**2).sum() + 3 * 1.5)
    assert problem.riesz(problem.gram(ramp * rise)) == approx(ramp * rise, abs=1e-12)


def constrained(m):
    u, v = m.field("u", P1)
    c = m.control("c", shape=(2,), rate=3.0)
    m.move(as_vector([u * m.x[0], 0]))
    m.solve((m.ddt(u) * v + dot(grad(u), grad(v)) - 9 * (c[0] + c[1] * m.x[1]) * v) * m.dx, u)
    m.final_cost(u**2 * m.dx)
    m.constrain("volume", 1 * m.dx, lower=1.1, upper=1.1)
    m.constrain("energy", dot(c, c), upper=1, when="integrated")
    m.constrain("heat", u * m.dx, upper=1, when="always")
    m.constrain("peak", u**2, upper=1, when="always", on="top")


def test_constraints_have_exact_first_and_second_derivatives():
    problem = fb.Problem(constrained, box(warp=bent), dt=0.05, steps=3)
    c, direction = point_and_directions(problem)
    run = problem.evaluate(c)
    sizes = {name: len(values) for name, values in run.constraints.items()}
    assert sizes == {"volume": 1, "energy": 1, "heat": 3, "peak": 3 * 5, "c rate": 2 * 2}
    assert run.constraints["energy"] == approx(0.05 * c @ c)

    def weights(run):
        return {name: 1e-2 * values for name, values in run.constraints.items()}

    def merit(x):
        run = problem.evaluate(x)
        return run.cost + sum(1e-2 / 2 * values @ values for values in run.constraints.values())

    def slope(x):
        run = problem.evaluate(x)
        return run.derivative(weights(run))

    assert slope(c) @ direction == approx(central_difference(merit, c, direction), rel=1e-6)
    curvatures = {name: np.full(size, 1e-2) for name, size in sizes.items()}
    action = run.hessian(direction, weights(run), curvatures)
    assert action == approx(central_difference(slope, c, direction), rel=1e-6)
