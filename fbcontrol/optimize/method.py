"""What all methods share: the iterate, planning again, and when it is stationary."""

from abc import ABC, abstractmethod

import numpy as np

from fbcontrol.errors import RunError
from fbcontrol.optimize.lagrangian import Penalty
from fbcontrol.optimize.lbfgs import Memory, QuasiNewton
from fbcontrol.optimize.linesearch import Step
from fbcontrol.optimize.objective import Objective, Point
from fbcontrol.optimize.space import ControlSpace
from fbcontrol.optimize.state import State

FEASIBILITY = 1e-4  # The largest relative violation that counts as met, whatever the tolerance.


class Method(ABC):
    """Changes a state, one step at a time.

    Attributes:
        is_hopeless: Whether it has found that the constraints cannot be met.
    """

    def __init__(self, objective: Objective, state: State, tolerance: float) -> None:
        self.objective, self.state, self.tolerance = objective, state, tolerance
        self.space = ControlSpace(objective.problem, state.scales)
        self.feasibility = float(np.clip(tolerance, 1e-10, FEASIBILITY))
        self.is_hopeless = False

    @abstractmethod
    def step(self, cost_scale: float) -> Step | None:
        """Move to a better point, if one can be found."""

    @abstractmethod
    def recover(self, cost_scale: float) -> bool:
        """Change what may have kept a step from being found. Returns whether there was anything."""

    @abstractmethod
    def is_feasible(self) -> bool:
        """Whether the constraints are met, and only those at a limit have multipliers."""

    def is_stationary(self) -> bool:
        """Whether the gradient has fallen far enough."""
        return self.state.gradient_norm <= self.tolerance * self.state.reference_norm

    def replan(self) -> bool:
        """Evaluate the iterate on a fresh plan. Returns whether that run succeeded."""
        objective, penalties = self.objective, self.objective.penalties
        try:
            point = objective.evaluate(self.state.point.controls)
            objective.penalties = {name: self._carried(name, point) for name in penalties}
            self.settle(point, objective.derivative(point))
        except RunError:
            objective.penalties = penalties
            return False
        return True

    def settle(self, point: Point, derivative: np.ndarray) -> None:
        """Make a point the iterate."""
        self.state.point, self.state.derivative = point, derivative
        self.state.gradient_norm = self.space.gradient_norm(point.controls, derivative)

    def _carried(self, name: str, point: Point) -> Penalty:
        """A penalty for the steps and the meshes of another point."""
        penalty, levels = self.objective.penalties[name], self.state.point.levels
        if len(levels) and self.objective.problem.constraints[name].stepwise:
            penalty = penalty.retimed(levels, point.levels)
        return penalty.resized(point.constraints[name])

    def _forget(self) -> bool:
        """Drop the quasi-Newton pairs. Returns whether there were any."""
        state = self.state
        if len(state.memory.steps) == 0:
            return False
        state.memory = Memory.empty(state.derivative.size)
        state.radius = state.step_length
        return True

    def _quasi_newton(self, radius: float) -> QuasiNewton:
        slope = self.state.gradient_norm or 1.0
        return QuasiNewton(self.state.memory, self.space, slope / radius)

    def _first_radius(self) -> float:
        """The distance at which a parabola with the merit's value and slope would touch zero."""
        point = self.state.point
        if self.state.gradient_norm and (merit := self.objective.merit(point)):
            return 2 * abs(merit) / self.state.gradient_norm
        width = self.space.upper - self.space.lower
        width[np.isinf(width)] = 0.0
        return self.space.norm(point.controls) or 0.1 * self.space.norm(width) or 1.0
