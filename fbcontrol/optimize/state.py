"""What an optimiser carries from one iterate to the next, and its form as plain arrays."""

from dataclasses import asdict, dataclass, field, fields
from typing import Any

import numpy as np

from fbcontrol.errors import InputError
from fbcontrol.optimize.lagrangian import Penalty
from fbcontrol.optimize.lbfgs import Memory
from fbcontrol.optimize.objective import Objective, Point
from fbcontrol.optimize.result import Result


@dataclass
class State:
    """The current iterate, and what has been learnt on the way to it.

    Attributes:
        point: The iterate.
        derivative: The merit's derivative there.
        memory: The quasi-Newton pairs.
        scales: That of each control.
        gradient_norm: The length of the gradient in the free controls.
        reference_norm: The gradient norm to which the tolerance is relative.
        radius: The longest step to try next; zero if there is nothing to go by.
        step_length: The length of the last step.
        round_norm: The gradient norm that counts as the start of this round of multipliers.
        round_steps: The number of steps in this round.
        restoring: Whether the next step serves only to lower a violation, and so to measure it.
        recent: For the last few steps, whether a failed run cut each short, and what it gained.
        prices: In SQP's merit function, the cost of a unit violation of each constraint.
        damping: That of Levenberg–Marquardt.
        reach: By how many times its size that method may change an unknown.
        is_sqp: Whether the multipliers are those of SQP, with no penalties.
    """

    point: Point
    derivative: np.ndarray
    memory: Memory
    scales: np.ndarray
    gradient_norm: float = 0.0
    reference_norm: float = 0.0
    radius: float = 0.0
    step_length: float = 0.0
    round_norm: float = 0.0
    round_steps: int = 0
    restoring: bool = False
    recent: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))
    prices: np.ndarray = field(default_factory=lambda: np.empty(0))
    damping: float = 0.0
    reach: float = 2.0
    is_sqp: bool = False


_NUMBERS = [field.name for field in fields(State) if field.type in (float, int, bool)]
_ARRAYS = ["derivative", "scales", "recent", "prices"]


def save(state: State, objective: Objective) -> dict[str, np.ndarray]:
    """The arrays for `Result.state`."""
    values = {name: getattr(state, name) for name in (*_NUMBERS, *_ARRAYS)} | objective.sweeps
    values |= {"held": state.point.held, "inputs": objective.inputs, "levels": state.point.levels}
    values |= {"steps": state.memory.steps, "changes": state.memory.changes}
    for index, (name, penalty) in enumerate(objective.penalties.items()):
        entries = asdict(penalty) | {"values": state.point.constraints[name]}
        values |= {f"constraint{index}_{key}": value for key, value in entries.items()}
    return {name: np.asarray(value) for name, value in values.items()}


def restore(result: Result, objective: Objective) -> State:
    """The state that a result was made from. Sets the objective's penalties and counts."""
    problem = objective.problem
    saved = {"scales": np.ones(len(problem.controls))} | result.state  # Older ones lack some.
    if set(result.constraints) != set(problem.constraints) or "derivative" not in saved:
        raise InputError(
            "This result does not hold the optimiser's state for this problem and its "
            "constraints. Start afresh from it, with initial=result.controls."
        )
    objective.sweeps = {name: int(saved.get(name, 0)) for name in objective.sweeps}
    values = {}
    for index, name in enumerate(problem.constraints):
        entries = (saved[f"constraint{index}_{field.name}"] for field in fields(Penalty))
        objective.penalties[name] = Penalty(*map(_unwrap, entries))
        values[name] = saved[f"constraint{index}_values"]
    held, levels = bool(saved["held"]), saved.get("levels", np.empty(0))
    point = Point(problem.pack(result.controls), result.cost, values, held, None, levels)
    given = {name: _unwrap(saved[name]) for name in (*_NUMBERS, *_ARRAYS) if name in saved}
    return State(point, memory=Memory(saved["steps"], saved["changes"]), **given)


def _unwrap(array: np.ndarray) -> Any:
    return array if array.ndim else array.item()
