"""The constraints' Jacobian, by tangents and by adjoints, against differences."""

import numpy as np
import pytest
import time_problems
from cases import central_difference, point_and_directions

import fbcontrol as fb
from fbcontrol.sweep import evaluation
from meshes import box

pytestmark = pytest.mark.mpi


def compare(problem, point):
    run, (direction,) = problem.evaluate(point), point_and_directions(problem)[1:]
    jacobian = run.jacobian()
    assert jacobian.keys() == run.constraints.keys()

    def values(controls):
        return np.concatenate([*problem.evaluate(controls, run.plan).constraints.values()])

    found = np.concatenate([jacobian[name] @ direction for name in run.constraints])
    assert found == pytest.approx(central_difference(values, point, direction, 1e-5), abs=2e-7)
    return run


@pytest.mark.parametrize("steps", [4, 16], ids=["by adjoints", "by tangents"])
@pytest.mark.parametrize("way", ["free", "event"])
def test_it_agrees_with_differences(way, steps):
    describe = time_problems.WAYS[way][0]
    problem = fb.Problem(describe, box(), dt=0.5 / steps, steps=2 * steps, **time_problems.SECOND)
    run = compare(problem, problem.pack())
    rows = sum(len(run.constraints[name]) for name in ("heat", "dose"))
    assert (rows > run.controls.size) == (steps == 16) or way == "event"


@pytest.mark.parametrize("steps", [5, 15], ids=["by adjoints", "by tangents"])
def test_so_it_does_with_checkpoints_and_remeshing_in_several_passes(steps, monkeypatch):
    monkeypatch.setattr(evaluation, "_MOST_AT_A_TIME", 7)
    options = {"dt": 0.3 / steps, "steps": steps, "remesh": fb.Remeshing(every=steps // 2 + 1)}
    problem = fb.Problem(time_problems.swelling, box(), **options, **time_problems.SECOND)
    whole = compare(problem, problem.pack()).jacobian()
    problem.memory = 6e-6 * problem._first.sizes.step
    run = problem.evaluate()
    assert problem._recorder.trajectory(run._run).tape is None and run.remeshes == 1
    for name, rows in run.jacobian().items():
        assert rows == pytest.approx(whole[name], abs=1e-11)
