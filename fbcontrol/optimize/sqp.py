"""Sequential quadratic programming: the Han–Powell method, with an adjoint-based Jacobian.

The derivative of the Lagrangian is exact at each iterate, by one adjoint sweep. So the Jacobian
only steers the steps, and is kept, with Broyden's updates, for as long as it foretells them.
"""

from dataclasses import replace

import numpy as np

from fbcontrol.errors import RunError
from fbcontrol.optimize.linesearch import ARMIJO, MAX_TRIALS, ROUND_OFF, Step
from fbcontrol.optimize.method import FEASIBILITY, Method
from fbcontrol.optimize.objective import Objective, Point
from fbcontrol.optimize.state import State
from fbcontrol.optimize.subproblem import Solution, Subproblem, by_group

CHEAP = 3  # A Jacobian of so few rows or columns is computed at every iterate.
DRIFT = 0.1  # Any other, once it is wrong by this part of the change that a step could bring.
PATIENCE = 4  # After so many steps that leave a violation as it is, it counts as hopeless.


class Sqp(Method):
    """A step solves a quadratic program, and is shortened until an exact penalty function falls.

    That is the cost plus, for each constraint, a price times its largest violation.
    """

    def __init__(self, objective: Objective, state: State, tolerance: float) -> None:
        super().__init__(objective, state, tolerance)
        size = state.derivative.size
        self._gram = np.array([self.space.gram(unit) for unit in np.eye(size)])
        self._units = self.space.spread(1 / self.space.lengths(np.ones(size)))
        self._jacobian: np.ndarray | None = None
        self._is_exact = self._is_relaxed = False
        if state.prices.size != len(objective.penalties):
            state.prices = np.zeros(len(objective.penalties))

    def step(self, cost_scale: float) -> Step | None:
        state, objective = self.state, self.objective
        objective.require(2 if objective.holds_plans else 1)
        if self._jacobian is None:
            state.point = objective.revisit(state.point)
            self._jacobian, self._is_exact = objective.jacobian(state.point), True
        A, before, is_first = self._jacobian, state.point, not state.radius
        gradient = state.derivative - self._multipliers() @ A
        radius = state.radius or self._calibrate(A)
        program = self._program(gradient, A, radius)
        if (solution := program.solve(self._values(before))) is None:
            return None
        self._is_relaxed = solution.is_relaxed
        if self._is_exact and self._is_optimum(gradient, solution.multipliers):
            return None

        # From an infeasible start, the multipliers only reflect the guess at the curvature.
        restores = is_first and any(self._is_violated(before))
        if (step := self._search(program, solution, restores)) is None:
            return None
        s, arrival = step.point.controls - before.controls, step.derivative
        departure = gradient + self._multipliers() @ A
        state.memory = state.memory.remember(s, arrival - departure, program.hessian @ s)
        state.step_length = length = self.space.norm(s)
        state.radius = 2 * length if step.fraction < 1 else max(0.3 * radius, 10 * length)
        self.settle(step.point, arrival)
        pull = self.space.gradient_norm(step.point.controls, arrival - self._multipliers() @ A)
        state.reference_norm = max(state.reference_norm, 0.1 * pull)
        self._follow(before, step)
        return step

    def recover(self, cost_scale: float) -> bool:
        if not self._is_exact:
            self._jacobian = None
            return True
        if self._forget():
            return True
        self.is_hopeless = self._is_relaxed
        return False

    def replan(self) -> bool:
        self._jacobian = None
        return super().replan()

    def is_feasible(self) -> bool:
        values, allowed = self.state.point.constraints, self.feasibility * bool(self.state.radius)
        return all(p.residual(values[n]) <= allowed for n, p in self.objective.penalties.items())

    def _values(self, point: Point) -> np.ndarray:
        return np.concatenate([[], *(point.constraints[n] for n in self.objective.penalties)])

    def _multipliers(self) -> np.ndarray:
        return np.concatenate([[], *(p.multiplier for p in self.objective.penalties.values())])

    def _set_multipliers(self, values: np.ndarray) -> None:
        groups, penalties = self._groups(), enumerate(self.objective.penalties.items())
        self.objective.penalties = {
            name: replace(penalty, multiplier=values[groups == k])
            for k, (name, penalty) in penalties
        }

    def _groups(self) -> np.ndarray:
        sizes = [penalty.multiplier.size for penalty in self.objective.penalties.values()]
        return np.repeat(np.arange(len(sizes)), np.array(sizes, dtype=int))

    def _limits(self) -> tuple[np.ndarray, np.ndarray]:
        limits = [(p.lower, p.upper) for p in self.objective.penalties.values()]
        lower, upper = np.reshape(limits, (-1, 2))[self._groups()].T
        return lower, upper

    def _largest(self, rows: np.ndarray) -> np.ndarray:
        """For each constraint, the largest magnitude in its rows."""
        return by_group(np.abs(rows), self._groups(), len(self.objective.penalties))

    def _violations(self, values: np.ndarray) -> np.ndarray:
        return self._largest(values - np.clip(values, *self._limits()))

    def _is_violated(self, point: Point) -> np.ndarray:
        scales = np.array([penalty.scale for penalty in self.objective.penalties.values()])
        return self._violations(self._values(point)) > FEASIBILITY * scales

    def _slopes(self, A: np.ndarray) -> np.ndarray:
        """For each constraint, the most by which a step of unit length can change a value."""
        return self._largest(np.sqrt(np.vecdot(A, np.linalg.solve(self._gram, A.T).T)))

    def _calibrate(self, A: np.ndarray) -> float:
        """The first radius. What a step of that length could do sets each constraint's scale."""
        slopes, violations = self._slopes(A), self._violations(self._values(self.state.point))
        distance = (violations[slopes > 0] / slopes[slopes > 0]).max(initial=0)
        has_scale = self.state.gradient_norm and self.state.point.cost
        radius = max(self._first_radius() if has_scale or not distance else 0.0, 2 * distance)
        penalties = self.objective.penalties
        for (name, penalty), change in zip(penalties.items(), slopes * radius, strict=True):
            limits = [abs(v) for v in (penalty.lower, penalty.upper) if 0 < abs(v) < np.inf]
            size = np.abs(self.state.point.constraints[name]).max(initial=0)
            scale = min(change or np.inf, max(limits, default=0) or size or np.inf)
            scale = max(scale, 1e-4 * change) if not limits else scale
            penalties[name] = replace(penalty, scale=float(scale) if scale < np.inf else 1.0)
        return radius

    def _program(self, gradient: np.ndarray, A: np.ndarray, radius: float) -> Subproblem:
        controls, units = self.state.point.controls, radius * self._units
        box = np.clip([self.space.lower - controls, self.space.upper - controls], -units, units)
        hessian = self._quasi_newton(radius).matrix(self._gram)
        return Subproblem(
            hessian, gradient, A, self._limits(), self._groups(), (box[0], box[1]), units
        )

    def _is_optimum(self, gradient: np.ndarray, multipliers: np.ndarray) -> bool:
        """Whether the iterate only lacked these multipliers. If so, it takes them."""
        state, penalties, derivative = self.state, self.objective.penalties, self.state.derivative
        self._set_multipliers(multipliers)
        self.settle(state.point, gradient + multipliers @ self._jacobian)
        at_round_off = state.gradient_norm <= min(self.tolerance, 1e-9) * state.reference_norm
        if at_round_off and self.is_feasible():
            return True
        self.objective.penalties = penalties
        self.settle(state.point, derivative)
        return False

    def _search(self, program: Subproblem, solution: Solution, restores: bool) -> Step | None:
        """Backtrack, after one second-order correction. A step brings its multipliers along."""
        state, objective, start = self.state, self.objective, self.state.point
        values, A, d = self._values(start), program.jacobian, solution.step
        violations, multipliers = self._violations(values), solution.multipliers
        wanted = 2 * np.bincount(program.groups, np.abs(multipliers), len(violations))
        prices, weight = np.maximum(wanted, (state.prices + wanted) / 2), 1.0
        if restores:
            prices, weight = self._is_violated(start) / (violations + (violations == 0)), 0.0
        gain = prices @ (violations - self._violations(values + A @ d))
        slope = weight * (program.gradient @ d) - gain
        noise = ROUND_OFF * (weight * abs(start.cost) + prices @ self._largest(values))

        t, blocked, corrected = 1.0, False, None
        for trial in range(MAX_TRIALS if self._is_exact else 2):
            controls = self._moved(t * d if corrected is None else corrected)
            if slope > noise or np.array_equal(controls, start.controls):
                break
            try:
                point = objective.evaluate(controls, start)
                worsening = prices @ (self._violations(self._values(point)) - violations)
                change = weight * (point.cost - start.cost) + worsening
                if change <= ARMIJO * t * slope or max(-slope, change) <= noise:
                    arrival = self._derivative(point, weight * multipliers)
                    state.prices = weight * prices
                    return Step(point, arrival, t, -change * weight, blocked)
            except RunError:
                t, blocked, corrected = (0.3 if trial < 2 else 0.06) * t, True, None
                continue
            # The correction is tried if the constraints' curvature alone spoils the step.
            shifted = self._values(point) - A @ d
            hope = weight * (point.cost - start.cost + multipliers @ (shifted - values)) - gain
            if trial == 0 and hope <= ARMIJO * slope and (again := program.solve(shifted)):
                corrected = again.step
                continue
            least = -slope * t / (2 * (change - slope * t))
            t, corrected = t * np.clip(least, 0.1 if trial < 2 else 0.02, 0.5), None
        return None

    def _moved(self, step: np.ndarray) -> np.ndarray:
        """The controls after a step. One that reaches a bound ends exactly on it."""
        controls, bounds = self.state.point.controls, (self.space.lower, self.space.upper)
        reached = [step == bound - controls for bound in bounds]
        return self.space.clip(np.select(reached, bounds, controls + step))

    def _derivative(self, point: Point, multipliers: np.ndarray) -> np.ndarray:
        """That of the Lagrangian with new multipliers, which are kept unless it fails."""
        penalties = self.objective.penalties
        self._set_multipliers(multipliers)
        try:
            return self.objective.derivative(point)
        except RunError:
            self.objective.penalties = penalties
            raise

    def _follow(self, before: Point, step: Step) -> None:
        """Bring the Jacobian up to date, or give it up; and see whether a violation has stayed."""
        A, state, s = self._jacobian, self.state, step.point.controls - before.controls
        assert A is not None
        old, new = self._values(before), self._values(step.point)
        errors, dual = new - old - A @ s, self._gram @ s
        lower, upper = self._limits()
        is_near = np.minimum(new - lower, upper - new) <= np.abs(new - old)
        change = np.maximum(self._largest(new - old), DRIFT * self._slopes(A) * state.step_length)
        drifted = self._largest(errors * is_near) > DRIFT * change
        is_poor = drifted.any() or (step.fraction < 1 and not self._is_exact)
        self._jacobian, self._is_exact = A + np.outer(errors, dual / (s @ dual)), False
        if is_poor or min(A.shape) <= CHEAP:
            self._jacobian = None

        then, now = self._violations(old), self._violations(new)
        stayed = (self._is_violated(step.point) & (np.abs(now - then) < 0.01 * then)).any()
        state.round_steps = state.round_steps + 1 if stayed and not step.blocked else 0
        self.is_hopeless = state.round_steps >= PATIENCE
