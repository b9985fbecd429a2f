"""Melts that flow, and what they carry."""

import pytest
import ufl
from cases import P1
from convection_cases import casting, shrinkage, side_melting
from ufl import as_vector

import fbcontrol as fb
from fbcontrol.physics import Carried, Fluid, Material, Phase, stefan
from fbcontrol.physics.coordinates import Coordinates
from meshes import box

pytestmark = pytest.mark.filterwarnings("ignore:The time step")


@pytest.mark.long
def test_melting_from_the_side_on_a_coarse_mesh():
    area, *_ = side_melting(5, 8, 20)
    assert area.error < 0.02


def test_the_melt_feeds_the_shrinkage():
    assert [row for row in shrinkage(4, 60) if not row.passed] == []


@pytest.mark.mpi
def test_the_derivative_agrees_with_differences_through_a_remesh_and_checkpoints():
    options = {"scheme": "bdf2", "remesh": fb.Remeshing(every=3)}
    problem = fb.Problem(casting, box(), dt=0.02, steps=4, **options)
    problem.memory = 4e-6 * problem._first.sizes.step
    outcome = fb.check(problem)
    assert outcome.passed, outcome


def test_the_solid_leaves_its_solute_behind_and_a_closed_vessel_must_balance():
    problem = fb.Problem(
        lambda m: casting(m, closed=True), box(n=8), dt=0.004, steps=25, scheme="bdf2"
    )
    problem.parameters.update(density=1, partition=0, sinking=0)
    run = problem.simulate({"c": [1, 0, 0]})
    assert run.observables["melt"][-1] < 0.4 and run.warnings == []
    assert run.observables["solute"][-1] == pytest.approx(0.5, rel=0.01)

    problem.parameters["density"] = 0.9
    with pytest.warns(UserWarning, match="does not balance.*Opening"):
        problem.simulate({"c": [1, 0, 0]})


@pytest.mark.parametrize(
    ("material", "options", "words"),
    [
        (Material(solid=Phase()), {"melt": Fluid(1, 1)}, "must be meshed"),
        (Material(liquid=Phase()), {"gravity": (0, -1)}, "Give melt="),
        (Material(liquid=Phase()), {"melt": 1e-3}, "A melt is a Fluid"),
        (
            Material(liquid=Phase()),
            {"melt": Fluid(1, 1), "gravity": (1, 0), "axisymmetric": True},
            "along it",
        ),
    ],
)
def test_what_cannot_be_meant_is_refused(material, options, words):
    def describe(m):
        T, _ = m.field("T", P1, initial=1 - m.x[0])
        stefan(m, T, material, sliding=("back", "top", "bottom"), **options)

    with pytest.raises(fb.InputError, match=words):
        fb.Problem(describe, box(), dt=0.1, steps=1)


def test_upwinding_keeps_an_unresolved_layer_from_ringing():
    def describe(m):
        C, _ = m.field("C", P1)
        carried = Carried(C, 1e-4, values={"back": 0, "front": 1})
        u, _ = m.field("u", ("Lagrange", 1, (1,)), initial=as_vector([1.0]))
        m.assign(u, ufl.as_vector([1.0]))
        m.solve(carried.residual(Coordinates(m, False), u, None), C, carried.conditions(m))

    values = (
        fb.Problem(describe, box("interval", 10), dt=10, steps=3)
        .simulate()
        .state.fields["C"]
        .x.array
    )
    assert values.min() > -0.02 and values.sum() < 1.05
