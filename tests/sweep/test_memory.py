"""Whatever the memory budget, the derivatives are the same."""

import cases
import numpy as np
import pytest
import stefan_reference
from cases import point_and_directions
from mpi4py import MPI
from pytest import approx

import fbcontrol as fb
from fbcontrol.model.timeline import Tick
from fbcontrol.solvers import communicators
from meshes import box

pytestmark = pytest.mark.mpi


def counting_steps(problem):
    """Count the executions of time steps, repeated ones too."""
    clock, calls = problem._first.stages(Tick(1, "march", 0, 1, 1, 0), False)[-1], []
    forward = clock.forward
    clock.forward = lambda frame: (calls.append(frame.step), forward(frame))
    return calls


@pytest.mark.parametrize(("megabytes", "repeats"), [(2.5, False), (0.06, True)])
@pytest.mark.long_on_ranks
def test_stefan_within_a_budget(megabytes, repeats):
    full, tight = stefan_reference.problem(8), stefan_reference.problem(8, memory=megabytes)
    (direction,) = point_and_directions(full)[1:]
    steps = counting_steps(tight)
    for c in (10.0, 4.0):
        c = full.pack(c)
        steps.clear()
        assert tight.derivative(c) == approx(full.derivative(c), rel=1e-10, abs=1e-18)
        assert (len(steps) > len(set(steps))) == repeats
        assert tight.hessian(c, direction) == approx(
            full.hessian(c, direction), rel=1e-9, abs=1e-16
        )


@pytest.mark.parametrize("on_disk", [False, True])
def test_checkpoints_with_remeshing_and_the_second_order_scheme(on_disk, tmp_path):
    options = {"dt": 0.05, "steps": 12, "scheme": "bdf2", "remesh": fb.Remeshing(every=5)}
    full = fb.Problem(cases.implicit, box(), **options)
    tight = fb.Problem(
        cases.implicit, box(), memory=0.045, disk=tmp_path if on_disk else None, **options
    )
    c, direction = point_and_directions(full)
    expected, run = full.evaluate(c), tight.evaluate(c)

    assert run.remeshes == 2
    assert run.derivative() == approx(expected.derivative(), rel=1e-10, abs=0)
    assert run.hessian(direction) == approx(expected.hessian(direction), rel=1e-8, abs=0)
    assert tight._recorder._trajectory.tape is None
    assert not list(tmp_path.rglob("*.npz"))


def test_an_older_evaluation_runs_again():
    problem = stefan_reference.problem(8)
    older = problem.evaluate(10)
    expected = older.derivative()
    problem.evaluate(3).derivative()
    assert older.derivative() == approx(expected, rel=1e-11)


def test_an_interrupted_sweep_leaves_nothing_behind():
    def interrupt(sweep, done, total):
        if sweep == "tangent":
            raise KeyboardInterrupt

    problem = stefan_reference.problem(8, memory=0.06)
    problem.progress = interrupt
    run = problem.evaluate(10)
    expected = run.derivative()
    with pytest.raises(KeyboardInterrupt):
        run.hessian(np.ones_like(expected))
    assert run.derivative() == approx(expected, rel=1e-11)


def test_a_mesh_that_plainly_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr("fbcontrol.machine.memory", lambda comm: 10**5)
    with pytest.raises(fb.InputError, match="coarser mesh"):
        stefan_reference.problem(16)


def test_a_budget_below_one_step_is_refused():
    with pytest.raises(fb.InputError, match="at least"):
        stefan_reference.problem(8, memory=0.001).cost()


def test_a_folder_that_cannot_take_checkpoints_is_reported(tmp_path):
    with pytest.raises(fb.RunError, match="Cannot write checkpoints"):
        stefan_reference.problem(8, memory=0.06, disk=tmp_path / "missing").cost()


def test_a_run_goes_on_when_communicators_are_scarce():
    def remeshed():
        return stefan_reference.problem(8, steps=8, remesh=fb.Remeshing(every=1))

    expected = remeshed().derivative(10)["c"]
    comm = MPI.COMM_WORLD
    taken = [comm.Dup() for _ in range(communicators.available(comm, 5000) - 300)]
    try:
        assert remeshed().derivative(10)["c"] == approx(expected, rel=1e-10)
        taken += [comm.Dup() for _ in range(communicators.available(comm, 5000) - 100)]
        with pytest.raises(fb.RunError, match="no communicators left"):
            remeshed()
    finally:
        for copy in taken:
            copy.Free()


def test_problems_that_are_gone_give_their_communicators_back():
    def left():
        fb.Problem(cases.nonlinear, box(), dt=0.05, steps=3).derivative(0.7)
        return max(communicators.available(MPI.COMM_WORLD, 5000) for _ in range(3))

    assert left() <= left() <= left()
