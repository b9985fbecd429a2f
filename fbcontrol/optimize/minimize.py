"""Minimise one problem's cost: which method to take, when to stop, and what to report."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Literal, get_args

import numpy as np

from fbcontrol.errors import InputError, RunError, caution
from fbcontrol.optimize import endings, start
from fbcontrol.optimize.descent import Descent
from fbcontrol.optimize.gauss_newton import GaussNewton
from fbcontrol.optimize.linesearch import ROUND_OFF, Step
from fbcontrol.optimize.method import FEASIBILITY, Method
from fbcontrol.optimize.objective import BudgetSpentError, Objective
from fbcontrol.optimize.result import ConstraintReport, Result
from fbcontrol.optimize.sqp import Sqp
from fbcontrol.optimize.state import State, save
from fbcontrol.sweep.evaluation import Evaluation
from fbcontrol.sweep.problem import Problem

type History = dict[str, np.ndarray]

MethodName = Literal["auto", "lbfgs", "newton", "sqp", "gauss-newton"]
METHODS = get_args(MethodName)

_METHODS: dict[str, Callable[[Objective, State, float], Method]] = {
    "lbfgs": partial(Descent, newton=False),
    "newton": partial(Descent, newton=True),
    "sqp": Sqp,
    "gauss-newton": GaussNewton,
}

PATIENCE = 10  # The number of iterations over which progress is judged.
FRESH_PLANS = 3  # So often it goes on after converging, if a fresh plan violates a constraint.

# "auto" takes SQP up to so many controls, sweeps for a Jacobian, and entries in it.
SQP_CONTROLS, SQP_SWEEPS, SQP_ENTRIES = 500, 250, 5e6
MOST_DENSE = 5000  # SQP is refused beyond so many controls.


@dataclass(frozen=True)
class Options:
    """The settings of `fb.minimize` that hold for one problem."""

    method: str = "auto"
    max_evaluations: int = 100
    tolerance: float = 1e-6
    callback: Callable[[Result], object] | None = None

    def is_gauss_newton(self, problem: Problem) -> bool:
        """Whether that method is to be taken."""
        suits = getattr(problem, "is_fit", False) and not problem.constraints
        return suits and self.method in ("auto", "gauss-newton")

    def check(self, problem: Problem) -> None:
        """Refuse what is wrong, before any run."""
        budget, size = self.max_evaluations, problem.bounds[0].size
        if self.method not in METHODS:
            choices = ", ".join(map(repr, METHODS))
            raise InputError(f"Unknown method {self.method!r}. Choose one of {choices}.")
        if not isinstance(budget, Integral) or budget < 1:
            raise InputError(f"max_evaluations must be a positive integer, not {budget!r}.")
        if not 0 <= self.tolerance < 1:
            raise InputError(
                f"tolerance is relative and must lie in [0, 1), not {self.tolerance!r}."
            )
        if not problem.controls:
            raise InputError(
                "The problem has nothing to optimise. Declare a control with m.control."
            )
        if self.method == "gauss-newton" and not self.is_gauss_newton(problem):
            raise InputError(
                "The method 'gauss-newton' needs a cost that comes from m.fit and priors alone, "
                "and no constraints but bounds. Take 'auto'."
            )
        if self.method == "sqp" and size > MOST_DENSE:
            raise InputError(
                f"The method 'sqp' works with dense matrices, for up to {MOST_DENSE:,} controls, "
                f"and the problem has {size:,}. Take 'lbfgs', or give the controls fewer knots."
            )


class Optimisation:
    """One problem's optimisation. It takes `begin` or `resume`, and then `complete`."""

    def __init__(self, problem: Problem, options: Options, level: int = 0) -> None:
        self.objective = Objective(problem, options.max_evaluations)
        self._options, self._level, self._began = options, level, time.perf_counter()
        self._history: dict[str, list[float]] = {}
        self._fresh_plans, self._is_outdated = 0, False
        self._kinds: list[list[str] | None] = [None, None]  # At the last two iterates.

    @property
    def evaluation(self) -> Evaluation | None:
        """The run at the iterate."""
        return self._state.point.evaluation

    def begin(self, state: State, history: History | None = None) -> None:
        """Start at a new point. `history` is that of the problems that led there."""
        self._take(state, history)
        self._record(state.point.cost - history["cost"][-1] if history else 0.0)

    def resume(self, result: Result) -> None:
        """Go on from a result for the same problem."""
        self._is_outdated = "is_outdated" in result.state
        self._take(start.resumed(self.objective, result), result.history)

    def _take(self, state: State, history: History | None) -> None:
        self._state, name = state, self._options.method
        if history:
            absent = dict.fromkeys(("jacobians", "level"), 0 * history["evaluations"])
            self._history = {key: a.tolist() for key, a in (history | absent | history).items()}
            self._began -= history["seconds"][-1]
        if self._options.is_gauss_newton(self.objective.problem):
            name = "gauss-newton"
        elif name == "auto":
            name = "sqp" if _suits_sqp(state) and (state.is_sqp or not history) else "lbfgs"
        self._name, arguments = name, (self.objective, state, self._options.tolerance)
        self._method = _METHODS[name](*arguments)
        if not history:
            state.is_sqp = name == "sqp"

    def complete(self, is_enough: Callable[[History], bool] | None = None) -> Result:
        """Iterate until there is a reason to stop, or the history `is_enough`."""
        try:
            status = self._iterate(is_enough)
        except BudgetSpentError:
            status = "max_evaluations"
        remarks, state = "", self._state
        if state.point.held and not self._try_final_run():
            remarks += " A fresh run was not possible, so the cost is that of a held plan."
        elif self.objective.holds_plans and (jump := self._history["jump"][-1]):
            remarks += f" A fresh plan changed the last cost by {jump:+.2g}."
        for name, violation in self._violations().items():
            remarks += f" Constraint {name!r} is violated by {violation:.3g}."
        if isinstance(run := state.point.evaluation, Evaluation):
            for text in run.warnings:
                caution(text, self.objective.problem.comm)
        return self._result(status, remarks)

    def _iterate(self, is_enough: Callable[[History], bool] | None) -> str:
        state, method, objective = self._state, self._method, self.objective
        if (objective.holds_plans or self._is_outdated) and state.point.evaluation is None:
            objective.require(1 if state.point.held else 3)
            if not self._replan_last():
                raise RunError("A fresh run fails at the resumed controls. Start from other ones.")
        start.convert(objective, state, self._name == "sqp")
        method.settle(state.point, state.derivative)
        while not method.is_hopeless:
            if self._is_settled() and self._is_optimum():
                return "converged"
            if is_enough and is_enough(self._columns()):
                return "converged"
            obstacle = objective.obstacle
            if not self._is_lost_in_round_off() and (step := method.step(self._cost_scale())):
                self._accept(step)
                if endings.is_cornered(state, self._history["cost"][0]):
                    return "stalled"
                continue
            endings.note(state, None, objective.obstacle is not obstacle)
            if self._is_optimum():
                return "converged"
            replanned = state.point.held and self._replan_last()
            if not replanned and not method.recover(self._cost_scale()):
                break
        return "infeasible" if method.is_hopeless and self._violations() else "stalled"

    def _is_optimum(self) -> bool:
        """The constraints are to be met on a fresh plan too. After a few tries, that will do."""
        if not (self._method.is_stationary() and self._method.is_feasible()):
            return False
        if not self._state.point.held or not self._try_final_run():
            return True
        self._fresh_plans += 1
        return not self._violations() or self._fresh_plans > FRESH_PLANS

    def _accept(self, step: Step) -> None:
        """Bring the plan up to date after a step, and record it."""
        endings.note(self._state, step)
        cost = self._state.point.cost
        assert step.point.evaluation is not None
        if step.point.evaluation.stale or (step.blocked and step.point.held):
            self._method.replan()
        self._record(jump=self._state.point.cost - cost)

    def _record(self, jump: float) -> None:
        """Add the iterate to the history, and show it to the callback."""
        self._kinds = [self._kinds[-1], None]
        for name, value in self._row(jump).items():
            self._history.setdefault(name, []).append(value)
        if self._options.callback:
            self._options.callback(self._result("running"))

    def _replan_last(self) -> bool:
        """Plan again at an iterate that is in the history already, and correct its entry."""
        cost = self._state.point.cost
        if not self._method.replan():
            return False
        jump = self._history["jump"][-1] + self._state.point.cost - cost
        for name, value in self._row(jump).items():
            is_mark = name == "topology" and self._kinds[0] is None  # That of a resumed run stays.
            self._history[name][-1] = self._history[name][-1] if is_mark else value
        return True

    def _try_final_run(self) -> bool:
        try:
            return self._replan_last()
        except BudgetSpentError:
            return False

    def _violations(self) -> dict[str, float]:
        """The violations that are worth a mention."""
        values = self._state.point.constraints
        return {
            name: violation
            for name, penalty in self.objective.penalties.items()
            if (violation := penalty.violation(values[name])) > FEASIBILITY * penalty.scale
        }

    def _cost_scale(self) -> float:
        return max(map(abs, self._history["cost"]))

    def _is_settled(self) -> bool:
        """Whether the cost has stopped falling too, or has all but vanished.

        A cost like error⁴ has a tiny gradient long before the error is small.
        """
        state, cost, tolerance = self._state, abs(self._state.point.cost), self._options.tolerance
        levelled = state.gradient_norm * state.step_length <= np.sqrt(tolerance) * cost
        costs, scale = self._history["cost"][-PATIENCE:], self._cost_scale()
        creeps = len(costs) == PATIENCE and np.ptp(costs) <= tolerance / 100 * scale
        return bool(levelled or creeps or cost <= tolerance**2 * scale)

    def _is_lost_in_round_off(self) -> bool:
        """Whether neither the cost nor the gradient norm has fallen for many iterations."""
        costs, norms = self._history["cost"], self._history["gradient_norm"]
        if len(costs) < 2 * PATIENCE or not self._method.is_feasible():
            return False
        level = np.ptp(costs[-PATIENCE:]) <= ROUND_OFF * abs(costs[-1])
        return bool(level) and min(norms[-PATIENCE:]) >= min(norms[-2 * PATIENCE : -PATIENCE])

    def _row(self, jump: float) -> dict[str, float]:
        point, penalties = self._state.point, self.objective.penalties.items()
        violations = (penalty.violation(point.constraints[name]) for name, penalty in penalties)
        return {
            "cost": point.cost,
            "gradient_norm": self._state.gradient_norm,
            "violation": max(violations, default=0.0),
            "jump": jump,
            **self.objective.sweeps,
            "seconds": time.perf_counter() - self._began,
            "level": self._level,
        } | self._topology()

    def _topology(self) -> dict[str, float]:
        """If it can change: 1 where the iterate has other kinds of events than the one before."""
        rule, run = getattr(self.objective.problem, "remesh", None), self._state.point.evaluation
        if not ("topology" in self._history or getattr(rule, "changes_topology", False)):
            return {}
        now = self._kinds[-1] = sorted(event.kind for event in getattr(run, "events", ()))
        return {"topology": float(self._kinds[0] not in (None, now))}

    def _columns(self) -> History:
        return {name: np.array(values) for name, values in self._history.items()}

    def _result(self, status: str, remarks: str = "") -> Result:
        point, objective = self._state.point, self.objective
        multipliers = objective.weights(point)
        return Result(
            controls=objective.problem.unpack(point.controls.copy()),
            cost=point.cost,
            initial_cost=self._history["cost"][0],
            status=status,
            message=endings.message(status, self._state, objective) + remarks,
            iterations=len(self._history["cost"]) - 1,
            evaluations=objective.sweeps["evaluations"],
            history=self._columns(),
            constraints={
                name: ConstraintReport(
                    penalty.violation(point.constraints[name]), multipliers[name].copy()
                )
                for name, penalty in objective.penalties.items()
            },
            state=save(self._state, objective),
            method=self._name,
        )


def _suits_sqp(state: State) -> bool:
    controls = state.derivative.size
    values = sum(own.size for own in state.point.constraints.values())
    is_small = min(controls, values) <= SQP_SWEEPS and controls * values <= SQP_ENTRIES
    return values > 0 and controls <= SQP_CONTROLS and is_small
