"""Any number of remeshes: past meshes are plain data, and come alive again when needed."""

import gc
import weakref

import cases
import pytest
from cases import P1, central_difference, point_and_directions
from mpi4py import MPI
from pytest import approx
from ufl import dot, grad

import fbcontrol as fb
from fbcontrol.sweep import segments
from meshes import box

pytestmark = pytest.mark.mpi


def warming(m):
    u, v = m.field("u", P1, initial=m.x[0])
    m.move(0.1 * u * m.x)
    heat = (m.ddt(u) + u**2) * v + dot(grad(u), grad(v)) - m.control("c", element=P1, time=2) * v
    m.solve(heat * m.dx, u)
    m.running_cost(u**2 * m.dx)


def remeshed(describe, steps, **options):
    options = {"remesh": fb.Remeshing(every=1), "dt": 0.2 / steps} | options
    return fb.Problem(describe, box(), steps=steps, **options)


@pytest.mark.parametrize(
    ("describe", "options"),
    [
        (cases.flow, {}),
        (cases.given, {"memory": 0.08}),
        (cases.implicit, {"scheme": "bdf2"}),
        (warming, {"memory": 0.035}),  # With checkpoints, and with the meshes in a file.
    ],
)
@pytest.mark.long_on_ranks
def test_derivatives_are_those_with_all_meshes_alive(describe, options, monkeypatch):
    problem = remeshed(describe, 5, **(options | {"memory": None}))
    c, direction = point_and_directions(problem)
    expected = problem.derivative(c), problem.hessian(c, direction)

    monkeypatch.setattr(segments, "MOST_ALIVE", 2)
    run = remeshed(describe, 5, **options).evaluate(c)
    assert run.derivative() == approx(expected[0], rel=1e-10)
    assert run.hessian(direction) == approx(expected[1], rel=1e-8)


def test_only_a_few_meshes_are_alive_and_the_others_keep_to_the_budget():
    meshes, most = weakref.WeakSet(), 0

    def describe(m):
        nonlocal most
        meshes.add(m.domain)
        most = max(most, len(meshes))
        warming(m)

    problem = remeshed(describe, 12, memory=0.5)
    c, direction = point_and_directions(problem)
    run = problem.evaluate(c)
    slope = run.derivative() @ direction

    assert run.remeshes == 11 and most <= 5
    assert problem._memory.shelved <= 0.5e6 / 8
    assert MPI.COMM_WORLD.rank > 0 or run.plan.shelf._file.seek(0, 2) > 0.5e6 / 8
    difference = central_difference(lambda x: problem.evaluate(x, run.plan).cost, c, direction)
    assert slope == approx(difference, rel=1e-6)


def test_a_plan_that_nobody_holds_gives_its_memory_back():
    problem = remeshed(warming, 3)
    problem.evaluate(1)
    first = problem._memory.shelved
    for _ in range(3):
        problem.evaluate(1)
    gc.collect()
    assert problem._memory.shelved == first > 0


def test_an_earlier_plan_still_serves():
    problem = remeshed(warming, 3)
    earlier = problem.evaluate(1)
    expected = earlier.derivative()
    problem.simulate(3)
    problem.evaluate(2).derivative()
    assert earlier.derivative() == approx(expected, rel=1e-11)


def test_a_folder_that_cannot_take_meshes_is_reported(tmp_path):
    with pytest.raises(fb.RunError, match="Cannot write past meshes"):
        remeshed(warming, 3, memory=0.06, disk=tmp_path / "missing").cost(1)
