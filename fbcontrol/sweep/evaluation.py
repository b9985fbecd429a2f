"""A problem at one value of its controls."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np
from petsc4py import PETSc

from fbcontrol.arrays import Floats
from fbcontrol.errors import InputError, agreed, caution
from fbcontrol.machine import require_room
from fbcontrol.model.operations import COST, FIT, Quantity
from fbcontrol.sweep import sweeps
from fbcontrol.sweep.controls import ByName, ControlSpace
from fbcontrol.sweep.misfit import Misfit
from fbcontrol.sweep.plan import Plan
from fbcontrol.sweep.run import Run
from fbcontrol.sweep.trajectory import Trajectory

_MOST_AT_A_TIME = 128
"""Directions in one pass. More would save next to nothing."""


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
        fits: For each `m.fit`, its readings with the model's values at their times.
        volume: The final length, area or volume of the mesh.
        min_quality: The quality of the worst cell over the run: 1 is equilateral.
        remeshes: How often the mesh was replaced.
        events: The changes of topology, in their order.
        times: The time levels.
        stopped: Whether an event ended the run.
        warnings: About steps that were too long, or an event that never came. A derivative adds
            one if the run proves unstable.
    """

    def __init__(self, run: Run, space: ControlSpace) -> None:
        self._totals = run.readings.totals()
        given = run.first.program.fits
        values = np.split(
            self._totals.get(FIT, []), np.cumsum([len(f.times) for f in given.values()], dtype=int)
        )
        self.fits = {n: replace(given[n], model=own) for n, own in zip(given, values, strict=False)}
        self._noise = np.concatenate([[], *(fit.noise for fit in self.fits.values())])
        self._residuals = np.concatenate([[], *(-fit.residuals for fit in self.fits.values())])
        own = space.cost(run.controls) + self._residuals @ self._residuals / 2
        self.cost = float(self._totals.get(COST, [0.0])[0] + own)
        self.constraints = run.readings.observed("constraint") | space.rates(run.controls)
        self.volume, self.min_quality = run.volume, run.min_quality
        self.remeshes, self.events = len(run.sizes()) - 1, run.events
        self.times = np.array([run.time(tick) for tick in run.pace.ticks[:-1]])
        self.stopped, self.warnings = run.pace.crossing is not None, run.cautions
        for text in self.warnings:
            caution(text, run.first.domain.comm)


class Evaluation(Outcome):
    """The cost and the constraints at given controls, and their derivatives on demand.

    Only the latest evaluation of a problem keeps its trajectory. An older one runs again, with
    the parameters, constants and data that it had.

    Attributes:
        controls: The flat controls.
        plan: Its steps and remeshes. What is differentiated is the cost with this plan held.
        stale: Whether a held plan let the mesh or a step's error pass its limit, or was left.
        follows_plan: False if an event or a contact came in another step than in the held plan.
    """

    def __init__(self, run: Run, space: ControlSpace, recorder: Recorder) -> None:
        recorder.trajectory(run)
        super().__init__(run, space)
        self._run, self._space, self._recorder = run, space, recorder
        self.controls, self.stale = run.controls.copy(), run.stale
        self.plan: Plan = run.held or run.plan
        self.follows_plan = run.follows_plan
        self._instability: str | None = None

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
        with self._sweeping() as trajectory:
            self._recorder.weights = None  # Until the sweep has got through.
            derivative, warning = sweeps.adjoint(trajectory, weights)
        if warning and not self._instability:
            self._instability = warning
            self.warnings.append(warning)
            caution(warning, self._run.first.domain.comm)
        if (doubt := self._run.doubt) and doubt not in self.warnings:
            self.warnings.append(doubt)
            caution(doubt, self._run.first.domain.comm)
        self._recorder.weights = weights if self._run.setup.memory.second_order else None
        return derivative

    def _require_matching(self, arrays: ByName) -> None:
        for name, array in arrays.items():
            if name not in self.constraints or np.shape(array) != self.constraints[name].shape:
                raise InputError(f"The weights for {name!r} do not match a constraint's values.")

    def _by_quantity(self, arrays: ByName) -> dict[Quantity, Floats]:
        if not self._space.size:
            raise InputError("The problem has no control. Declare one with m.control.")
        self._require_matching(arrays)
        constraints = (q for q in self._totals if q.kind == "constraint" and q.name in arrays)
        comm = self._run.first.domain.comm
        return {
            q: agreed(comm, np.array(arrays[q.name], float), "The weights") for q in constraints
        }

    def _weights(self, weights: ByName) -> dict[Quantity, Floats]:
        own = {COST: np.ones(1), FIT: self._residuals / self._noise}
        own = {quantity: weight for quantity, weight in own.items() if quantity in self._totals}
        if not own and not any(c.cost or c.prior for c in self._space.controls.values()):
            raise InputError("The problem has no cost. Add m.running_cost, m.final_cost or m.fit.")
        return self._by_quantity(weights) | own

    @contextmanager
    def _sweeping(self) -> Iterator[Trajectory]:
        with self._run.segments.sweeping():
            yield self._recorder.trajectory(self._run)

    def _width(self) -> int:
        """How many directions one pass may carry."""
        step = max(own.step for own, _ in self._run.sizes()) + 8 * self._space.size
        return int(np.clip(self._run.setup.memory.budget // (4 * step), 1, _MOST_AT_A_TIME))

    def _misfit(self) -> Misfit:
        return Misfit(self._run, self._residuals, self._noise, self._sweeping, self._width())

    def derivative(self, weights: ByName | None = None) -> Floats:
        """The flat partial derivatives of cost + Σ weights[name] · constraints[name]."""
        derivative = self._derivative_of(self._weights(weights or {}))
        return derivative + self._space.derivative(self._run.controls, weights or {})

    def jacobian(self) -> dict[str, Floats]:
        """For each constraint, the partial derivatives of its values: (values, flat controls).

        It takes a tangent for each control or an adjoint for each value, whichever are fewer.
        """
        self._by_quantity({})
        sizes = {q: len(values) for q, values in self._totals.items() if q.kind == "constraint"}
        rows, columns, run = sum(sizes.values()), self._space.size, self._run
        what = f"The Jacobian of {rows:,} values of constraints by {columns:,} controls"
        require_room(run.first.domain.comm, 40 * rows * columns, what, 'Take method="lbfgs".')
        width, ends = self._width(), np.cumsum([0, *sizes.values()])
        parts = {q: slice(end - sizes[q], end) for q, end in zip(sizes, ends[1:], strict=True)}
        matrix = np.empty((rows, columns))
        with run.segments.sweeping():
            for start in range(0, count := min(rows, columns), width):
                units = np.eye(min(width, count - start), count, start)
                batch, trajectory = slice(start, start + width), self._recorder.trajectory(run)
                if rows <= columns:
                    many = [{q: unit[part] for q, part in parts.items()} for unit in units]
                    matrix[batch] = sweeps.adjoints(trajectory, many)
                else:
                    changes = sweeps.tangents(trajectory, units).totals()
                    matrix[:, batch] = np.vstack([changes[q] for q in parts])
        swept = {q.name: matrix[part] for q, part in parts.items()}
        return swept | self._space.rate_jacobian(run.controls)

    def hessian(
        self, direction: Floats, weights: ByName | None = None, curvatures: ByName | None = None
    ) -> Floats:
        """The Hessian of the same function, applied to a flat direction.

        With `curvatures`, Gᵀ diag(curvatures) G is added to it, for the constraints' Jacobian G.
        """
        seeds, recorder, space = self._weights(weights or {}), self._recorder, self._space
        curvatures, memory = curvatures or {}, self._run.setup.memory
        direction = space.pack_alike(direction, "The directions")
        with self._sweeping() as trajectory:
            if not memory.second_order:
                trajectory.reserve_for_second_order()
            known = trajectory.tape is not None and _same(seeds, recorder.weights)
            recorder.weights = None  # Until the sweep has got through.
            bends = self._by_quantity(curvatures) | ({FIT: self._noise**-2} if self.fits else {})
            action = sweeps.hessian(trajectory, direction, None if known else seeds, bends)
        recorder.weights = seeds
        return action + space.hessian(self._run.controls, direction, weights or {}, curvatures)


def _same(first: sweeps.Weights, second: sweeps.Weights | None) -> bool:
    if second is None or first.keys() != second.keys():
        return False
    return all(np.array_equal(first[quantity], second[quantity]) for quantity in first)
