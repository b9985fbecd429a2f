"""A problem at one value of its controls."""

from collections.abc import Mapping

import numpy as np
from petsc4py import PETSc

from fbcontrol.arrays import Floats
from fbcontrol.errors import InputError, agreed
from fbcontrol.model.operations import COST, Quantity
from fbcontrol.sweep import sweeps
from fbcontrol.sweep.controls import ControlSpace
from fbcontrol.sweep.plan import Plan
from fbcontrol.sweep.run import Run
from fbcontrol.sweep.trajectory import Trajectory

type ByName = Mapping[str, Floats]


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
    """

    def __init__(self, run: Run, space: ControlSpace) -> None:
        self._totals = run.readings.totals()
        own_cost = run.controls @ space.penalty(run.controls) / 2
        self.cost = float(self._totals.get(COST, [0.0])[0] + own_cost)
        self.constraints = self._of_kind("constraint") | space.rates(run.controls)
        self.volume, self.min_quality = run.volume, run.min_quality
        self.remeshes = len(run.plan.remeshes)

    def _of_kind(self, kind: str) -> dict[str, Floats]:
        return {q.name: values for q, values in self._totals.items() if q.kind == kind}


class Evaluation(Outcome):
    """The cost and the constraints at given controls, and their derivatives on demand.

    Only the latest evaluation of a problem keeps its trajectory. An older one runs again, with
    the parameters, constants and data that it had.

    Attributes:
        controls: The flat controls.
        plan: Its remeshing plan. What is differentiated is the cost with this plan held.
        stale: Whether a held plan let the mesh pass the thresholds for remeshing.
    """

    def __init__(self, run: Run, space: ControlSpace, recorder: Recorder) -> None:
        recorder.trajectory(run)
        super().__init__(run, space)
        self._run, self._space, self._recorder = run, space, recorder
        self.controls, self.stale = run.controls.copy(), run.stale
        self.plan: Plan = run.plan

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
        seeds, recorder = self._weights(weights or {}), self._recorder
        with self._run.segments.sweeping():
            recorder.weights = None  # Until the sweep has got through.
            derivative = sweeps.adjoint(recorder.trajectory(self._run), seeds)
        recorder.weights = seeds if self._run.setup.memory.second_order else None
        return (
            derivative
            + self._space.penalty(self._run.controls)
            + self._space.rates_transposed(weights or {})
        )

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
        rates = space.rates(direction)
        bent = {name: curvatures[name] * rate for name, rate in rates.items() if name in curvatures}
        return action + space.penalty(direction) + space.rates_transposed(bent)


def _same(first: sweeps.Weights, second: sweeps.Weights | None) -> bool:
    if second is None or first.keys() != second.keys():
        return False
    return all(np.array_equal(first[quantity], second[quantity]) for quantity in first)
