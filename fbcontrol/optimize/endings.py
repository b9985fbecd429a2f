"""Why an optimisation stopped, and what the user can do about it."""

import numpy as np

from fbcontrol.errors import TangleError
from fbcontrol.optimize.linesearch import Step
from fbcontrol.optimize.objective import EventMissedError, Objective
from fbcontrol.optimize.state import State
from fbcontrol.remesh import REMESHABLE
from fbcontrol.sweep.evaluation import Evaluation

WINDOW = 5  # So many steps show whether failing runs hold the optimiser up.
FLAT = 0.02  # A mesh that has lost all but this part of its quality is about to tangle.

MESSAGES = {
    "running": "The optimisation is under way.",
    "converged": "The gradient norm fell below the tolerance.",
    "max_evaluations": "The evaluations are used up. Resume with more to go on.",
    "stalled": "No step lowers the cost: it is at round-off, or not smooth.",
    "infeasible": "No controls near these meet the constraints. Relax them or the bounds.",
}


def note(state: State, step: Step | None, blocked: bool = False) -> None:
    """Enter a step, or the lack of one, among the recent ones."""
    row = (step.blocked, step.decrease) if step else (blocked, 0.0)
    state.recent = np.vstack([state.recent, row])[-WINDOW:]


def is_cornered(state: State, first_cost: float) -> bool:
    """Whether most steps are cut short by runs that fail, and gain next to nothing."""
    blocked, gains = state.recent.T
    worthwhile = 0.01 * min(abs(state.point.cost), abs(first_cost - state.point.cost))
    return bool(blocked.sum() > WINDOW / 2 and 0 < gains[-3:].sum() <= worthwhile)


def message(status: str, state: State, objective: Objective) -> str:
    """The reason for a status. Where more evaluations would not help, it names what would."""
    run, obstacle, blocked = state.point.evaluation, objective.obstacle, state.recent[:, 0]
    if status == "running" or not isinstance(run, Evaluation):
        return MESSAGES[status]
    opening = "The evaluations are used up. " * (status == "max_evaluations")
    if run._instability:
        return opening + run._instability
    if status == "converged":
        return MESSAGES[status]
    is_held_up = blocked.sum() > WINDOW / 2 or (status == "stalled" and blocked[-2:].any())
    is_flat = run.min_quality < FLAT * objective.problem.domain.min_quality()
    if is_flat or (is_held_up and isinstance(obstacle, TangleError)):
        problem, remedy = objective.problem, "Take"
        if problem.remesh or (problem.domain.cell_type, problem.domain.degree) in REMESHABLE:
            remedy = "Remesh sooner, take" if problem.remesh else "Turn on remeshing, take"
        trial = f" In a trial: {str(obstacle).partition('. ')[0]}." if is_held_up else ""
        return (
            f"{opening}The cost falls only where the mesh is about to tangle, so these controls "
            f"are no optimum. {remedy} shorter steps, or hold the controls back with bounds, "
            f"a cost or a constraint.{trial}"
        )
    if is_held_up and isinstance(obstacle, EventMissedError):
        return (
            f"{opening}The cost falls only where runs end before the event of m.stop_when comes: "
            "let them last longer."
        )
    if is_held_up and obstacle:
        return f"{opening}The cost falls only where runs fail. In the last of them: {obstacle}"
    return MESSAGES[status]
