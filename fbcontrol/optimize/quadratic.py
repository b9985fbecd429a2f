"""Minimise a quadratic model within the bounds and a trust region, by projected CG."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fbcontrol.optimize.space import ControlSpace

MAX_CG_ITERATIONS = 250


@dataclass(frozen=True)
class Quadratic:
    """The model g·d + ½ d·Bd of the change in cost, and how hard to work on it.

    Attributes:
        origin: The controls at d = 0.
        derivative: g.
        hessian: The action of B.
        precondition: Takes a derivative and a mask of free controls to a direction in those.
        forcing: The factor by which the model's gradient should fall.
        faces: How many sets of active bounds may be tried.
    """

    origin: np.ndarray
    derivative: np.ndarray
    hessian: Callable[[np.ndarray], np.ndarray]
    precondition: Callable[[np.ndarray, np.ndarray], np.ndarray]
    forcing: float
    faces: int


@dataclass(frozen=True)
class Proposal:
    """Controls within the bounds, and the model's derivative there."""

    controls: np.ndarray
    derivative: np.ndarray


def propose(model: Quadratic, space: ControlSpace, radius: float) -> Proposal:
    """Lower the model, going about `radius` from its origin at most."""
    point = Proposal(model.origin, model.derivative)
    target = 0.0
    for _ in range(model.faces):
        free = space.free(point.controls, point.derivative)
        size = point.derivative @ model.precondition(point.derivative, free)
        target = target or model.forcing**2 * size
        if size <= target:
            break
        step, change, at_radius = _steihaug(model, space, point, free, radius, target)
        point = _projected_search(model, space, point, step, change)
        if at_radius and space.norm(point.controls - model.origin) > 0.8 * radius:
            break
    return point


def _steihaug(
    model: Quadratic,
    space: ControlSpace,
    start: Proposal,
    free: np.ndarray,
    radius: float,
    target: float,
) -> tuple[np.ndarray, np.ndarray, bool]:
    """CG in the free controls. Returns a step, B times it, and whether the radius cut it short."""
    step, change, direction = np.zeros((3, free.size))
    residual = free * start.derivative
    basis: list[tuple[np.ndarray, np.ndarray]] = []
    previous = np.inf
    for _ in range(MAX_CG_ITERATIONS):
        gradient = model.precondition(residual, free)
        size = residual @ gradient
        if size <= target:
            break
        basis.append((residual, gradient / size))
        direction = size / previous * direction - gradient
        action = model.hessian(direction)
        curvature = direction @ action
        reach = _reach(space, start.controls - model.origin + step, direction, radius)
        if size >= reach * curvature:
            return step + reach * direction, change + reach * action, True
        length = size / curvature
        step, change = step + length * direction, change + length * action
        residual, previous = residual + length * free * action, size
        # Orthogonality lost to round-off would be paid for in Hessian actions.
        for old, dual in basis:
            residual -= (residual @ dual) * old
    return step, change, False


def _reach(space: ControlSpace, offset: np.ndarray, direction: np.ndarray, radius: float) -> float:
    """The t ≥ 0 at which offset + t·direction leaves the trust region."""
    dual = space.gram(direction)
    a, b = direction @ dual, offset @ dual
    room = max(radius**2 - space.norm(offset) ** 2, 0.0)
    return float(np.sqrt((b / a) ** 2 + room / a) - b / a)


def _projected_search(
    model: Quadratic, space: ControlSpace, start: Proposal, step: np.ndarray, change: np.ndarray
) -> Proposal:
    """Follow a step, bent along the bounds, as far as it lowers the model."""
    gap = np.where(step > 0, space.upper, space.lower) - start.controls
    moving = (step != 0) & (gap != 0)
    first_bound = (1 + 1e-10) * np.min(gap[moving] / step[moving], initial=1.0)
    lengths = [t for t in (1.0, 0.5, 0.2, 0.05) if t > first_bound]
    for t in lengths + [min(first_bound, 1.0) / 4**k for k in range(6)]:
        straight = start.controls + t * step
        controls = space.clip(straight)
        moved = controls - start.controls
        slope = start.derivative @ moved
        if slope > 0:
            continue
        action = t * change if np.array_equal(controls, straight) else model.hessian(moved)
        if slope + 0.5 * moved @ action <= 0.01 * slope:
            return Proposal(controls, start.derivative + action)
    return start
