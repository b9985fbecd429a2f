"""Minimise a problem's cost: which move to make next, when to stop, and what to report."""

import time
from collections.abc import Callable
from numbers import Integral

import numpy as np

from fbcontrol.errors import InputError, RunError, caution
from fbcontrol.optimize.descent import Descent, start
from fbcontrol.optimize.lagrangian import is_hopeless
from fbcontrol.optimize.linesearch import ROUND_OFF, Step
from fbcontrol.optimize.objective import BudgetSpentError, Objective, Point
from fbcontrol.optimize.result import ConstraintReport, Result
from fbcontrol.optimize.state import restore, save
from fbcontrol.sweep.evaluation import Evaluation
from fbcontrol.sweep.problem import Problem

ROUND_REDUCTION = 0.2  # The multipliers are updated once the gradient has fallen by this factor,
ROUND_STEPS = 15  # or after so many steps.
FEASIBILITY = 1e-4  # The largest relative violation that counts as met, whatever the tolerance.
PATIENCE = 10  # The number of iterations for which progress may be lost in round-off.

MESSAGES = {
    "running": "The optimisation is under way.",
    "converged": "The gradient norm fell below the tolerance.",
    "max_evaluations": "The evaluations are used up. Resume with more to go on.",
    "stalled": "No step lowers the cost: it is at round-off or not smooth, or runs nearby fail.",
    "infeasible": "No controls near these meet the constraints. Relax them or the bounds.",
}


def minimize(
    problem: Problem,
    initial: float | np.ndarray | dict[str, np.ndarray] | None = None,
    *,
    method: str = "lbfgs",
    max_evaluations: int = 100,
    tolerance: float = 1e-6,
    callback: Callable[[Result], object] | None = None,
    resume: Result | None = None,
) -> Result:
    """Find the controls of least cost within the problem's bounds and constraints.

    Args:
        problem: The problem.
        initial: Where to start, by default at the declared values. It is moved inside the bounds.
        method: "lbfgs", or "newton" for trust-region Newton–CG.
        max_evaluations: The most forward sweeps to make, counting those of a resumed result.
        tolerance: The factor by which the gradient norm must fall.
        callback: Called on all ranks with the starting point and each accepted iterate.
        resume: A result to go on from, in place of `initial`.

    Raises:
        InputError: If a setting is wrong.
        RunError: If the run fails at the starting point, or no controls reach a required event.
    """
    if method not in ("lbfgs", "newton"):
        raise InputError(f"Unknown method {method!r}. Choose 'lbfgs' or 'newton'.")
    if not isinstance(max_evaluations, Integral) or max_evaluations < 1:
        raise InputError(f"max_evaluations must be a positive integer, not {max_evaluations!r}.")
    if not 0 <= tolerance < 1:
        raise InputError(f"tolerance is relative and must lie in [0, 1), not {tolerance!r}.")
    if not problem.controls:
        raise InputError("The problem has nothing to optimise. Declare a control with m.control.")
    began = time.perf_counter()
    objective = Objective(problem, max_evaluations)
    state = restore(resume, objective) if resume else start(objective, problem.pack(initial))
    run = _Run(Descent(objective, state, method == "newton"), tolerance, began, callback)
    if resume:
        run.inherit(resume.history)
    else:
        run.record()
    try:
        status = run.iterate()
    except BudgetSpentError:
        status = "max_evaluations"
    return run.finish(status)


class _Run:
    """One call of `minimize`."""

    def __init__(
        self,
        descent: Descent,
        tolerance: float,
        began: float,
        callback: Callable[[Result], object] | None,
    ) -> None:
        self.descent, self.objective, self.state = descent, descent.objective, descent.state
        self.tolerance, self.feasibility = tolerance, float(np.clip(tolerance, 1e-10, FEASIBILITY))
        self.began, self.callback = began, callback
        self.history: dict[str, list[float]] = {}
        self.hopeless = False

    def inherit(self, history: dict[str, np.ndarray]) -> None:
        """Go on from the history of an earlier run."""
        self.history = {name: values.tolist() for name, values in history.items()}
        self.began -= self.history["seconds"][-1]

    def record(self, jump: float = 0.0) -> None:
        """Add the iterate to the history, and show it to the callback."""
        for name, value in self._row(jump).items():
            self.history.setdefault(name, []).append(value)
        if self.callback:
            self.callback(self._result("running"))

    def iterate(self) -> str:
        """Take steps until there is a reason to stop, and return it."""
        if self.objective.holds_plans and self.state.point.evaluation is None:
            self.objective.require(1 if self.state.point.held else 3)
            if not self._replan_last():
                raise RunError("A fresh run fails at the resumed controls. Start from other ones.")
        while not self.hopeless:
            if self._is_stationary() and self._is_feasible() and self._is_settled():
                return "converged"
            before = self.state.point
            if not self._is_lost_in_round_off() and (step := self.descent.step()):
                self._accept(before, step)
            elif self._is_stationary() and self._is_feasible():
                return "converged"
            elif not self._recover():
                return "stalled"
        return "infeasible" if self._violations() else "stalled"

    def finish(self, status: str) -> Result:
        """The final result, from a fresh run if the last one held a plan."""
        remarks = ""
        if self.state.point.held and not self._try_final_run():
            remarks += " A fresh run was not possible, so the cost is that of a held plan."
        elif jump := self.history["jump"][-1]:
            remarks += f" A fresh plan changed the last cost by {jump:+.2g}."
        for name, violation in self._violations().items():
            remarks += f" Constraint {name!r} is violated by {violation:.3g}."
        if status == "stalled" and self.objective.missed_event:
            remarks += (
                " Runs nearby end before the event of m.stop_when comes: let them last longer."
            )
        if isinstance(run := self.state.point.evaluation, Evaluation):
            for text in run.warnings:
                caution(text, self.objective.problem.comm)
        return self._result(status, remarks)

    def _accept(self, before: Point, step: Step) -> None:
        """Bring the penalties and the plan up to date after a step, and record it."""
        state = self.state
        self.objective.missed_event &= step.blocked
        if not self._is_calibrated():
            self.descent.calibrate(before)
        elif self.objective.penalties and self._is_round_over():
            self._update_multipliers()
        cost = state.point.cost
        assert step.point.evaluation is not None
        if step.point.evaluation.stale or (step.blocked and step.point.held):
            self.descent.replan()
        self.record(jump=state.point.cost - cost)

    def _recover(self) -> bool:
        """Change what may have kept a step from being found. Returns whether there was anything."""
        if self.state.point.held and self._replan_last():
            return True
        if not self._is_calibrated():
            self.descent.calibrate(self.state.point)
        elif not self._is_feasible():
            self._update_multipliers()
        else:
            return self.descent.forget()
        return True

    def _update_multipliers(self) -> None:
        values, penalties = self.state.point.constraints, self.objective.penalties
        self.hopeless = is_hopeless(penalties, values, self.feasibility, self._cost_scale())
        if not self.hopeless:
            solved = self.state.round_steps < ROUND_STEPS
            self.descent.penalize(
                {n: p.updated(values[n], self.feasibility, solved) for n, p in penalties.items()}
            )

    def _replan_last(self) -> bool:
        """Plan again at an iterate that is in the history already, and correct its entry."""
        cost = self.state.point.cost
        if not self.descent.replan():
            return False
        jump = self.history["jump"][-1] + self.state.point.cost - cost
        for name, value in self._row(jump).items():
            self.history[name][-1] = value
        return True

    def _try_final_run(self) -> bool:
        try:
            return self._replan_last()
        except BudgetSpentError:
            return False

    def _violations(self) -> dict[str, float]:
        """The violations that are worth a mention."""
        values = self.state.point.constraints
        return {
            name: violation
            for name, penalty in self.objective.penalties.items()
            if (violation := penalty.violation(values[name])) > FEASIBILITY * penalty.scale
        }

    def _cost_scale(self) -> float:
        return max(map(abs, self.history["cost"]))

    def _is_calibrated(self) -> bool:
        switched_on = all(penalty.rho > 0 for penalty in self.objective.penalties.values())
        return switched_on and not self.state.restoring

    def _is_round_over(self) -> bool:
        state = self.state
        if self._is_stationary():
            return not self._is_feasible()
        reduced = state.gradient_norm <= ROUND_REDUCTION * state.round_norm
        return reduced or state.round_steps >= ROUND_STEPS

    def _is_stationary(self) -> bool:
        return self.state.gradient_norm <= self.tolerance * self.state.reference_norm

    def _is_feasible(self) -> bool:
        values = self.state.point.constraints
        return all(
            penalty.residual(values[name]) <= (self.feasibility if penalty.rho else 0.0)
            for name, penalty in self.objective.penalties.items()
        )

    def _is_settled(self) -> bool:
        """Whether the cost has stopped falling too, or has all but vanished.

        A cost like error⁴ has a tiny gradient long before the error is small.
        """
        state, cost = self.state, abs(self.state.point.cost)
        levelled = state.gradient_norm * state.step_length <= np.sqrt(self.tolerance) * cost
        return levelled or cost <= self.tolerance**2 * self._cost_scale()

    def _is_lost_in_round_off(self) -> bool:
        """Whether neither the cost nor the gradient norm has fallen for many iterations."""
        costs, norms = self.history["cost"], self.history["gradient_norm"]
        if len(costs) < 2 * PATIENCE or not self._is_feasible():
            return False
        level = np.ptp(costs[-PATIENCE:]) <= ROUND_OFF * abs(costs[-1])
        return bool(level) and min(norms[-PATIENCE:]) >= min(norms[-2 * PATIENCE : -PATIENCE])

    def _row(self, jump: float) -> dict[str, float]:
        point, penalties = self.state.point, self.objective.penalties.items()
        violations = (penalty.violation(point.constraints[name]) for name, penalty in penalties)
        return {
            "cost": point.cost,
            "gradient_norm": self.state.gradient_norm,
            "violation": max(violations, default=0.0),
            "jump": jump,
            **self.objective.sweeps,
            "seconds": time.perf_counter() - self.began,
        }

    def _result(self, status: str, remarks: str = "") -> Result:
        point, objective = self.state.point, self.objective
        multipliers = objective.weights(point)
        return Result(
            controls=objective.problem.unpack(point.controls.copy()),
            cost=point.cost,
            initial_cost=self.history["cost"][0],
            status=status,
            message=MESSAGES[status] + remarks,
            iterations=len(self.history["cost"]) - 1,
            evaluations=objective.sweeps["evaluations"],
            history={name: np.array(values) for name, values in self.history.items()},
            constraints={
                name: ConstraintReport(
                    penalty.violation(point.constraints[name]), multipliers[name]
                )
                for name, penalty in objective.penalties.items()
            },
            state=save(self.state, objective),
        )
