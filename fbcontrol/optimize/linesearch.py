"""Backtracking from a proposed step, on the plan of the point where it starts."""

from dataclasses import dataclass

import numpy as np

from fbcontrol.errors import RunError
from fbcontrol.optimize.objective import Objective, Point

ARMIJO = 1e-4
MAX_TRIALS = 10
ROUND_OFF = 1e-12  # The relative noise in a cost, after many solves.


@dataclass(frozen=True)
class Step:
    """An accepted step.

    Attributes:
        point: Where it ends.
        derivative: The merit's derivative there.
        fraction: The part of the proposed step that was taken.
        decrease: By how much the merit fell.
        blocked: Whether the run failed on a longer step.
    """

    point: Point
    derivative: np.ndarray
    fraction: float
    decrease: float
    blocked: bool


def backtrack(
    objective: Objective, start: Point, derivative: np.ndarray, target: np.ndarray
) -> Step | None:
    """Find a point with enough decrease on the way to `target`, or None if there is none."""
    direction = target - start.controls
    merit, slope = objective.merit(start), float(derivative @ direction)
    noise = ROUND_OFF * max(abs(merit), abs(start.cost))
    t, blocked = 1.0, False
    for trial in range(MAX_TRIALS):
        controls = np.clip(target - (1 - t) * direction, *objective.problem.bounds)
        if slope >= 0 or np.array_equal(controls, start.controls):
            break
        shortest = 0.1 if trial < 2 else 0.02
        try:
            point = objective.evaluate(controls, start)
            change = objective.merit(point) - merit
            if max(-slope, change) <= noise:
                # The costs differ by round-off alone, but their slopes still tell the change.
                arrival = objective.derivative(point)
                change = 0.5 * t * (slope + arrival @ direction)
                if change <= ARMIJO * t * slope:
                    return Step(point, arrival, t, -change, blocked)
            elif change <= ARMIJO * t * slope:
                return Step(point, objective.derivative(point), t, -change, blocked)
        except RunError:
            t, blocked = 3 * shortest * t, True
            continue
        t *= _interpolate(objective, start, point, t * slope, change, shortest)
    return None


def _interpolate(
    objective: Objective, start: Point, end: Point, slope: float, change: float, shortest: float
) -> float:
    """The fraction of a rejected step at which the merit is expected to be least.

    The penalties have kinks, which no parabola fits. So they are evaluated on interpolated
    constraint values, and the parabola stands for the rest.
    """
    fractions = np.append(np.geomspace(shortest, 0.8, 60), 1.0)
    penalties = np.zeros_like(fractions)
    for name, penalty in objective.penalties.items():
        values = start.constraints[name]
        shift = end.constraints[name] - values
        penalties += [penalty.value(values + t * shift) - penalty.value(values) for t in fractions]
        slope -= penalty.weights(values) @ shift
    expected = penalties + slope * fractions + (change - penalties[-1] - slope) * fractions**2
    return float(fractions[np.argmin(expected[:-1])])
