"""The optimisation of one sample, which starts from what the last one has learnt."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from fbcontrol.arrays import Floats
from fbcontrol.errors import RunError, anywhere
from fbcontrol.model.controls import Control
from fbcontrol.optimize import start
from fbcontrol.optimize.lbfgs import Memory, QuasiNewton
from fbcontrol.optimize.minimize import History, Optimisation, Options
from fbcontrol.optimize.objective import BudgetSpentError
from fbcontrol.optimize.result import Result
from fbcontrol.optimize.space import ControlSpace
from fbcontrol.optimize.state import State as Iterate
from fbcontrol.studies import horizon
from fbcontrol.studies.derived import started
from fbcontrol.studies.handover import handed_over
from fbcontrol.studies.horizon import Course
from fbcontrol.studies.soft import Softened
from fbcontrol.sweep.problem import Problem
from fbcontrol.sweep.run import Progress
from fbcontrol.sweep.stages import TANGENT
from fbcontrol.sweep.state import State


@dataclass(frozen=True)
class Budget:
    """What one sample after the first may spend."""

    iterations: int | None
    seconds: float | None


class Planner:
    """Makes one plan after another.

    Attributes:
        plan: The latest that was found.
        result: Its optimisation.
    """

    def __init__(
        self, model: Problem, is_receding: bool, soft: Mapping[str, float], options: Options
    ) -> None:
        self._model, self._is_receding, self._soft, self._options = (
            model,
            is_receding,
            soft,
            options,
        )
        self.plan: Course | None = None
        self.result: Result | None = None
        self._problem: Problem | None = None
        self._shares: dict[str, tuple[Floats, Floats]] = {}

    def replan(
        self,
        t: float,
        state: State | None,
        parameters: Mapping[str, Floats],
        budget: Budget,
        began: float,
    ) -> Result:
        """Optimise from a time on.

        Raises:
            RunError: If no plan is found. The last one then stands.
        """
        problem = self._problem_from(t, state)
        problem.parameters.update(parameters)
        problem.progress = self._watch(
            np.inf if self.plan is None else began + (budget.seconds or np.inf)
        )
        own = Softened(problem, self._soft, self._model.steps) if self._soft else problem
        self._options.check(own)
        run = Optimisation(own, self._options)
        try:
            run.begin(self._first_iterate(run))
        except BudgetSpentError:
            raise RunError("The time for the sample ran out in its first run.") from None

        def is_enough(history: History) -> bool:
            return self.plan is not None and len(history["cost"]) > (budget.iterations or np.inf)

        result = run.complete(is_enough)
        if result.status == "infeasible":
            raise RunError(f"{result.message} A limit can be made soft, with soft=.")
        if self.plan is None and own.constraints:  # A shorter horizon may take the other way.
            problem._first.prepare(TANGENT)
        self._note_shares(run)
        problem._rest()
        self._problem, self.result, self.plan = own, result, Course.of(problem, result.controls)
        self._options = replace(self._options, method=result.method)
        return result

    def _watch(self, deadline: float) -> Progress:
        """A `Progress` that ends a sweep when the time is up."""
        model = self._model

        def progress(sweep: str, done: int, total: int) -> None:
            if model.progress:
                model.progress(sweep, done, total)
            if deadline < np.inf and anywhere(model.comm, time.perf_counter() > deadline):
                raise BudgetSpentError

        return progress

    def _problem_from(self, t: float, state: State | None) -> Problem:
        model = self._model
        line = horizon.timeline_from(model, t, self._is_receding)
        if (
            self.plan is not None
            and (end := horizon.end_of_data(model)) < line.until - horizon.EPSILON * line.span
        ):
            raise RunError(f"The model's data in time end at {end:g}, before the horizon does.")
        # The step and the end are symbols, so that every horizon has the same forms.
        recipe = replace(model._setup.recipe, timeline=line, is_flexible=True)
        problem = horizon.continued(model, recipe, state)
        for name, (ends, shares) in self._shares.items():
            limits, used = model.constraints[name], np.interp(t, ends, shares)
            own = replace(limits, lower=limits.lower - used, upper=limits.upper - used)
            problem._first.program.constraints[name] = own
        problem._lay_out(self._joined(control, t) for control in problem._declared())
        return problem

    def _joined(self, control: Control, t: float) -> Control:
        """A control whose first row keeps to what has been applied until `t`."""
        given = self._model.controls[control.name]
        control = horizon.with_arrays(control, given, self._is_receding)
        if self.plan is None or control.times is None:
            return control
        last, lower, upper = (
            self.plan.at(t)[control.name],
            *map(np.array, (control.lower, control.upper)),
        )
        is_smooth = given.rate is not None or bool(given.cost and given.cost.time)
        if control.times[0] == t and (is_smooth or not self._is_receding):
            lower[0] = upper[0] = last
        elif given.rate is not None:
            reach = given.rate * (control.times[0] - t)
            lower[0], upper[0] = (np.clip(last + d, lower[0], upper[0]) for d in (-reach, reach))
        return replace(control, lower=lower, upper=upper)

    def _first_iterate(self, run: Optimisation) -> Iterate:
        problem = run.objective.problem
        if self.result is None or self._problem is None:
            return start.afresh(run.objective, started(problem, problem._space.pack(None)), True)
        counts = dict.fromkeys(run.objective.sweeps, np.zeros(()))
        result = replace(self.result, state=self.result.state | counts)
        shift = _Shift(self._problem, problem, self._is_receding)
        return handed_over(result, self._problem, run.objective, shift)

    def _note_shares(self, run: Optimisation) -> None:
        """On a shrinking horizon, an integral's limits are for what is left of it."""
        evaluation = run.evaluation
        if self._is_receding or evaluation is None:
            return
        for quantity, steps in evaluation._run.readings.values.items():
            if quantity.kind == "constraint" and quantity.summed:
                before = self._shares.get(quantity.name, (np.zeros(1), np.zeros(1)))
                used = np.cumsum(
                    [np.interp(evaluation.times[0], *before), *np.ravel([*steps.values()])]
                )
                self._shares[quantity.name] = evaluation.times, used


@dataclass(frozen=True)
class _Shift:
    """Carries an iterate from one horizon to the next."""

    old: Problem
    new: Problem
    is_receding: bool

    def controls(self, flat: Floats) -> Floats:
        plan = Course.of(self.old, self.old.unpack(flat)).on(horizon.grids_of(self.new))
        return started(self.new, self.new._space.pack(plan))

    def multipliers(self, name: str, values: Floats, steps: int) -> Floats:
        size = max(self.new._space.rates(self.new._space.pack(None)).get(name, values).size, 1)
        return values if self.is_receding else values[-size:]

    def memory(self, state: Iterate) -> Memory:
        """A horizon that recedes keeps its curvature. One that shrinks has a block of the last."""
        old, new, pairs = self.old, self.new, state.memory
        if self.is_receding or not len(pairs.steps):
            return pairs
        size = state.derivative.size
        entries = np.zeros(new.pack().size, dtype=int)
        for name, part in new.unpack(np.arange(len(entries), dtype=float)).items():
            own = old.unpack(np.arange(size, dtype=float))[name].ravel()
            entries[part.astype(int).ravel()] = own[-part.size :]
        model = QuasiNewton(pairs, ControlSpace(old, state.scales), 1.0).model(
            np.empty(0), np.empty(0)
        )
        is_kept = np.isin(np.arange(size), entries[np.less(*new.bounds)])
        steps = pairs.steps[-2 * len(entries) :] * is_kept
        return Memory(steps[:, entries], np.array([model.hessian(s)[entries] for s in steps]))
