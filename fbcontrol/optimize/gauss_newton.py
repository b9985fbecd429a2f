"""Levenberg–Marquardt within bounds, for a cost that is a sum of squares: fits and priors.

A step minimises the linearised squares plus a damping term, and a line search follows, as in
Osborne's variant. A few unknowns also keep to a trust region, relative to their sizes. It stops
by the relative offset of Bates and Watts: when a full step would move the estimate by a tiny part
of its own uncertainty.
"""

from typing import Protocol

import numpy as np

from fbcontrol.arrays import Floats
from fbcontrol.optimize.directions import FAINT, NULL, Directions, are_faint, sizes_of, unit_rows
from fbcontrol.optimize.linesearch import ROUND_OFF, Step, backtrack
from fbcontrol.optimize.method import Method
from fbcontrol.optimize.objective import Objective, Point
from fbcontrol.optimize.quadratic import Quadratic, propose
from fbcontrol.optimize.space import ControlSpace
from fbcontrol.optimize.state import State

MOST_DENSE = 100  # Up to so many unknowns, the Jacobian is formed.

_HOPELESS = 5.0  # A direction with a deviation of so many times the unknowns' size is left alone,
_SIGNIFICANT = 3.0  # unless the residuals pull at it by so many times their noise.
_FORCING = 1e-3


class Linearisation(Protocol):
    """The quadratic model of the cost about an iterate, with the Hessian H and the damping's D."""

    def solve(self, damping: float) -> tuple[Floats, float]:
        """The best controls for H + damping × D, and the fall in cost that H alone foretells."""

    def within(self, reach: float, damping: float) -> tuple[Floats, float] | None:
        """The same within a trust region, unless the best controls are there anyway."""

    def weight(self, step: Floats) -> float:
        """sᵀD s."""


class GaussNewton(Method):
    """The damping starts at 0, and grows to what would have given the step that was accepted."""

    def __init__(self, objective: Objective, state: State, tolerance: float) -> None:
        super().__init__(objective, state, tolerance)
        self._is_stationary = False

    def step(self, cost_scale: float) -> Step | None:
        state, objective = self.state, self.objective
        state.point = start = objective.revisit(state.point)
        kind = _Dense if np.sum(self.space.lower < self.space.upper) <= MOST_DENSE else _MatrixFree
        model: Linearisation = kind(objective, self.space, start, state.derivative)
        target, fall = model.solve(state.damping)
        if state.damping and self._is_negligible(fall):
            state.damping = 0.0
            target, fall = model.solve(0.0)
        self._is_stationary = self._is_negligible(fall)
        if self._is_stationary:
            return None
        if limited := model.within(state.reach, state.damping):
            target, fall = limited
        if (step := backtrack(objective, start, state.derivative, target)) is None:
            return None
        whole, t = target - start.controls, step.fraction
        slope = float(state.derivative @ whole)
        bend = max(-2 * (fall + slope), 0.0)
        curvature = bend / model.weight(whole) + state.damping
        gain = step.decrease / (-t * slope - t**2 * bend / 2)
        if limited:
            state.reach *= 0.5 * t if t < 1 or gain < 0.25 else 2 if gain < 0.999 else 30
            state.reach = max(state.reach, 0.1)
        if t < 1 or gain < 0.25:
            state.damping += curvature * (1 / min(t, 0.5) - 1)
        elif gain > 0.75:
            state.damping *= 0.1 * (state.damping > 0.01 * curvature)
        state.step_length = self.space.norm(t * whole)
        self.settle(step.point, step.derivative)
        return step

    def _is_negligible(self, fall: float) -> bool:
        """√(2 × fall) is the length of a step, in standard deviations."""
        cost, count = self.state.point.cost, len(self.objective.misfit(self.state.point).residuals)
        return fall <= max(self.tolerance * max(cost / count, 1e-6), ROUND_OFF * cost)

    def recover(self, cost_scale: float) -> bool:
        return False

    def is_feasible(self) -> bool:
        return True

    def is_stationary(self) -> bool:
        return self._is_stationary


class _Dense:
    """With the Jacobian. D is the diagonal of H, as Marquardt has it."""

    def __init__(self, objective: Objective, space: ControlSpace, point: Point, _: Floats) -> None:
        misfit, priors = objective.misfit(point), objective.problem._space.priors
        self._space, self._origin = space, point.controls
        self._free = free = space.lower < space.upper
        objective.sweeps["jacobians"] += 1
        units = unit_rows(np.flatnonzero(free), len(free))
        matrix = np.hstack([misfit.apply(units), priors.whiten(units)]).T
        residuals = np.append(misfit.residuals, priors.whiten(point.controls - priors.mean))
        sizes, spans = (sizes_of(objective.problem, point.controls, k)[free] for k in (1, FAINT))
        guessed = abs(point.controls) <= abs(objective.problem.pack())
        faint = are_faint(matrix, spans)
        self._sizes = np.where(faint & guessed[free], np.inf, sizes)
        if faint.any():  # Unless their first guess was far too small.
            others = Directions(matrix * ~faint)
            spanned = others.left[:, others.values > NULL]
            rest, own = (a - spanned @ (spanned.T @ a) for a in (residuals, matrix))
            lengths = np.linalg.norm(own, axis=0)
            faint &= _are_chance(rest @ own / np.where(lengths > 0, lengths, 1), rest)
        self._directions = found = Directions(matrix * ~faint)
        pulls = residuals @ found.left
        # Along these, a step would chase the noise with the errors of the discretisation.
        idle = found.undetermined(sizes, _HOPELESS)
        idle &= _are_chance(pulls, residuals) | (found.values <= NULL)
        self._pulls = np.where(idle, 0.0, pulls)
        self._matrix = (
            np.where(idle, np.maximum(found.values, 1e-3), found.values)[:, None] * found.right
        )

    def within(self, reach: float, damping: float) -> tuple[Floats, float] | None:
        """No unknown changes by over `reach` times its size, or if it is positive, by that factor.

        Otherwise one that the readings hardly see runs off, to make up for the error of another.
        The damping that this takes weighs relative changes, and so spares such unknowns.
        """
        origin, sizes = self._origin[self._free], self._sizes
        is_positive = (self._space.lower[self._free] >= 0) & (origin > 0) & (sizes < np.inf)
        sizes = np.where(is_positive, origin, sizes)
        falls = np.where(is_positive, reach / (1 + reach), reach)
        relative = 1 / (sizes * self._directions.lengths)
        for more in (0.0, *np.linalg.norm(self._pulls) * np.geomspace(1e-6, 1e3, 60)):
            target, fall = self.solve(damping + (more * relative) ** 2)
            change = (target[self._free] - origin) / sizes
            if ((-falls <= change) & (change <= reach)).all():
                break
        return (target, fall) if more else None

    def solve(self, damping: Floats | float) -> tuple[Floats, float]:
        from scipy.optimize import lsq_linear

        lengths, space, free = self._directions.lengths, self._space, self._free
        target = self._origin.copy()
        if not (size := np.linalg.norm(self._pulls)):
            return target, 0.0
        box = [(bound - target)[free] * lengths / size for bound in (space.lower, space.upper)]
        matrix = np.vstack([self._matrix, np.sqrt(damping) * np.eye(len(lengths))])
        load = np.pad(-self._pulls / size, (0, len(lengths)))
        found = lsq_linear(matrix, load, box, method="bvls", tol=1e-14)
        sides = [found.active_mask < 0, found.active_mask > 0]
        inner = target[free] + size * found.x / lengths
        target[free] = np.select(sides, [space.lower[free], space.upper[free]], inner)
        change = size * self._matrix @ found.x
        return space.clip(target), float(-change @ (self._pulls + change / 2))

    def weight(self, step: Floats) -> float:
        return float(np.sum((step[self._free] * self._directions.lengths) ** 2))


def _are_chance(pulls: Floats, residuals: Floats) -> np.ndarray:
    """Whether each of these parts of the residuals is small beside the others, or the noise."""
    others = (residuals @ residuals - pulls**2) / max(len(residuals) - 1, 1)
    return pulls**2 < _SIGNIFICANT**2 * np.maximum(others, 1)


class _MatrixFree:
    """By projected CG, with a tangent and an adjoint sweep for each action of H.

    D is the precision of the priors, and D⁻¹ the preconditioner: the number of iterations then
    depends on how much the readings tell, and not on the number of unknowns. A control without a
    prior has its metric instead, scaled to match H along the gradient.
    """

    def __init__(
        self, objective: Objective, space: ControlSpace, point: Point, derivative: Floats
    ) -> None:
        self._objective, self._space, self._point, self._derivative = (
            objective,
            space,
            point,
            derivative,
        )
        self._misfit, self._priors = objective.misfit(point), objective.problem._space.priors
        self._stiffness = np.zeros(len(derivative))
        for part in (part for part in space.parts if not self._priors.covered[part].any()):
            along = np.zeros(len(derivative))
            along[part] = space.riesz(derivative)[part] if derivative[part].any() else 1.0
            seen = np.sum(self._misfit.apply(along[None]) ** 2) / space.norm(along) ** 2
            self._stiffness[part] = seen or 1.0

    def within(self, reach: float, damping: float) -> None:
        """The priors hold the unknowns back."""

    def _damped(self, step: Floats) -> Floats:
        return self._priors.precision(step) + self._stiffness * self._space.gram(step)

    def _precondition(self, derivative: Floats, free: np.ndarray) -> Floats:
        own, priors = free * derivative, self._priors
        plain = ~priors.covered * self._space.riesz(own) / (self._stiffness + priors.covered)
        return free * (priors.color(priors.color_transposed(own)) + plain)

    def solve(self, damping: float) -> tuple[Floats, float]:
        def hessian(step: Floats) -> Floats:
            self._objective.sweeps["hessian_actions"] += 1
            (seen,) = self._misfit.transposed(self._misfit.apply(step[None]))
            return seen + self._priors.precision(step) + damping * self._damped(step)

        origin, g = self._point.controls, self._derivative
        model = Quadratic(origin, g, hessian, self._precondition, _FORCING, faces=5)
        found = propose(model, self._space, np.inf)
        step = found.controls - origin
        return found.controls, float(
            damping * self.weight(step) - step @ (g + found.derivative)
        ) / 2

    def weight(self, step: Floats) -> float:
        return float(step @ self._damped(step))
