"""Hand what an optimiser has learnt on one level, or one horizon, to the next."""

from dataclasses import replace
from typing import Protocol

import numpy as np

from fbcontrol.arrays import Floats
from fbcontrol.errors import RunError
from fbcontrol.optimize.lbfgs import Memory
from fbcontrol.optimize.objective import Objective, Point
from fbcontrol.optimize.reach import first_point
from fbcontrol.optimize.result import Result
from fbcontrol.optimize.space import ControlSpace
from fbcontrol.optimize.state import State, restore
from fbcontrol.sweep.carrier import Carrier
from fbcontrol.sweep.problem import Problem

_SHARES = (1.0, 0.9, 0.6, 0.3, 0.0)  # Of the way from the first guess, tried in turn.


class Carry(Protocol):
    """Takes the parts of an iterate from one problem to another."""

    def controls(self, flat: Floats) -> Floats:
        """Flat controls."""

    def multipliers(self, name: str, values: Floats, steps: int) -> Floats:
        """Those of a constraint, still for the old steps."""

    def memory(self, state: State) -> Memory:
        """The quasi-Newton pairs."""


class _Across(Carrier):
    """Between two variants."""

    def __init__(self, old: Problem, new: Problem) -> None:
        super().__init__(old._first, new._first)
        self._riesz, self._gram = old.riesz, new.gram

    def memory(self, state: State) -> Memory:
        """A step is a control. A change of the derivative is one only after the Riesz map."""
        changes = [self._gram(self.controls(self._riesz(y))) for y in state.memory.changes]
        return Memory(np.array([self.controls(s) for s in state.memory.steps]), np.array(changes))


def handed_over(
    result: Result, old: Problem, objective: Objective, carrier: Carry | None = None
) -> State:
    """The state for the objective's problem, from a result for another: by default a variant."""
    new, before = objective.problem, Objective(old, 0)
    state, carrier = restore(result, before), carrier or _Across(old, new)
    objective.sweeps = before.sweeps
    point = _nearest(objective, carrier.controls(state.point.controls))

    for name, limits in new.constraints.items():
        penalty, stepwise, values = before.penalties[name], limits.stepwise, point.constraints[name]
        rows, size = len(state.point.levels) - 1 if stepwise else 1, penalty.multiplier.size
        penalty = replace(
            penalty,
            multiplier=carrier.multipliers(name, penalty.multiplier, rows),
            rho=penalty.rho * size / values.size,
            lower=limits.lower,
            upper=limits.upper,
            last_residual=np.inf,
            last_fall=np.inf,
        )
        if stepwise:
            penalty = penalty.retimed(state.point.levels, point.levels)
        objective.penalties[name] = penalty.resized(values)

    pairs = carrier.memory(state)
    steps, changes = (a.reshape(-1, point.controls.size) for a in (pairs.steps, pairs.changes))
    convex = np.vecdot(steps, changes) > 0
    derivative = objective.derivative(point)
    norm = ControlSpace(new, state.scales).gradient_norm(point.controls, derivative)
    return replace(
        state,
        point=point,
        derivative=derivative,
        memory=Memory(steps[convex], changes[convex]),
        gradient_norm=norm,
        reference_norm=state.reference_norm or norm,
        radius=max(state.radius, float(np.median(_lengths(new, state.scales, steps) or [0.0]))),
        round_norm=norm,
        round_steps=0,
        recent=state.recent[:0],
    )


def _lengths(problem: Problem, scales: Floats, steps: Floats) -> list[float]:
    return list(map(ControlSpace(problem, scales).norm, steps))


def _nearest(objective: Objective, controls: Floats) -> Point:
    """The point at the controls, or if the run fails there, one towards the first guess."""
    guess = objective.problem.pack(None)
    for share in _SHARES:
        try:
            return first_point(objective, controls + (1 - share) * (guess - controls))
        except RunError:
            if not share:
                raise
    raise AssertionError
