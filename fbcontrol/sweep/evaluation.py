"""A problem at one value of its controls."""

from collections.abc import Callable
from functools import partial

import numpy as np
from petsc4py import PETSc

from fbcontrol.arrays import Floats
from fbcontrol.errors import InputError, agreed, caution
from fbcontrol.model.operations import COST, Quantity
from fbcontrol.sweep import sweeps
from fbcontrol.sweep.controls import ByName, ControlSpace
from fbcontrol.sweep.plan import Plan
from fbcontrol.sweep.run import Run
from fbcontrol.sweep.trajectory import Trajectory


class Recorder:
    """Holds the one trajectory that a problem keeps at a time.

    Attributes:
        weights: Those of the quantities whose multipliers are on the tape.
    """

    def __init__(self) -> None:
        self._trajectory: Trajectory | None = None
        self.weights: sweeps.Weights | None = None

    def release(self) -> None:
        """Give up the trajectory."""
        if (trajectory := self._trajectory) is None:
            return
        trajectory.release(reuse=True)
        self._trajectory = self.weights = None
        PETSc.garbage_cleanup(trajectory.run.first.domain.comm)

    def trajectory(self, run: Run) -> Trajectory:
        """The trajectory of `run`, recorded now unless it is the one that is held."""
        if self._trajectory is None or self._trajectory.run is not run:
            self.release()
            trajectory = Trajectory(run)
            trajectory.record()
            self._trajectory = trajectory
        return self._trajectory


class Outcome:
    """What a forward sweep found.

    Attributes:
        cost: The cost.
        constraints: The values of each constraint: one, one per step, or one per step and node.
        volume: The final length, area or volume of the mesh.
        min_quality: The quality of the worst cell over the run: 1 is equilateral.
        remeshes: How often the mesh was replaced.
        times: The time levels.
        stopped: Whether an event ended the run.
        warnings: About steps that were too long, or an event that never came.
    """

    def __init__(self, run: Run, space: ControlSpace) -> None:
        self._totals = run.readings.totals()
        self.cost = float(self._totals.get(COST, [0.0])[0] + space.cost(run.controls))
        self.constraints = self._of_kind("constraint") | space.rates(run.controls)
        self.volume, self.min_quality = run.volume, run.min_quality
        self.remeshes = len(run.sizes()) - 1
        self.times = np.array([run.time(tick) for tick in run.pace.ticks[:-1]])
        self.stopped, self.warnings = run.pace.crossing is not None, run.cautions
        for text in self.warnings:
            caution(text, run.first.domain.comm)

    def _of_kind(self, kind: str) -> dict[str, Floats]:
        return {q.name: values for q, values in self._totals.items() if q.kind == kind}


class Evaluation(Outcome):
    """The cost and the constraints at given controls, and their derivatives on demand.

    Only the latest evaluation of a problem keeps its trajectory. An older one runs again, with
    the parameters, constants and data that it had.

    Attributes:
        controls: The flat controls.
        plan: Its steps and remeshes. What is differentiated is the cost with this plan held.
        stale: Whether a held plan let the mesh or a step's error pass its limit, or was left.
        follows_plan: False if an event came in another step than in the held plan.
    """

    def __init__(self, run: Run, space: ControlSpace, recorder: Recorder) -> None:
        recorder.trajectory(run)
        super().__init__(run, space)
        self._run, self._space, self._recorder = run, space, recorder
        self.controls, self.stale = run.controls.copy(), run.stale
        self.plan: Plan = run.held or run.plan
        self.follows_plan = run.follows_plan

    def _miss(self) -> tuple[float, Callable[[], Floats]] | None:
        """How near a run that was not stopped came to a required event, and the derivative."""
        event = next((e for e in self._run.first.program.timing.events if e.required), None)
        if event is None or self.stopped:
            return None
        quantity = event.output.quantity
        misses = event.misses(self._totals[quantity])
        misses[: len(self._run.readings.values[quantity][0])] = np.inf  # The start is as it is.
        weights = np.zeros_like(misses)
        weights[misses.argmin()] = -event.sign
        return float(misses.min()), partial(self._derivative_of, {quantity: weights})

    def _derivative_of(self, weights: sweeps.Weights) -> Floats:
        with self._run.segments.sweeping():
            self._recorder.weights = None  # Until the sweep has got through.
            derivative = sweeps.adjoint(self._recorder.trajectory(self._run), weights)
        self._recorder.weights = weights if self._run.setup.memory.second_order else None
        return derivative

    def _by_quantity(self, arrays: ByName) -> dict[Quantity, Floats]:
        if not self._space.size:
            raise InputError("The problem has no control. Declare one with m.control.")
        for name, array in arrays.items():
            if name not in self.constraints or np.shape(array) != self.constraints[name].shape:
                raise InputError(f"The weights for {name!r} do not match a constraint's values.")
        constraints = (q for q in self._totals if q.kind == "constraint" and q.name in arrays)
        comm = self._run.first.domain.comm
        return {
            q: agreed(comm, np.array(arrays[q.name], float), "The weights") for q in constraints
        }

    def _weights(self, weights: ByName) -> dict[Quantity, Floats]:
        if COST not in self._totals and not any(c.cost for c in self._space.controls.values()):
            raise InputError("The problem has no cost. Add m.running_cost or m.final_cost.")
        return self._by_quantity(weights) | ({COST: np.ones(1)} if COST in self._totals else {})

    def derivative(self, weights: ByName | None = None) -> Floats:
        """The flat partial derivatives of cost + Σ weights[name] · constraints[name]."""
        derivative = self._derivative_of(self._weights(weights or {}))
        return derivative + self._space.derivative(self._run.controls, weights or {})

    def hessian(
        self, direction: Floats, weights: ByName | None = None, curvatures: ByName | None = None
    ) -> Floats:
        """The Hessian of the same function, applied to a flat direction.

        With `curvatures`, Gᵀ diag(curvatures) G is added to it, for the constraints' Jacobian G.
        """
        seeds, recorder, space = self._weights(weights or {}), self._recorder, self._space
        curvatures, memory = curvatures or {}, self._run.setup.memory
        direction = space.pack_alike(direction, "The directions")
        with self._run.segments.sweeping():
            trajectory = recorder.trajectory(self._run)
            if not memory.second_order:
                trajectory.reserve_for_second_order()
            known = trajectory.tape is not None and _same(seeds, recorder.weights)
            recorder.weights = None  # Until the sweep has got through.
            action = sweeps.hessian(
                trajectory, direction, None if known else seeds, self._by_quantity(curvatures)
            )
        recorder.weights = seeds
        return action + space.hessian(self._run.controls, direction, weights or {}, curvatures)


def _same(first: sweeps.Weights, second: sweeps.Weights | None) -> bool:
    if second is None or first.keys() != second.keys():
        return False
    return all(np.array_equal(first[quantity], second[quantity]) for quantity in first)
