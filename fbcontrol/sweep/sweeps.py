"""The sweeps that differentiate a run: for a derivative, a Jacobian, or a Hessian action."""

from collections.abc import Mapping, Sequence

import numpy as np
from mpi4py import MPI

from fbcontrol.arrays import Floats
from fbcontrol.errors import RunError
from fbcontrol.model.operations import Quantity
from fbcontrol.solvers.linear import NOT_FINITE
from fbcontrol.sweep.growth import Growth
from fbcontrol.sweep.readings import Readings
from fbcontrol.sweep.run import Run
from fbcontrol.sweep.segment import Packed
from fbcontrol.sweep.stages import ADJOINT, CURVATURE, TANGENT, Arrays, accumulate
from fbcontrol.sweep.trajectory import Trajectory

type Weights = Mapping[Quantity, Floats]


class _Adjoints:
    """The adjoints of all variables, for a weighted sum of quantities.

    Attributes:
        last: The last step whose readings have a weight.
        state: The adjoints of the state, where the sweep stands.
    """

    def __init__(self, run: Run, weights: Weights) -> None:
        seeds = run.readings.by_step(weights)
        self._run, self._seeds = run, {key: seed for key, seed in seeds.items() if seed.any()}
        self.last = max((step for _, step in self._seeds), default=-1)
        self.state: Packed = []
        self._controls = np.zeros(len(run.controls))

    def after(self, step: int) -> Arrays:
        """The adjoints at the end of a step, with those of what is read there."""
        segment = self._run.segment(step)
        bars = {self._run.setup.controls: self._controls, **segment.unpack(self.state)}
        for output in segment.outputs(self._run.pace.ticks[step], False):
            if (weight := self._seeds.get((output.quantity, step))) is not None:
                bar = output.numbering.spread(weight, ghosts=False)
                accumulate(bars, output.variable, bar)
        return bars

    def before(self, step: int, bars: Arrays) -> None:
        """Keep the adjoints at the start of a step, whatever becomes of its mesh."""
        self.state = self._run.segment(step - 1).pack(bars)

    def of_controls(self) -> Floats:
        """The derivative with respect to the flat controls."""
        self._run.first.domain.comm.Allreduce(MPI.IN_PLACE, self._controls)
        if not np.isfinite(self._controls).all():
            raise RunError(f"The backward sweep failed: {NOT_FINITE}")
        return self._controls


def adjoint(trajectory: Trajectory, weights: Weights) -> tuple[Floats, str | None]:
    """The derivative of Σ weights · quantities, and a warning if the run proves unstable."""
    run = trajectory.run
    adjoints, growth = _Adjoints(run, weights), Growth(run, weights)
    try:
        for step, frames in trajectory.backwards():
            bars = adjoints.after(step)
            run.step(step, ADJOINT).adjoint(frames, bars, keep=run.setup.memory.second_order)
            adjoints.before(step, bars)
            growth.note(step, adjoints.state)
            run.report("adjoint", run.pace.count + 1 - step)
        return adjoints.of_controls(), growth.warning()
    except RunError as error:
        if NOT_FINITE in str(error) and (warning := growth.warning()):
            raise RunError(warning) from None
        raise


def adjoints(trajectory: Trajectory, many: Sequence[Weights]) -> Floats:
    """A row of derivatives for each of several weights, in one pass."""
    run = trajectory.run
    rows = [_Adjoints(run, weights) for weights in many]
    for step, frames in trajectory.backwards():
        begun = [row for row in rows if step <= row.last]
        bars = [row.after(step) for row in begun]
        run.step(step, ADJOINT).adjoints(frames, bars)
        for row, own in zip(begun, bars, strict=True):
            row.before(step, own)
        run.report("adjoint", run.pace.count + 1 - step)
    return np.array([row.of_controls() for row in rows])


def tangents(trajectory: Trajectory, directions: Floats) -> Readings:
    """The change of each quantity, with a column for each row of `directions`, in one pass."""
    run = trajectory.run
    changes = run.readings.blank()
    states: list[Packed] = [[] for _ in directions]
    for step, frames in trajectory.forwards():
        before = run.segment(step - 1)
        many = [
            {run.setup.controls: direction, **before.unpack(state)}
            for direction, state in zip(directions, states, strict=True)
        ]
        run.step(step, TANGENT).tangents(frames, many)
        segment = run.segment(step)
        states = [segment.pack(dots) for dots in many]
        for output in segment.outputs(run.pace.ticks[step], run.observes):
            dots = np.array([dots.get(output.variable, output.variable.zero) for dots in many])
            changes.add(output.quantity, step, output.numbering.collect(dots.T))
        run.report("tangent", step)
    return changes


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
                run.step(step, CURVATURE).adjoint(frames, bars, keep=True)
            run.step(step, CURVATURE).second_adjoint(frames, second_bars)
            first.before(step, bars)
            second.before(step, second_bars)
            run.report("second adjoint", run.pace.count + 1 - step)
        return second.of_controls()
    finally:
        run.aim(None)
