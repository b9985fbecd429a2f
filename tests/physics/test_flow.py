"""Free-surface flow: coarse validation cases, exact states, derivatives and bad input."""

import math

import flow_cases
import numpy as np
import pytest
from cases import central_difference, point_and_directions
from mpi4py import MPI
from pytest import approx
from ufl import as_vector, dot

import fbcontrol as fb
from fbcontrol.physics import Fluid, Inflow, Opening, Surface, Wall, free_surface_flow
from fbcontrol.physics.pieces import pieces_of
from fbcontrol.physics.rigid import free_motions
from meshes import bent, box, near, turned

WATER = Fluid(1, 1)
SIDES = ("back", "front")


def final(describe, domain, dt=0.1, steps=1):
    """The last value of each observable."""
    run = fb.Problem(describe, domain, dt=dt, steps=steps).simulate()
    return {name: values[-1] for name, values in run.observables.items()}


COARSE = {
    "viscous-sloshing": lambda: flow_cases.viscous_sloshing(5, 120),
    "hopper": lambda: flow_cases.hopper(0.25, 20),
    "rising-bubble": lambda: flow_cases.rising_bubble(0.04, 200),
    "sessile-drop-60": lambda: flow_cases.sessile_drop(60, 0.3, 40),
    "sessile-drop-120": lambda: flow_cases.sessile_drop(120, 0.3, 40),
}


@pytest.mark.parametrize("name", flow_cases.CASES)
@pytest.mark.long
def test_validation_case_is_within_its_tolerances_on_a_coarse_mesh(name):
    comparisons = COARSE[name]()
    assert comparisons and [c for c in comparisons if not c.passed] == []


def test_hoppers_formula_gives_the_published_parameter():
    assert flow_cases.hopper_parameter(0.5, 1) == approx(0.17025417, abs=1e-8)


def test_surface_tension_keeps_second_order_in_time():
    necks = [flow_cases.hopper(0.25, steps)[0].value for steps in (10, 20, 40)]
    coarse, fine = np.diff(necks)
    assert math.log2(coarse / fine) > 1.8


def test_surface_tension_is_stable_far_beyond_the_capillary_step():
    """The fastest mode relaxes in about h μ / σ = 0.15, and the step is 0.375."""
    assert flow_cases.sessile_drop(60, 0.08, 40)[0].error < 1e-3


@pytest.mark.mpi
def test_two_fluids_rest_under_gravity_between_curved_slip_walls():
    def describe(m):
        fluids = [Fluid(3, 1, on="west"), Fluid(1, 1, on="east")]
        walls = Wall((*SIDES, "top", "bottom"), slip=math.inf)
        flow = free_surface_flow(m, fluids, [walls, Surface("middle")], gravity=(-2, 0))
        exact = (0.5 - m.x[0]) * (2 + 4 * m.indicator("west"))
        level = m.integral(exact * m.dx) / m.integral(1 * m.dx)
        error = dot(flow.velocity, flow.velocity) + (flow.pressure - exact + level) ** 2
        m.observe("error", error * m.dx(degree=4))

    def flat_in_the_middle(points):
        return points + (bent(points) - points) * (points[:, :1] - 0.5)

    assert final(describe, box(degree=2, warp=flat_in_the_middle))["error"] < 1e-22


def test_a_channel_with_navier_slip_carries_the_exact_profile():
    def describe(m):
        y = m.x[1]
        exact = as_vector([y * (1 - y) + 0.25, 0])
        boundaries = [Inflow(SIDES, exact), Wall(("top", "bottom"), slip=0.25)]
        flow = free_surface_flow(m, Fluid(1, 3), boundaries, force=(2, 0), inertia=False)
        misfit = flow.velocity - exact
        m.observe("error", (dot(misfit, misfit) + (flow.pressure - 2 + 4 * m.x[0]) ** 2) * m.dx)

    assert final(describe, box())["error"] < 1e-22


def test_wetting_lifts_a_liquid_through_an_opening_to_jurins_height():
    def describe(m):
        wall = Wall(SIDES, slip=0.5, contact_angle=math.radians(80))
        boundaries = [Surface("top", tension=2, pressure=1), wall, Opening("bottom", pressure=5)]
        free_surface_flow(m, Fluid(1, 1), boundaries, gravity=(0, -4))
        m.observe("mean height", 1 * m.dx)

    height = final(describe, box(degree=2), steps=100)["mean height"]
    assert height == approx(1 + 2 * 2 * math.cos(math.radians(80)) / 4, rel=1e-3)


@pytest.mark.long
def test_a_drop_in_3d_settles_to_its_spherical_cap():
    """A quarter of the drop, between two mirror planes."""
    parts = {"floor": near(2, 0), "surface": lambda x: np.isclose(x.max(axis=0), 1)}
    parts |= {"mirror x": near(0, 0), "mirror y": near(1, 0)}
    drop = fb.Domain(box("tetrahedron", 2, degree=2).mesh, boundaries=parts)
    a, b = (np.roll(drop.points**2, shift, axis=1) for shift in (1, 2))
    drop.points[:] *= 0.2 + 0.8 * np.sqrt(1 - a / 2 - b / 2 + a * b / 3)
    cosine = 0.3

    def describe(m):
        floor = Wall("floor", slip=math.inf, contact_angle=math.acos(cosine))
        mirrors = Wall(("mirror x", "mirror y"), slip=math.inf)
        flow = free_surface_flow(m, WATER, [Surface("surface", 1), floor, mirrors], inertia=False)
        m.observe("pressure", flow.pressure * m.dx(degree=4))

    run = fb.Problem(describe, drop, dt=0.25, steps=40, scheme="bdf2").simulate()
    radius = (12 * drop.volume() / math.pi / (1 - cosine) ** 2 / (2 + cosine)) ** (1 / 3)
    assert run.final.boundary_points()[:, 2].max() == approx(radius * (1 - cosine), rel=0.01)
    assert run.observables["pressure"][-1] / run.volume == approx(2 / radius, rel=0.01)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("walls", "count"), [((), 6), ("bottom", 3), (("bottom", "top"), 3), (("bottom", "back"), 1)]
)
def test_frictionless_walls_leave_rigid_motions_free(walls, count):
    def describe(m):
        assert len(free_motions(*pieces_of(m, None), walls)) == count
        m.move(m.x)

    fb.Problem(describe, box("tetrahedron", 2, warp=turned), dt=0.1, steps=1)


def filling(m):
    """The inflow, the frame's acceleration, the tension and the contact angle are controls."""
    inflow, push, tension, angle = m.control("c", shape=(4,))
    boundaries = [
        Surface("top", tension),
        Wall(SIDES, slip=0.5, contact_angle=1 + angle),
        Inflow("bottom", as_vector([0, inflow * m.x[0] * (1 - m.x[0])])),
    ]
    u = free_surface_flow(m, WATER, boundaries, gravity=(0, -1), acceleration=(push, 0)).velocity
    m.final_cost((dot(u, u) + m.x[0] * m.x[1]) * m.ds("top", degree=4))


@pytest.mark.mpi
def test_derivative_matches_differences_and_the_inflow_adds_its_volume():
    problem, fresh = (
        fb.Problem(filling, box(comm=comm), dt=0.1, steps=4, scheme="bdf2")
        for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
    )
    c, direction = point_and_directions(problem)
    slope = problem.derivative(c) @ direction
    assert slope == approx(central_difference(fresh.cost, c, direction), rel=1e-6, abs=0)
    assert problem.simulate(0.6).volume == approx(1 + 0.1 * 0.4, rel=1e-4)


TANK = [Surface("top"), Wall((*SIDES, "bottom"))]
BAD = {
    "viscosity must be positive": lambda m: Fluid(1, 0),
    "density must be finite": lambda m: Fluid(math.nan, 1),
    "tension must be finite": lambda m: Surface("top", -1),
    "slip length is a number": lambda m: Wall("back", slip=-1),
    "in radians": lambda m: Wall("back", slip=1, contact_angle=60),
    "pins the contact line": lambda m: Wall("back", contact_angle=1),
    "list of Surface": lambda m: free_surface_flow(m, WATER, ["top"]),
    "exactly one fluid": lambda m: free_surface_flow(m, Fluid(1, 1, on="west"), TANK),
    "Check 'top'": lambda m: free_surface_flow(m, WATER, TANK[1:]),
    "Check 'back'": lambda m: free_surface_flow(m, WATER, [*TANK, Opening("back")]),
    "Check 'middle'": lambda m: free_surface_flow(
        m, [Fluid(1, 1, on="west"), Fluid(1, 1, on="east")], TANK
    ),
    "inside the mesh": lambda m: free_surface_flow(m, WATER, [*TANK, Surface("middle")]),
    "gravity must be a vector": lambda m: free_surface_flow(m, WATER, TANK, gravity=9.81),
    "no initial velocity": lambda m: free_surface_flow(m, WATER, TANK, inertia=False, initial=m.x),
    "which has a tension": lambda m: free_surface_flow(
        m, WATER, [Surface("top"), Wall((*SIDES, "bottom"), slip=1, contact_angle=1)]
    ),
}


@pytest.mark.mpi
@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named(message):
    with pytest.raises(fb.InputError, match=message):
        fb.Problem(BAD[message], box(), dt=0.1, steps=1)
