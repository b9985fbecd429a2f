"""The merit function, cost plus penalties, and the count of the sweeps spent on it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from fbcontrol.errors import InputError, RunError, trial
from fbcontrol.optimize.lagrangian import Penalty
from fbcontrol.sweep.evaluation import Evaluation
from fbcontrol.sweep.misfit import Misfit
from fbcontrol.sweep.plan import Plan
from fbcontrol.sweep.problem import Problem


class BudgetSpentError(Exception):
    """No evaluation is left."""


class EventMissedError(RunError):
    """A run came no nearer to a required event than `miss`, whose derivative is at hand."""

    miss: float
    derivative: Callable[[], np.ndarray]


@dataclass(frozen=True)
class Point:
    """Controls, and what a forward sweep found there.

    Attributes:
        controls: The flat controls.
        cost: Their plain cost.
        constraints: The values of each constraint.
        held: Whether the sweep followed a plan that was made for other controls.
        evaluation: The sweep, or None for a point that was read from a result.
        levels: The time levels of the plan.
    """

    controls: np.ndarray
    cost: float
    constraints: dict[str, np.ndarray]
    held: bool
    evaluation: Evaluation | None = None
    levels: np.ndarray = field(default_factory=lambda: np.empty(0))


class Objective:
    """Runs the sweeps of a problem, within a budget of forward sweeps.

    Attributes:
        holds_plans: Whether runs make plans, which a line search is to hold.
        obstacle: Why the latest run that failed did so.
    """

    def __init__(self, problem: Problem, budget: int) -> None:
        self.problem = problem
        self.budget = budget
        self.holds_plans = bool(getattr(problem, "has_plans", problem.remesh))
        self.obstacle: RunError | None = None
        self.penalties: dict[str, Penalty] = {}
        self.sweeps = {"evaluations": 0, "adjoints": 0, "hessian_actions": 0, "jacobians": 0}
        self._latest: Evaluation | None = None
        self.inputs = _fingerprint(problem)

    def evaluate(self, controls: np.ndarray, like: Point | None = None) -> Point:
        """One forward sweep, on the plan of `like` or on a fresh one."""
        held = like is not None and self.holds_plans
        plan = like.evaluation.plan if held and like and like.evaluation else None
        self.require(2 if held else 1)  # A held plan leaves one sweep for the final, fresh run.
        self.sweeps["evaluations"] += 1
        self._latest = None
        try:
            run = self._checked(self._run(controls, plan), like if held else None)
        except RunError as error:
            self.obstacle = type(error)(str(error))  # Without the run that its traceback holds.
            raise
        self._latest = run
        levels = run.plan.levels() if isinstance(run.plan, Plan) else np.empty(0)
        return Point(controls, float(run.cost), run.constraints, held, run, levels)

    def _checked(self, run: Evaluation, like: Point | None) -> Evaluation:
        if not np.isfinite(np.hstack([run.cost, *run.constraints.values()])).all():
            raise RunError("The cost or a constraint is not finite. Try other controls.")
        if isinstance(run, Evaluation) and (miss := run._miss()):
            error = EventMissedError(run.warnings[-1])
            error.miss, error.derivative = miss
            raise error
        if like and _shapes(run.constraints) != _shapes(like.constraints):
            raise RunError("An event has ended the run on a mesh with other nodes.")
        return run

    def _run(self, controls: np.ndarray, plan: Plan | None) -> Evaluation:
        if not _alike(_fingerprint(self.problem), self.inputs):
            raise InputError(
                "A parameter, constant or function was changed during the optimisation. Change it "
                "between calls of minimize, and start the next from the last result's controls."
            )
        with trial():
            return self.problem.evaluate(controls, plan)

    def confirm(self, point: Point, inputs: np.ndarray, scale: float) -> None:
        """Refuse a point that an earlier run found with other `inputs`, unless it still holds."""
        if _alike(inputs, self.inputs):
            return
        run = self._run(point.controls, None)
        same = abs(run.cost - point.cost) <= 1e-6 * abs(point.cost) + 1e-9 * abs(scale)
        for name, values in point.constraints.items():
            now, room = run.constraints[name], 1e-6 * self.penalties[name].scale
            same = same and now.shape == values.shape and np.allclose(now, values, 1e-6, room)
        if not same:
            raise InputError(
                "The result to resume is of another problem, or a parameter has changed: its "
                f"controls cost {point.cost:.7g}, now {run.cost:.7g}, or meet the constraints in "
                "another way. Start afresh from it, with initial=result.controls."
            )

    def require(self, evaluations: int) -> None:
        """Raise BudgetSpentError unless so many evaluations are left."""
        if self.sweeps["evaluations"] + evaluations > self.budget:
            raise BudgetSpentError

    def revisit(self, point: Point) -> Point:
        """The same point with its trajectory at hand, by a new sweep if that is gone."""
        if point.evaluation is not None and point.evaluation is self._latest:
            return point
        return replace(self.evaluate(point.controls, point), held=point.held)

    def merit(self, point: Point) -> float:
        """The cost plus the penalties."""
        terms = (term.value(point.constraints[name]) for name, term in self.penalties.items())
        return point.cost + sum(terms)

    def weights(self, point: Point) -> dict[str, np.ndarray]:
        """The derivative of the merit by the values of each constraint."""
        return {name: p.weights(point.constraints[name]) for name, p in self.penalties.items()}

    def curvatures(self, point: Point) -> dict[str, np.ndarray]:
        """The second derivative of the merit by each of those values."""
        return {name: p.curvatures(point.constraints[name]) for name, p in self.penalties.items()}

    def derivative(self, point: Point) -> np.ndarray:
        """The derivative of the merit at the latest point, by one adjoint sweep."""
        assert point.evaluation is not None
        self.sweeps["adjoints"] += 1
        with trial():
            return _finite(point.evaluation.derivative(self.weights(point)), "derivative")

    def jacobian(self, point: Point) -> np.ndarray:
        """The derivatives of all values of the constraints at the latest point, a row each."""
        assert point.evaluation is not None
        if not self.penalties:
            return np.empty((0, point.controls.size))
        self.sweeps["jacobians"] += 1
        rows = point.evaluation.jacobian()
        return _finite(np.vstack([rows[name] for name in self.penalties]), "Jacobian")

    def misfit(self, point: Point) -> Misfit:
        """The residuals of the fits at the latest point, and their derivatives."""
        assert point.evaluation is not None
        return point.evaluation._misfit()

    def sensitivity(self, point: Point, name: str) -> np.ndarray:
        """The derivative of a typical value of one constraint, at the latest point."""
        assert point.evaluation is not None
        self.sweeps["adjoints"] += 1
        size = point.constraints[name].size
        signs = np.random.default_rng(0).choice([-1.0, 1.0], size) / np.sqrt(max(size, 1))
        huge = 2.0**150  # Beside this weight, the cost's share is lost in round-off.
        with trial():
            return _finite(point.evaluation.derivative({name: huge * signs}), "derivative") / huge

    def hessian(self, point: Point, direction: np.ndarray) -> np.ndarray:
        """The action of the merit's Hessian at the latest point."""
        assert point.evaluation is not None
        self.sweeps["hessian_actions"] += 1
        action = point.evaluation.hessian(direction, self.weights(point), self.curvatures(point))
        return _finite(action, "Hessian")


def _fingerprint(problem: Problem) -> np.ndarray:
    return problem._fingerprint() if isinstance(problem, Problem) else np.empty(0)


def _shapes(values: dict[str, np.ndarray]) -> list[tuple[int, ...]]:
    return [array.shape for array in values.values()]


def _alike(first: np.ndarray, second: np.ndarray) -> bool:
    return first.shape == second.shape and np.allclose(first, second, 1e-12, 0, equal_nan=True)


def _finite(values: np.ndarray, name: str) -> np.ndarray:
    if not np.isfinite(values).all():
        raise RunError(f"The {name} is not finite. Look for a root or a norm of zero in the forms.")
    return values
