"""The matrix-free methods: L-BFGS and Newton–CG, on an augmented Lagrangian."""

from functools import partial

import numpy as np

from fbcontrol.optimize.lagrangian import Penalty, is_hopeless
from fbcontrol.optimize.lbfgs import Memory
from fbcontrol.optimize.linesearch import Step, backtrack
from fbcontrol.optimize.method import Method
from fbcontrol.optimize.objective import Objective, Point
from fbcontrol.optimize.quadratic import Quadratic, propose
from fbcontrol.optimize.state import State

ROUND_REDUCTION = 0.2  # The multipliers are updated once the gradient has fallen by this factor,
ROUND_STEPS = 15  # or after so many steps.


class Descent(Method):
    """Both methods minimise a quadratic model within the bounds, and differ in its Hessian."""

    def __init__(self, objective: Objective, state: State, tolerance: float, newton: bool) -> None:
        super().__init__(objective, state, tolerance)
        self.newton = newton

    def step(self, cost_scale: float) -> Step | None:
        state, before = self.state, self.state.point
        if state.gradient_norm == 0:
            return None
        self.objective.require(2 if self.objective.holds_plans else 1)
        radius = state.radius or self._first_radius()
        if self.newton:
            model = self._newton_model()
        else:
            model = self._quasi_newton(radius).model(before.controls, state.derivative)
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
        self.settle(step.point, step.derivative)
        if not self._is_calibrated():
            self._calibrate(before)
        elif self.objective.penalties and self._is_round_over():
            self._update_multipliers(cost_scale)
        return step

    def recover(self, cost_scale: float) -> bool:
        if not self._is_calibrated():
            self._calibrate(self.state.point)
        elif not self.is_feasible():
            self._update_multipliers(cost_scale)
        else:
            return not self.newton and self._forget()
        return True

    def is_feasible(self) -> bool:
        values = self.state.point.constraints
        return all(
            penalty.residual(values[name]) <= (self.feasibility if penalty.rho else 0.0)
            for name, penalty in self.objective.penalties.items()
        )

    def _is_calibrated(self) -> bool:
        switched_on = all(penalty.rho > 0 for penalty in self.objective.penalties.values())
        return switched_on and not self.state.restoring

    def _is_round_over(self) -> bool:
        state = self.state
        if self.is_stationary():
            return not self.is_feasible()
        reduced = state.gradient_norm <= ROUND_REDUCTION * state.round_norm
        return reduced or state.round_steps >= ROUND_STEPS

    def _update_multipliers(self, cost_scale: float) -> None:
        values, penalties = self.state.point.constraints, self.objective.penalties
        self.is_hopeless = is_hopeless(penalties, values, self.feasibility, cost_scale)
        if not self.is_hopeless:
            solved = self.state.round_steps < ROUND_STEPS
            self._penalize(
                {n: p.updated(values[n], self.feasibility, solved) for n, p in penalties.items()}
            )

    def _calibrate(self, before: Point) -> None:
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
        self._penalize(penalties)
        if was_restoring or state.restoring:
            state.memory, state.radius = Memory.empty(state.derivative.size), 0.0
            state.reference_norm = state.round_norm = state.gradient_norm
        state.reference_norm = max(state.reference_norm, 0.1 * state.gradient_norm)

    def _penalize(self, penalties: dict[str, Penalty]) -> None:
        """Begin a round of the augmented Lagrangian method, with new penalties."""
        state = self.state
        before = state.gradient_norm
        point = self.objective.revisit(state.point)
        self.objective.penalties = penalties
        self.settle(point, self.objective.derivative(point))
        # Each round should end closer to stationarity than the last, whatever the jump between.
        state.round_norm = min(state.gradient_norm, 10 * before or np.inf)
        state.round_steps = 0

    def _newton_model(self) -> Quadratic:
        state = self.state
        state.point = self.objective.revisit(state.point)
        hessian = partial(self.objective.hessian, state.point)
        forcing = min(0.1, np.sqrt(state.gradient_norm / state.reference_norm))
        return Quadratic(
            state.point.controls, state.derivative, hessian, self.space.gradient, forcing, faces=5
        )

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
