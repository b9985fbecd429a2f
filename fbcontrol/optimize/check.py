"""Test a problem's derivatives against its own forward runs."""

from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from fbcontrol.errors import InputError, RunError, trial
from fbcontrol.optimize.linesearch import ROUND_OFF
from fbcontrol.sweep.evaluation import Evaluation
from fbcontrol.sweep.problem import Problem

HALVINGS = 0.5 ** np.arange(4)
MAX_RETRIES = 8


@dataclass(frozen=True)
class Check:
    """The outcome of `check`. A rate is infinite where the remainder is down to round-off.

    Attributes:
        taylor_rates: The orders of the remainder after the derivative's term; 2 is right.
        hessian_rates: The same after the Hessian's term; 3 is right. None if not asked for.
        difference_error: The relative error of the derivative against a finite difference.
        cost: The cost at the controls.
    """

    taylor_rates: list[float]
    hessian_rates: list[float] | None
    difference_error: float
    cost: float

    @property
    def passed(self) -> bool:
        """Whether the rates reach 1.9 and 2.9, and the difference error is at most 1e-6."""
        return (
            all(rate >= 1.9 for rate in self.taylor_rates)
            and all(rate >= 2.9 for rate in self.hessian_rates or [])
            and self.difference_error <= 1e-6
        )

    def __str__(self) -> str:
        return f"The check has {'passed' if self.passed else 'failed'}: {self!r}"


def check(
    problem: Problem,
    controls: float | np.ndarray | dict[str, np.ndarray] | None = None,
    *,
    hessian: bool = False,
    seed: int = 0,
) -> Check:
    """Test the derivative of the cost and the constraints along one random direction.

    The plan of the run at `controls` is held throughout.

    Args:
        problem: The problem.
        controls: Where to test, by default at the declared values.
        hessian: Whether to test the Hessian action too.
        seed: Chooses the direction and the weights of the constraints.

    Raises:
        RunError: If the run fails at the controls, or at every step from them.
    """
    if not problem.controls:
        raise InputError("The problem has no derivative to check. Declare a control first.")
    random = np.random.default_rng(seed)
    base = problem.evaluate(problem.pack(controls))
    derivative = base.derivative()
    if not np.isfinite(derivative).all():
        raise RunError("The derivative is not finite. Look for a root or a norm of zero.")
    line = _Line(problem, base, _direction(problem, base, derivative, random))
    # An action at the base point is cheap now, while its trajectory is still there.
    action = base.hessian(line.direction) if hessian and not base.constraints else None
    h = _first_step(line, float(derivative @ line.direction))
    if base.constraints:
        line.weigh_constraints(h, random)
        derivative = base.derivative(line.weights)
        action = base.hessian(line.direction, line.weights) if hessian else None
    return _descend(line, h, derivative, action)


class _Line:
    """The cost plus weighted constraints along base + t·direction. No run is made twice."""

    def __init__(self, problem: Problem, base: Evaluation, direction: np.ndarray) -> None:
        self.problem, self.base, self.direction = problem, base, direction
        self.weights: dict[str, np.ndarray] = {}
        self._runs = {0.0: base}

    def run(self, t: float) -> Evaluation:
        if t not in self._runs:
            controls = self.base.controls + t * self.direction
            with trial():
                run = self.problem.evaluate(controls, self.base.plan)
            if isinstance(run, Evaluation) and not run.follows_plan:
                raise RunError(
                    "An event or a contact comes in another step. Check at other controls."
                )
            self._runs[t] = run
        return self._runs[t]

    def terms(self, t: float) -> np.ndarray:
        run = self.run(t)
        return np.hstack([run.cost, *(w * run.constraints[n] for n, w in self.weights.items())])

    def change(self, t: float) -> float:
        return float(np.sum(self.terms(t) - self.terms(0.0)))

    def is_within_bounds(self, t: float) -> bool:
        """Whether the step breaks no bound that holds at the base."""
        lower, upper = self.problem.bounds
        start, end = self.base.controls, self.base.controls + t * self.direction
        return bool(np.all((end >= np.minimum(lower, start)) & (end <= np.maximum(upper, start))))

    def reaches(self, t: float) -> bool:
        """Whether the run at a step is also sound, and comparable with the base."""
        with suppress(RunError):
            return self.is_within_bounds(t) and self.run(t) is not None
        return False

    def weigh_constraints(self, t: float, random: np.random.Generator) -> None:
        """Draw weights with which each constraint changes like the cost, over the step t."""
        gain = self.run(t).cost - self.base.cost or 1.0
        for name, values in self.base.constraints.items():
            change = self.run(t).constraints[name] - values
            size = max(np.abs(change).sum(), 1e-4 * np.abs(values).sum()) or 1.0
            draw = random.uniform(0.5, 1.0, values.shape)
            self.weights[name] = np.copysign(draw, change) * gain / size


def _direction(
    problem: Problem, base: Evaluation, derivative: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """A random direction in which every control matters, whatever its units.

    It points uphill, so that the entries' contributions do not cancel, except next to a bound.
    """
    slopes, scales = problem.unpack(derivative), {}
    for name, values in problem.unpack(base.controls).items():
        size, slope = np.abs(values).mean(), np.abs(slopes[name]).sum()
        if base.cost and slope:
            reach = abs(base.cost) / slope  # A change of this size would double the cost.
            size = np.clip(size or reach, 0.01 * reach, reach)
        scales[name] = np.full(values.shape, size or 1.0)
    lower, upper = problem.bounds
    below, above = np.maximum(base.controls - lower, 0), np.maximum(upper - base.controls, 0)
    scale = np.minimum(problem.pack(scales), np.maximum(below, above))
    sign = np.where(derivative == 0, random.choice([-1.0, 1.0], scale.size), np.sign(derivative))
    sign = np.where(np.minimum(below, above) < 0.02 * scale, np.where(above > below, 1, -1), sign)
    return sign * scale * random.uniform(0.1, 1.0, scale.size)


def _first_step(line: _Line, slope: float) -> float:
    """A step at which the run succeeds, and the cost's curvature is small but visible."""
    h, size, may_grow = 0.02, abs(line.base.cost), True
    for _ in range(2 * MAX_RETRIES):
        try:
            remainder = abs(line.run(h).cost - line.base.cost - h * slope)
        except RunError:
            h, may_grow = h / 10, False
            continue
        if remainder > 1e-3 * size > 0:
            h, may_grow = h * max(np.sqrt(1e-4 * size / remainder), 1e-3), False
        elif may_grow and remainder < 1e-6 * size and h < 1 and line.is_within_bounds(10 * h):
            h *= 10
        else:
            break
    return h


def _descend(line: _Line, h: float, derivative: np.ndarray, action: np.ndarray | None) -> Check:
    """Halve the steps until the check passes, or round-off is reached.

    Two orders of a remainder can cancel and spoil a rate. They cease to on shorter steps, and
    they add up on the opposite ones. An error in a derivative only shows more on short steps.
    """
    for halvings in range(MAX_RETRIES):
        outcome, has_room = _compare(line, h / 2**halvings, derivative, action)
        if outcome.passed or not has_room:
            break
    opposite = -2 * h / 2**halvings
    if not outcome.passed and not has_room and line.reaches(opposite):
        return _compare(line, opposite, derivative, action)[0]
    return outcome


def _compare(
    line: _Line, h: float, derivative: np.ndarray, action: np.ndarray | None
) -> tuple[Check, bool]:
    """The check with steps from h down, and whether round-off leaves room for shorter ones."""
    steps = h * HALVINGS
    slope = derivative @ line.direction
    size = max(np.abs(line.terms(t)).sum() for t in (0.0, h))
    noise = ROUND_OFF * size
    remainders = np.array([line.change(t) for t in steps]) - slope * steps
    taylor_rates, hessian_rates = _rates(remainders, noise), None
    if action is not None:
        remainders -= 0.5 * (action @ line.direction) * steps**2
        hessian_rates = _rates(remainders, noise)
    # Near a stationary point, a slope that round-off would hide is no fair yardstick.
    yardstick = max(np.abs(derivative) @ np.abs(line.direction), 1e6 * noise / abs(steps[-1]))
    error = abs(_difference(line, steps) - slope) / (yardstick or 1.0)
    outcome = Check(taylor_rates, hessian_rates, float(error), float(line.base.cost))
    return outcome, abs(remainders[-1]) > noise


def _rates(remainders: np.ndarray, noise: float) -> list[float]:
    sizes = np.abs(remainders)
    return [
        np.inf if fine <= noise else float(np.log2(max(coarse, noise) / fine))
        for coarse, fine in pairwise(sizes)
    ]


def _difference(line: _Line, steps: np.ndarray) -> float:
    """The slope at 0 to fourth order: by central differences, or one-sided ones at a bound."""
    if line.reaches(-steps[-2]):
        coarse, fine = ((line.change(t) - line.change(-t)) / (2 * t) for t in steps[-2:])
        return (4 * fine - coarse) / 3
    quotients = [line.change(t) / t for t in steps]
    return float(np.array([-1, 14, -56, 64]) @ quotients / 21)
