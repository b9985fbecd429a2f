"""Hand what an optimiser has learnt on one level to the next."""

from dataclasses import replace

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


def handed_over(result: Result, old: Problem, objective: Objective) -> State:
    """The state for the objective's problem, from a result for another variant of it."""
    new, before = objective.problem, Objective(old, 0)
    state, carrier = restore(result, before), Carrier(old._first, new._first)
    objective.sweeps = before.sweeps
    point = _nearest(objective, carrier.controls(state.point.controls))

    for name, penalty in before.penalties.items():
        stepwise, values = new.constraints[name].stepwise, point.constraints[name]
        rows, size = len(state.point.levels) - 1 if stepwise else 1, penalty.multiplier.size
        penalty = replace(
            penalty,
            multiplier=carrier.multipliers(name, penalty.multiplier, rows),
            rho=penalty.rho * size / values.size,
            last_residual=np.inf,
            last_fall=np.inf,
        )
        if stepwise:
            penalty = penalty.retimed(state.point.levels, point.levels)
        objective.penalties[name] = penalty.resized(values)

    # A step is a control. A change of the derivative is one only after the Riesz map.
    size = point.controls.size
    steps = np.reshape([carrier.controls(s) for s in state.memory.steps], (-1, size))
    changes = [new.gram(carrier.controls(old.riesz(y))) for y in state.memory.changes]
    convex = np.vecdot(steps, np.reshape(changes, steps.shape)) > 0
    derivative = objective.derivative(point)
    norm = ControlSpace(new, state.scales).gradient_norm(point.controls, derivative)
    return replace(
        state,
        point=point,
        derivative=derivative,
        memory=Memory(steps[convex], np.reshape(changes, steps.shape)[convex]),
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
