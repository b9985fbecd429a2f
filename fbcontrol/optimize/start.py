"""The state with which an optimisation begins: afresh, resumed, or from another problem's."""

import numpy as np

from fbcontrol.optimize.lagrangian import Penalty
from fbcontrol.optimize.lbfgs import Memory
from fbcontrol.optimize.objective import Objective
from fbcontrol.optimize.reach import first_point
from fbcontrol.optimize.result import Result
from fbcontrol.optimize.scales import find_scales
from fbcontrol.optimize.space import ControlSpace
from fbcontrol.optimize.state import State, restore


def afresh(objective: Objective, controls: np.ndarray, probe: bool) -> State:
    """The state at the starting point, with the penalties still switched off.

    A method that finds its own scales has no need to `probe` for them.
    """
    point = first_point(objective, controls)
    for name, limits in objective.problem.constraints.items():
        multiplier = np.zeros_like(point.constraints[name])
        objective.penalties[name] = Penalty(limits.lower, limits.upper, multiplier)
    derivative = objective.derivative(point)
    scales = find_scales(objective, point, derivative, probe)
    norm = ControlSpace(objective.problem, scales).gradient_norm(point.controls, derivative)
    return State(point, derivative, Memory.empty(controls.size), scales, norm, norm)


def resumed(objective: Objective, result: Result) -> State:
    """The state of an earlier result for the same problem."""
    state = restore(result, objective)
    if not objective.holds_plans:  # Otherwise the point is evaluated afresh anyway.
        inputs = result.state.get("inputs", objective.inputs)
        objective.confirm(state.point, inputs, result.initial_cost)
    return state


def convert(objective: Objective, state: State, is_sqp: bool) -> None:
    """Make a state fit for SQP, or for the augmented Lagrangian, which drops SQP's multipliers."""
    if state.is_sqp == is_sqp:
        return
    weights = objective.weights(state.point)
    if not is_sqp and any(own.any() for own in weights.values()):
        state.point = objective.revisit(state.point)
        weights = {name: 0 * own for name, own in weights.items()}
    objective.penalties = {
        name: Penalty(p.lower, p.upper, weights[name], scale=p.scale)
        for name, p in objective.penalties.items()
    }
    if not is_sqp and state.point.evaluation is not None:
        state.derivative = objective.derivative(state.point)
    state.is_sqp, state.restoring, state.round_steps = is_sqp, False, 0
