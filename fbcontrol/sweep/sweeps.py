"""The backward sweeps: the adjoint, and the tangent of the adjoint for a Hessian action."""

from collections.abc import Mapping

import numpy as np
from mpi4py import MPI

from fbcontrol.arrays import Floats
from fbcontrol.errors import RunError
from fbcontrol.model.operations import Quantity
from fbcontrol.solvers.linear import NOT_FINITE
from fbcontrol.sweep.run import Run
from fbcontrol.sweep.segment import Packed
from fbcontrol.sweep.stages import Arrays, accumulate
from fbcontrol.sweep.trajectory import Trajectory

type Weights = Mapping[Quantity, Floats]


class _Adjoints:
    """The adjoints of all variables, for a weighted sum of quantities."""

    def __init__(self, run: Run, weights: Weights) -> None:
        self._run, self._seeds = run, run.readings.by_step(weights)
        self._state: Packed = []
        self._controls = np.zeros(len(run.controls))

    def after(self, step: int) -> Arrays:
        """The adjoints at the end of a step, with those of what is read there."""
        segment = self._run.segment(step)
        bars = {self._run.setup.controls: self._controls, **segment.unpack(self._state)}
        for output in segment.outputs(self._run.pace.ticks[step], False):
            weight = self._seeds.get((output.quantity, step))
            if weight is not None and weight.any():
                bar = output.numbering.spread(weight, ghosts=False)
                accumulate(bars, output.variable, bar)
        return bars

    def before(self, step: int, bars: Arrays) -> None:
        """Keep the adjoints at the start of a step, whatever becomes of its mesh."""
        self._state = self._run.segment(step - 1).pack(bars)

    def of_controls(self) -> Floats:
        """The derivative with respect to the flat controls."""
        self._run.first.domain.comm.Allreduce(MPI.IN_PLACE, self._controls)
        if not np.isfinite(self._controls).all():
            raise RunError(f"The backward sweep failed: {NOT_FINITE}")
        return self._controls


def adjoint(trajectory: Trajectory, weights: Weights) -> Floats:
    """The derivative of Σ weights · quantities."""
    run = trajectory.run
    adjoints = _Adjoints(run, weights)
    for step, frames in trajectory.backwards():
        bars = adjoints.after(step)
        run.step(step, 1).adjoint(frames, bars, keep=run.setup.memory.second_order)
        adjoints.before(step, bars)
        run.report("adjoint", run.pace.count + 1 - step)
    return adjoints.of_controls()


def hessian(
    trajectory: Trajectory, direction: Floats, weights: Weights | None, curvatures: Weights
) -> Floats:
    """The Hessian of Σ weights · quantities, plus Gᵀ diag(curvatures) G, applied to `direction`.

    `weights` is None if the frames on the tape hold the multipliers for them.
    """
    run = trajectory.run
    run.aim(direction)
    try:
        if trajectory.tape is None:
            trajectory.record()
        else:
            for step, frames in enumerate(trajectory.tape):
                run.differentiate(step, frames)
        changes = run.changes.totals()
        first = _Adjoints(run, weights or {})
        second = _Adjoints(run, {q: weight * changes[q] for q, weight in curvatures.items()})
        for step, frames in trajectory.backwards():
            bars, second_bars = first.after(step), second.after(step)
            if weights is not None:
                run.step(step, 2).adjoint(frames, bars, keep=True)
            run.step(step, 2).second_adjoint(frames, second_bars)
            first.before(step, bars)
            second.before(step, second_bars)
            run.report("second adjoint", run.pace.count + 1 - step)
        return second.of_controls()
    finally:
        run.aim(None)
