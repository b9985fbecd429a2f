"""What an optimisation returns."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from fbcontrol import views
from fbcontrol.model.controls import Control
from fbcontrol.model.look import Look
from fbcontrol.sweep.problem import Problem

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Context:
    """What the pictures of a result need of its problem, as plain data.

    Attributes:
        controls: Their times, points and bounds.
        given: The same before any refinement.
        first_guess: Where the optimisation began, for `given`. Empty if that is not known.
        start: The first time level.
    """

    controls: dict[str, Control]
    given: dict[str, Control]
    first_guess: dict[str, np.ndarray]
    start: float
    look: Look


@dataclass(frozen=True)
class ConstraintReport:
    """How one constraint stands at the result's controls.

    Attributes:
        violation: The largest distance of its values from their limits, in its own units.
        multiplier: One per value, such that cost + multiplier · values is stationary: positive
            at an upper limit, negative at a lower limit and zero in between.
    """

    violation: float
    multiplier: np.ndarray


@dataclass(frozen=True)
class Result(views.Viewable):
    """The last accepted iterate of an optimisation, and how it was reached.

    Attributes:
        controls: The controls, by name.
        cost: Their cost, without any penalty for constraints.
        initial_cost: The cost at the starting point.
        status: "running", "converged", "max_evaluations", "stalled" or "infeasible".
        message: Why the optimisation stopped, in a sentence.
        iterations: The number of accepted steps.
        evaluations: The number of forward sweeps, over all resumed runs.
        history: Arrays by name, with one entry for the starting point and one per iteration.
        constraints: A report on each constraint, by name.
        state: All else that `minimize` needs to go on. Its layout is private.
        method: The one that was used.
        problem: The finer or coarser problem that the controls are for; None for the given one.
        verification: With `refine`, that of these controls.
    """

    controls: dict[str, np.ndarray] = field(repr=False)
    cost: float
    initial_cost: float
    status: str
    message: str
    iterations: int
    evaluations: int
    history: dict[str, np.ndarray] = field(repr=False)
    constraints: dict[str, ConstraintReport] = field(repr=False)
    state: dict[str, np.ndarray] = field(repr=False)
    method: str = "lbfgs"
    problem: Problem | None = field(default=None, repr=False, compare=False)
    verification: Any = field(default=None, repr=False, compare=False)
    _context: Context | None = field(default=None, repr=False, compare=False, kw_only=True)

    def plot(self) -> "Figure":
        """Draw the controls with their bounds and the first guess, and the history."""
        return views.figure(self)
