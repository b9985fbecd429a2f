"""The ready-made physics, where phases vanish and fluids come in pieces."""

import jet
import merging
import numpy as np
import pytest
import topology_cases
import ufl
from pytest import approx
from stefan_cases import slab
from topology_cases import discs

import fbcontrol as fb
from fbcontrol.physics import Fluid, Material, Phase, Surface, free_surface_flow, stefan


@pytest.mark.mpi
def test_the_heat_of_a_phase_that_vanishes_is_kept_with_its_derivative():
    def describe(m):  # A solid of thickness 0.2 at its melting point, behind a liquid layer.
        T, _ = m.field("T", ("Lagrange", 2))
        heater = {"far": m.control("q", time="constant", initial=1)}
        material = Material(solid=Phase(), liquid=Phase())
        stefan(m, T, material, fixed=("wall", "far"), fluxes=heater)
        m.final_cost(T * m.dx)

    rule = fb.Remeshing(stretch=100, vanish=0.02)
    run = fb.Problem(
        describe, slab(6, 0.2, 2), dt=0.005, steps=100, scheme="bdf2", remesh=rule
    ).evaluate()
    (event,) = run.events
    assert event.lost["volume"] == approx(0.02, rel=0.1) and abs(event.lost["heat"]) < 1e-12
    assert run.cost == approx(0.5 - 0.2, rel=0.01) and run.derivative() == approx(0.5, rel=0.02)


@pytest.mark.mpi
def test_each_drop_in_stokes_flow_has_its_own_rigid_motions():
    def describe(m):
        flow = free_surface_flow(m, Fluid(1, 1), [Surface("front", tension=1)], inertia=False)
        for k, piece in enumerate(m.pieces()):
            area = m.integral(piece * m.dx)
            m.observe(f"pressure {k}", m.integral(piece * flow.pressure * m.dx) / area)
        m.observe("flow", flow.velocity**2 * m.dx)

    drops = discs([(-1, 0, 0.5), (1, 0, 0.25)], 0.3)
    seen = fb.Problem(describe, drops, dt=1e-3, steps=1).simulate().observables
    assert [seen["pressure 0"][-1], seen["pressure 1"][-1]] == approx([2, 4], rel=1e-3)
    assert seen["flow"].max() < 1e-6


@pytest.mark.long
def test_a_melt_goes_on_flowing_when_its_solid_is_gone():
    def describe(m):
        T, _ = m.field("T", ("Lagrange", 2), initial=ufl.max_value(ufl.sqrt(m.x**2) - 0.15, 0))
        stefan(
            m,
            T,
            Material(solid=Phase(), liquid=Phase()),
            solid="inside",
            fixed="wall",
            temperatures={"wall": m.control("c", time="constant", initial=1) * (1 + m.x[0] / 2)},
            melt=Fluid(1, 1, expansion=100),
            gravity=(0, -1),
        )
        m.final_cost(m.fields["u"] ** 2 * m.dx + T * m.dx)

    domain, rule = discs([(0, 0, 0.15)], 0.4, 1, wall=1), fb.Remeshing(vanish=0.15)
    problem = fb.Problem(describe, domain, dt=0.01, steps=10, remesh=rule)
    assert [event.kind for event in problem.evaluate().events] == ["vanish"]
    assert fb.check(problem).passed


@pytest.mark.long
def test_drops_that_meet_on_the_axis_keep_their_volume_and_momentum():
    def describe(m):
        towards = ufl.as_vector([0, -m.control("c", time="constant", initial=1) * ufl.sign(m.x[1])])
        options = {"initial": towards, "axisymmetric": True}
        u = free_surface_flow(m, Fluid(1, 0.1), [Surface("front", tension=1)], **options).velocity
        m.observe("volume", m.x[0] * m.dx)
        m.observe("momentum", u[1] * m.x[0] * m.dx)
        m.final_cost(m.x[0] ** 3 * m.dx)

    drops = topology_cases.meshed(
        """Disk(1) = {0, -0.6, 0, 0.5}; Disk(2) = {0, 0.5, 0, 0.4};
        Rectangle(3) = {-1, -2, 0, 1, 4};
        BooleanDifference{Surface{1, 2}; Delete;}{Surface{3}; Delete;}
        axis() = Curve In BoundingBox{-1e-3, -2, -1, 1e-3, 2, 1};
        front() = Curve{:}; front() -= axis();
        Physical Curve("middle") = axis(); Physical Curve("front") = front();
        Physical Surface("liquid") = Surface{:};""",
        0.2,
        2,
    )
    problem = fb.Problem(
        describe, drops, dt=0.01, steps=15, scheme="bdf2", remesh=fb.Remeshing(merge=0.08)
    )
    run = problem.simulate()
    assert [event.kind for event in run.events] == ["merge"]
    assert run.observables["volume"] == approx(run.observables["volume"][0], rel=2e-3)
    assert run.observables["momentum"] == approx(run.observables["momentum"][0], rel=0.03)
    assert fb.check(problem).passed


def test_two_pools_on_a_coarse_mesh_become_the_exact_oval():
    assert topology_cases.merger(0.3, 20, degree=1) == approx(
        np.pi * np.array([2.5, 5.25]), rel=0.03
    )


@pytest.mark.long
def test_the_demos_pools_merge_and_its_overtone_shrinks_the_satellite():
    pools = merging.case(merging.Settings()).problem
    assert pools.simulate().events == [] and len(pools.simulate(16.0).events) == 2
    thread = jet.case(jet.Settings()).problem
    plain, forced = (thread.simulate([c, 0]).observables["satellite"][-1] for c in (0, 0.13))
    assert 0.005 < forced < 0.7 * plain
