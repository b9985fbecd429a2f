"""Flow about an axis, walls that move, take-up, and vessels that do not balance."""

import math

import numpy as np
import pytest
from axisymmetric_cases import MESHES, block, receding_wall, thermocapillary_drop
from dolfinx.mesh import create_unit_square
from mpi4py import MPI

import fbcontrol as fb
from fbcontrol.physics import Fluid, Inflow, Opening, Surface, TakeUp, Wall, free_surface_flow
from meshes import near


def test_a_receding_wall_leaves_the_surface_flat():
    assert max(row.error for row in receding_wall(True, 20)) < 0.03


def test_a_drop_swims_towards_the_warm():
    assert thermocapillary_drop(0.4)[0].error < 0.01


def meniscus(m):
    """Water in a tube of radius 0.5 mm, as a spherical cap of 70°, at the pressure for that."""
    angle = math.radians(70)
    boundaries = [
        Surface("top", 0.072),
        Wall("right", slip=1e-5, contact_angle=angle),
        Opening("bottom", -2 * 0.072 * math.cos(angle) / 5e-4),
    ]
    free_surface_flow(m, Fluid(1000, 1e-3), boundaries, axisymmetric=True)
    m.observe("volume", m.x[0] * m.dx)


def test_a_meniscus_rests_once_its_cells_are_curved():
    sides = {"axis": near(0, 0), "right": near(0, 1), "bottom": near(1, 0), "top": near(1, 1)}
    tube = fb.Domain(create_unit_square(MPI.COMM_WORLD, 6, 4), boundaries=sides)
    r, radius = tube.points[:, 0], 1 / math.cos(math.radians(70))
    tube.points[:, 1] *= 1 + radius - np.sqrt(radius**2 - r**2)
    tube.points[:] *= 5e-4
    with pytest.warns(UserWarning, match=r"fb\.curved"):
        fb.Problem(meniscus, tube, dt=5e-5, steps=1)
    run = fb.Problem(meniscus, fb.curved(tube), dt=5e-5, steps=100, scheme="bdf2").simulate()
    assert run.observables["volume"] == pytest.approx(run.observables["volume"][0], rel=1e-3)


def drawn(m):
    """A piston pushes a fibre out, which a roll takes up."""
    c = m.control("c", shape=(2,), initial=[0.3, 0.8])
    boundaries = [Surface("right", 0.2), Wall("bottom", velocity=(0, c[0])), TakeUp("top", c[1])]
    u = free_surface_flow(m, Fluid(1, 1), boundaries, axisymmetric=True).velocity
    m.final_cost((u**2 + m.x[1]) * m.x[0] * m.dx(degree=5))
    m.observe(
        "speed", 2 * m.integral(u[1] * m.x[0] * m.ds("top")) / m.integral(2 * m.x[0] * m.ds("top"))
    )


@pytest.mark.mpi
def test_a_piston_and_a_roll_keep_their_speeds_and_are_differentiated():
    problem = fb.Problem(drawn, block(1, 2, 2, 4), dt=0.02, steps=5, scheme="bdf2")
    run = problem.simulate()
    assert run.observables["speed"] == pytest.approx(0.8)
    assert run.final.boundary_points("bottom")[:, 1] == pytest.approx(0.03)
    assert run.final.boundary_points("top")[:, 1] == pytest.approx(2)
    outcome = fb.check(problem)
    assert outcome.passed, outcome


def test_inflows_that_do_not_balance_are_reported():
    def channel(m):
        across = m.x[0] * (1 - m.x[0])
        ends = [Inflow("bottom", (0, across)), Inflow("top", (0, m.parameter("out", 1.0) * across))]
        free_surface_flow(m, Fluid(1, 1), [*ends, Wall(("left", "right"))], inertia=False)

    problem = fb.Problem(channel, block(1, 1, 2, 2), until=1, dt=0.5)
    assert problem.simulate().warnings == []
    problem.parameters["out"] = 0.95
    with pytest.warns(UserWarning, match="From t = 0.5: what enters the closed vessel"):
        problem.simulate()


def test_the_axis_is_no_wall():
    def describe(m):
        boundaries = [Surface("surface"), Wall("equator"), Wall("axis")]
        free_surface_flow(m, Fluid(1, 1), boundaries, axisymmetric=True)

    with pytest.raises(fb.InputError, match="'axis' is the axis"):
        fb.Problem(describe, fb.read_mesh(MESHES / "half_drop.geo", 0.5), dt=1, steps=1)


def test_an_inflow_is_delivered_from_the_start_or_says_why_not():
    def filling(m):
        r = m.x[0]
        inflow = Inflow("bottom", (0, 1 - m.parameter("bend", 1.0) * r**2))
        free_surface_flow(
            m, Fluid(1, 1), [inflow, Wall("right"), Surface("top")], axisymmetric=True
        )
        m.observe("volume", r * m.dx)

    problem = fb.Problem(filling, block(1, 1, 4, 4), dt=0.005, steps=4, scheme="bdf2")
    volume = problem.simulate().observables["volume"]
    assert volume[-1] - volume[0] == pytest.approx(0.02 / 4, rel=0.01)
    problem.parameters["bend"] = 0
    with pytest.warns(UserWarning, match="'bottom' is over 1% off"):
        problem.simulate()
