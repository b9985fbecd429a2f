"""A scale for each control, so that their units do not decide which of them moves.

A control's scale is the width of its bounds, or else the distance over which it alone changes the
cost by about the whole cost.
"""

from contextlib import suppress

import numpy as np

from fbcontrol.errors import RunError
from fbcontrol.optimize.objective import BudgetSpentError, Objective, Point
from fbcontrol.optimize.space import ControlSpace

PROBES = 6  # The most forward sweeps for one control.


def widths(space: ControlSpace) -> np.ndarray:
    """The length of each control's box; infinite if it is open."""
    width = space.upper - space.lower
    lengths = space.lengths(np.where(np.isfinite(width), width, 0.0))
    is_open = [not np.isfinite(width[part]).all() for part in space.parts]
    return np.where(is_open, np.inf, lengths)


def reaches(space: ControlSpace, derivative: np.ndarray, change: float) -> np.ndarray:
    """How far each control must go alone to bring about a change; infinite if it has no effect."""
    with np.errstate(divide="ignore"):
        return change / space.lengths(space.riesz(derivative))


def find_scales(
    objective: Objective, point: Point, derivative: np.ndarray, probe: bool
) -> np.ndarray:
    """The scales at the starting point, which is the latest one. To `probe` takes sweeps."""
    space = ControlSpace(objective.problem)
    if len(space.parts) == 1:
        return np.ones(1)
    width = widths(space)
    width[width == 0] = 1.0  # Such a control is fixed.
    scales, slopes = reaches(space, derivative, 2 * abs(point.cost) or 1.0), derivative.copy()
    if not point.cost:  # Then only the ratios of these mean anything.
        known = np.isfinite(scales) & np.isfinite(width)
        scales *= np.min(width[known] / scales[known]) if known.any() else 1.0
    scales = np.minimum(scales, width)
    for name, penalty in objective.penalties.items():
        if (idle := np.isinf(scales)).any() and (room := penalty.room(point.constraints[name])):
            sensitivity = objective.sensitivity(point, name)
            scales[idle] = reaches(space, sensitivity, room)[idle]
            slopes = np.where(space.spread(idle), sensitivity, slopes)
    idle = np.isinf(scales)
    scales[idle] = space.lengths(point.controls)[idle]
    scales[scales == 0] = 1.0

    downhill = np.where(space.spread(idle), 1.0, -space.riesz(slopes))
    with suppress(BudgetSpentError):
        for k in np.flatnonzero(np.isinf(width)) if point.cost and probe else []:
            direction = downhill * space.spread(np.arange(len(scales)) == k)
            direction /= space.norm(direction)
            scales[k] = _probe(objective, space, point, derivative, direction, scales[k], idle[k])
    return scales


def _probe(
    objective: Objective,
    space: ControlSpace,
    point: Point,
    derivative: np.ndarray,
    direction: np.ndarray,
    length: float,
    may_grow: bool,
) -> float:
    """Correct a length by the cost's curvature, since a slope can be as small as round-off."""
    short, long = 0.0, np.inf
    for _ in range(PROBES):
        step = space.clip(point.controls + length * direction) - point.controls
        try:
            change = objective.evaluate(point.controls + step, point).cost - point.cost
            bend = abs((change - derivative @ step) / point.cost)
            factor = 1 / np.sqrt(max(bend, 1e-12))
        except RunError:
            factor = 0.1 ** (1 + 2 * np.isfinite(long))
        if 0.2 < factor < 5:
            return length * min(factor, 1.0)
        if factor > 1 and not may_grow and long == np.inf:
            break
        short, long = (length, long) if factor > 1 else (short, length)
        if long < 25 * short:
            return short
        length = np.sqrt(short * long) if short and long < np.inf else length * factor
    return length
