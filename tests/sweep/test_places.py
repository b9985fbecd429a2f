"""Sensors, point sources, gauges and data in space: their values and their derivatives."""

from functools import partial

import numpy as np
import pytest
import ufl
from cases import CASES, P1, fitted, point_and_directions, sensed
from dolfinx import fem
from mpi4py import MPI
from pytest import approx
from ranks import warns
from ufl import dot, grad

import fbcontrol as fb
from meshes import bent, box, taylor_hood

pytestmark = pytest.mark.mpi

P2 = ("Lagrange", 2)


def observed(describe, domain=None, steps=3, **options):
    return fb.Problem(describe, domain or box(), dt=0.1, steps=steps, **options).simulate()


@pytest.mark.parametrize("cell", ["interval", "triangle", "tetrahedron", "hexahedron"])
def test_a_sensor_reads_a_quadratic_field_exactly_on_a_moving_mesh(cell):
    domain = box(cell, 2)
    places = np.array([[0.31, 0.77, 0.45], [0.5, 0.5, 0.5], [0, 0, 0]])[:, : domain.dim]

    def describe(m):
        T, _ = m.field("T", P2, initial=dot(m.x, m.x) + 3 * m.x[0])
        m.move(m.x * (1 + (cell != "hexahedron") * m.x[0]))
        m.assign(T, dot(m.x, m.x) + 3 * m.x[0])
        for k, place in enumerate(places):
            m.observe(f"T{k}", m.at(T, place))
        m.observe("slope", m.at(grad(T), places[0] * (1 + m.t))[0])
        m.observe("front", m.gauge("front", places[0] * 0, np.eye(domain.dim)[0]))
        m.observe(
            "middle",
            m.gauge("middle", places[0] + 2 * np.eye(domain.dim)[0], np.eye(domain.dim)[0]),
        )

    run = observed(describe, domain)
    assert list(run.observables) == ["T0", "T1", "T2", "slope", "front", "middle"]
    for k, place in enumerate(places):
        assert run.observables[f"T{k}"] == approx(place @ place + 3 * place[0], abs=1e-13)
    assert run.observables["slope"] == approx(3 + 2 * 0.31 * (1 + run.times), rel=1e-12)
    ends = [run.final.boundary_points(name)[:, 0].max() for name in ("front", "middle")]
    assert run.observables["front"][[0, -1]] == approx([1, ends[0]], rel=1e-12)
    assert run.observables["middle"][[0, -1]] == approx([0.5 - 2.31, ends[1] - 2.31], rel=1e-12)


def test_curved_cells_mixed_elements_and_subdomains():
    def describe(m):
        up, _ = m.field("up", taylor_hood(m), initial=ufl.as_vector([m.x[1], 2 * m.x[0], 7]))
        k, _ = m.field("k", ("DG", 0), initial=1 + m.indicator("east"))
        edge = m.gauge("middle", (0, 0.4), (1, 0))
        m.observe("u", dot(m.at(up, (0.3, 0.8)), ufl.as_vector([1, 10, 100])))
        m.observe("curl", m.at(up[1].dx(0) - up[0].dx(1), (0.3, 0.8)))
        m.observe("jump", m.at(k, (edge, 0.4), on="east") - m.at(k, (edge, 0.4), on="west"))
        m.observe("edge", edge)
        m.observe("beyond", m.at(k, (0.2, 0.4), on="east", outside=-5))

    values = {n: v[0] for n, v in observed(describe, box(degree=2, warp=bent)).observables.items()}
    y = 0.4 - 0.06 * np.sin(2.5 * 0.5 + 0.4)
    assert values.pop("edge") == approx(0.5 + 0.06 * np.sin(2.5 * y + 0.4), abs=2e-4)
    assert values == approx({"u": 706.8, "curl": 1, "jump": 1, "beyond": -5}, rel=1e-11)


def test_a_point_source_gives_greens_function_and_its_whole_heat():
    def describe(m):
        T, v = m.field("T", P2)
        source = 3 * m.at(v, 0.3) + m.at(v, 7.0, outside=0)
        m.solve(dot(grad(T), grad(v)) * m.dx - source, T, [m.dirichlet(T, 0, ("back", "front"))])
        m.observe("sensor", m.at(T, 0.75))

    assert observed(describe, box("interval")).observables["sensor"][-1] == approx(3 * 0.3 * 0.25)

    def laser(m):
        T, v = m.field("T", P2)
        m.solve(m.ddt(T) * v * m.dx - m.at(2 * v, (0.25 + m.t, 0.5)), T)
        m.observe("heat", T * m.dx)
        m.observe("moment", T * m.x[0] * m.dx)

    run = observed(laser, box(degree=2, warp=bent))
    assert run.observables["heat"] == approx(2 * run.times)
    assert run.observables["moment"][-1] == approx(0.2 * (0.35 + 0.45 + 0.55))


def test_a_place_that_the_mesh_leaves_ends_the_run_or_gives_the_chosen_value():
    def describe(m, **outside):
        m.move(-m.x)
        m.observe("x", m.at(m.indicator("east") * m.x[0], (0.85, 0.1), **outside))

    assert observed(partial(describe, outside=9)).observables["x"] == approx([0.85, 0.85, 9, 9])
    with pytest.raises(fb.RunError, match=r"\(0.85, 0.1\) .* outside the mesh in step 2.*outside="):
        observed(describe)
    with pytest.raises(fb.RunError, match="misses 'front' in step 0"):
        observed(lambda m: m.observe("s", m.gauge("front", (0, 2), (1, 0))))


def test_data_stay_in_space_while_the_mesh_moves():
    x, y, t = np.linspace(0, 2, 5), np.linspace(2, 0, 4), np.array([0, 0.25, 1])
    values = x[:, None] ** 3 * y + t[:, None, None]
    other = box(n=2, warp=lambda p: 2 * p)
    earlier = [fem.Function(fem.functionspace(other.mesh, P2)) for _ in range(2)]
    earlier[1].interpolate(lambda p: p[0] * p[1])

    def describe(m):
        m.move(m.x)
        m.observe("grid", m.at(m.data(values, grid=(x, y), times=t, degree=4), (0.7, 0.4)))
        m.observe("mesh", m.at(m.data(earlier, times=[0, 0.5]), (0.7, 0.4)))
        m.observe(
            "map",
            m.data([[1, 1], [3, 3]], grid=([0, 1], [0, 2]), degree=1, outside=0) * m.ds("front"),
        )

    run = observed(describe, remesh=fb.Remeshing(every=2))
    assert run.remeshes == 1
    assert run.observables["grid"] == approx(0.7**3 * 0.4 + run.times, rel=1e-12)
    assert run.observables["mesh"] == approx(0.7 * 0.4 * run.times / 0.5, abs=1e-13)
    assert run.observables["map"] == approx([3, 0, 0, 0])
    with pytest.raises(fb.RunError, match=r"where m\.data has no values"):
        observed(lambda m: m.observe("d", m.data(values[0], grid=(x - 1.5, y)) * m.dx))
    with warns("degree=1"):
        fb.Problem(lambda m: m.data((x > 1)[:, None] + 0 * y, grid=(x, y)), box(), dt=1, steps=1)


@pytest.mark.parametrize("name", ["sensed", "sensed on curved cells", "tabulated", "fitted"])
def test_taylor_rates_are_two_and_three(name):
    problem = CASES[name](MPI.COMM_WORLD)
    found = fb.check(problem, point_and_directions(problem)[0], hessian=True)
    assert found.passed
    assert found.taylor_rates[-1] == approx(2, abs=0.1)
    assert found.hessian_rates[-1] == approx(3, abs=0.15)


@pytest.mark.parametrize("describe", [sensed, fitted])
@pytest.mark.long_on_ranks
def test_through_remeshing_and_checkpoints(describe):
    options = {"dt": 0.03, "steps": 5, "scheme": "bdf2", "remesh": fb.Remeshing(every=3)}
    problem = fb.Problem(describe, box(), **options)
    c, direction = point_and_directions(problem)
    assert fb.check(problem, c, hessian=True).passed
    whole = problem.hessian(c, direction)
    problem.memory = 3 * problem._first.sizes.step / 1e6
    assert problem.hessian(c, direction) == approx(whole, rel=1e-9)


def test_sensors_of_the_same_steps_share_their_stages():
    def stages(count):
        def describe(m):
            T, _ = m.field("T", P1, initial=m.control("c", time="constant") * m.x[0])
            for k, x in enumerate(np.linspace(0, 1, count)):
                m.running_cost(m.at(T, (x, 0.3)) ** 2)
                m.fit(f"fit {k}", m.at(T, (x, 0.4)) - 273.15, [0.1], [0], 1)
                m.constrain(f"limit {k}", m.at(T, (x, 0.5)), upper=1, when="always")

        return len(fb.Problem(describe, box(), dt=0.1, steps=1)._first.description.schedule)

    assert stages(30) == stages(2)
