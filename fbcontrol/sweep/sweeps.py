"""The backward sweeps: the adjoint, and the tangent of the adjoint for a Hessian action."""

from collections.abc import Mapping

import numpy as np
from mpi4py import MPI

from fbcontrol.arrays import Floats
from fbcontrol.errors import RunError
from fbcontrol.model.operations import Quantity
from fbcontrol.solvers.linear import NOT_FINITE
from fbcontrol.sweep.run import Run
from fbcontrol.sweep.stages import Arrays, accumulate
from fbcontrol.sweep.trajectory import Trajectory

type Weights = Mapping[Quantity, Floats]


class _Adjoints:
    """The adjoints of all variables, for a weighted sum of quantities."""

    def __init__(self, run: Run, weights: Weights) -> None:
        self._run, self._seeds = run, run.readings.by_step(weights)
        self.bars: Arrays = {run.setup.controls: np.zeros(len(run.controls))}

    def seed(self, step: int) -> None:
        """Enter what is read at the end of a step."""
        for output in self._run.segment(step).outputs(step, False):
            weight = self._seeds.get((output.quantity, step))
            if weight is not None and weight.any():
                bar = output.numbering.spread(output.weight * weight, ghosts=False)
                accumulate(self.bars, output.variable, bar)

    def of_controls(self) -> Floats:
        """The derivative with respect to the flat controls."""
        derivative = self.bars[self._run.setup.controls]
        self._run.segments[0].domain.comm.Allreduce(MPI.IN_PLACE, derivative)
        if not np.isfinite(derivative).all():
            raise RunError(f"The backward sweep failed: {NOT_FINITE}")
        return derivative


def adjoint(trajectory: Trajectory, weights: Weights) -> Floats:
    """The derivative of Σ weights · quantities."""
    run = trajectory.run
    for segment in run.segments:
        segment.prepare(1)
    adjoints = _Adjoints(run, weights)
    for step, frames in trajectory.backwards():
        adjoints.seed(step)
        for frame in reversed(frames):
            multipliers = frame.stage.adjoint(frame, adjoints.bars)
            if run.setup.memory.second_order:
                frame.multipliers = multipliers
        run.report("adjoint", run.steps[-1] - step)
    return adjoints.of_controls()


def hessian(
    trajectory: Trajectory, direction: Floats, weights: Weights | None, curvatures: Weights
) -> Floats:
    """The Hessian of Σ weights · quantities, plus Gᵀ diag(curvatures) G, applied to `direction`.

    `weights` is None if the frames on the tape hold the multipliers for them.
    """
    run = trajectory.run
    for segment in run.segments:
        segment.prepare(2)
    run.aim(direction)
    try:
        if trajectory.tape is None:
            trajectory.record()
        else:
            for step, frames in enumerate(trajectory.tape):
                run.differentiate(step, frames)
        changes = run.changes.totals()
        first = None if weights is None else _Adjoints(run, weights)
        second = _Adjoints(run, {q: weight * changes[q] for q, weight in curvatures.items()})
        for step, frames in trajectory.backwards():
            for adjoints in filter(None, (first, second)):
                adjoints.seed(step)
            for frame in reversed(frames):
                if first:
                    frame.multipliers = frame.stage.adjoint(frame, first.bars)
                frame.stage.curvature(frame, second.bars)
                frame.stage.adjoint(frame, second.bars)
            run.report("second adjoint", run.steps[-1] - step)
        return second.of_controls()
    finally:
        run.aim(None)
