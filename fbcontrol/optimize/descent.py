"""The moves of an optimisation: a step, an update of the multipliers, a new plan."""

from functools import partial

import numpy as np

from fbcontrol.errors import RunError
from fbcontrol.optimize.lagrangian import Penalty
from fbcontrol.optimize.lbfgs import Memory, QuasiNewton
from fbcontrol.optimize.linesearch import Step, backtrack
from fbcontrol.optimize.objective import Objective, Point
from fbcontrol.optimize.quadratic import Quadratic, propose
from fbcontrol.optimize.reach import first_point
from fbcontrol.optimize.space import ControlSpace
from fbcontrol.optimize.state import State


def start(objective: Objective, controls: np.ndarray) -> State:
    """The state at the starting point, with the penalties still switched off."""
    space = ControlSpace(objective.problem)
    point = first_point(objective, space, space.clip(controls))
    for name, limits in objective.problem.constraints.items():
        multiplier = np.zeros_like(point.constraints[name])
        objective.penalties[name] = Penalty(limits.lower, limits.upper, multiplier)
    derivative = objective.derivative(point)
    norm = space.gradient_norm(point.controls, derivative)
    return State(point, derivative, Memory.empty(controls.size), norm, norm)


class Descent:
    """Changes a state. Both methods minimise a quadratic model, and differ in its Hessian."""

    def __init__(self, objective: Objective, state: State, newton: bool) -> None:
        self.objective = objective
        self.state = state
        self.newton = newton
        self.space = ControlSpace(objective.problem)

    def step(self) -> Step | None:
        """Move to a point of lower merit, if one can be found."""
        state = self.state
        if state.gradient_norm == 0:
            return None
        self.objective.require(2 if self.objective.holds_plans else 1)
        radius = state.radius or self._first_radius()
        model = self._newton_model() if self.newton else self._quasi_newton_model(radius)
        proposal = propose(model, self.space, radius)
        step = backtrack(self.objective, state.point, state.derivative, proposal.controls)
        if step is None:
            return None
        s = step.point.controls - state.point.controls
        expected = step.fraction * (proposal.derivative - state.derivative)
        predicted = -float(s @ (state.derivative + 0.5 * expected))
        state.memory = state.memory.remember(s, step.derivative - state.derivative, expected)
        state.step_length = self.space.norm(s)
        state.radius = self._next_radius(radius, step, predicted)
        state.round_steps += 1
        self._settle(step.point, step.derivative)
        return step

    def forget(self) -> bool:
        """Drop the quasi-Newton pairs. Returns whether the next step will differ for it."""
        state = self.state
        if self.newton or len(state.memory.steps) == 0:
            return False
        state.memory = Memory.empty(state.derivative.size)
        state.radius = state.step_length
        return True

    def replan(self) -> bool:
        """Evaluate the iterate on a fresh plan. Returns whether that run succeeded."""
        objective, penalties = self.objective, self.objective.penalties
        try:
            point = objective.evaluate(self.state.point.controls)
            objective.penalties = {name: self._carried(name, point) for name in penalties}
            self._settle(point, objective.derivative(point))
        except RunError:
            objective.penalties = penalties
            return False
        return True

    def _carried(self, name: str, point: Point) -> Penalty:
        """A penalty for the steps and the meshes of another point."""
        penalty, levels = self.objective.penalties[name], self.state.point.levels
        if len(levels) and self.objective.problem.constraints[name].stepwise:
            penalty = penalty.retimed(levels, point.levels)
        return penalty.resized(point.constraints[name])

    def calibrate(self, before: Point) -> None:
        """Scale the penalties by what the step from `before` did to cost and constraints.

        A first step that left a violation untouched is no measure: the cost may have been
        stationary. Then one step is spent on that violation alone, and is measured instead.
        """
        state = self.state
        state.point = after = self.objective.revisit(state.point)
        length = self.space.norm(after.controls - before.controls)
        costs = np.array([before.cost, after.cost])
        was_restoring, state.restoring = state.restoring, False
        penalties = {}
        for name, penalty in self.objective.penalties.items():
            values = before.constraints[name], after.constraints[name]
            slope = self.space.norm(self.space.riesz(self.objective.sensitivity(after, name)))
            penalties[name] = penalty.calibrated(*values, costs, slope * length)
            if not was_restoring and penalty.is_untouched(*values):
                penalties[name], state.restoring = penalties[name].overwhelming(), True
        self.penalize(penalties)
        if was_restoring or state.restoring:
            state.memory, state.radius = Memory.empty(state.derivative.size), 0.0
            state.reference_norm = state.round_norm = state.gradient_norm
        state.reference_norm = max(state.reference_norm, 0.1 * state.gradient_norm)

    def penalize(self, penalties: dict[str, Penalty]) -> None:
        """Begin a round of the augmented Lagrangian method, with new penalties."""
        state = self.state
        before = state.gradient_norm
        point = self.objective.revisit(state.point)
        self.objective.penalties = penalties
        self._settle(point, self.objective.derivative(point))
        # Each round should end closer to stationarity than the last, whatever the jump between.
        state.round_norm = min(state.gradient_norm, 10 * before or np.inf)
        state.round_steps = 0

    def _settle(self, point: Point, derivative: np.ndarray) -> None:
        self.state.point, self.state.derivative = point, derivative
        self.state.gradient_norm = self.space.gradient_norm(point.controls, derivative)

    def _quasi_newton_model(self, radius: float) -> Quadratic:
        state = self.state
        hessian = QuasiNewton(state.memory, self.space, state.gradient_norm / radius)
        return hessian.model(state.point.controls, state.derivative)

    def _newton_model(self) -> Quadratic:
        state = self.state
        state.point = self.objective.revisit(state.point)
        hessian = partial(self.objective.hessian, state.point)
        forcing = min(0.1, np.sqrt(state.gradient_norm / state.reference_norm))
        return Quadratic(
            state.point.controls, state.derivative, hessian, self.space.gradient, forcing, faces=5
        )

    def _first_radius(self) -> float:
        """The distance at which a parabola with the merit's value and slope would touch zero."""
        point = self.state.point
        if merit := self.objective.merit(point):
            return 2 * abs(merit) / self.state.gradient_norm
        width = self.space.upper - self.space.lower
        width[np.isinf(width)] = 0.0
        return self.space.norm(point.controls) or 0.1 * self.space.norm(width) or 1.0

    def _next_radius(self, radius: float, step: Step, predicted: float) -> float:
        length = self.state.step_length
        if not self.newton:  # The radius only keeps L-BFGS from running into failures again.
            return 2 * length if step.blocked else max(radius, 10 * length)
        before, after = map(self.objective.curvatures, (self.state.point, step.point))
        if not step.blocked and any((before[name] != after[name]).any() for name in before):
            # A constraint has switched on or off: a smaller region would not mend the model.
            return max(0.5 * radius, 2 * length)
        if step.decrease < 0.25 * predicted:
            return 0.5 * length
        if step.fraction < 1:
            return length
        return max(radius, 3 * length) if step.decrease > 0.75 * predicted else radius
