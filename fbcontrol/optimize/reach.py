"""From a first guess at which a required event never comes, to one at which it does."""

import numpy as np

from fbcontrol.errors import RunError
from fbcontrol.optimize.linesearch import MAX_TRIALS
from fbcontrol.optimize.objective import BudgetSpentError, EventMissedError, Objective, Point
from fbcontrol.optimize.scales import reaches, widths
from fbcontrol.optimize.space import ControlSpace

OVERSHOOT = 1.5  # Aiming past the level makes the event come before the last step.


def first_point(objective: Objective, controls: np.ndarray) -> Point:
    """The point at `controls`, or the first one with an event on Newton's way to its level."""
    plain = ControlSpace(objective.problem)
    controls = plain.clip(controls)
    try:
        return objective.evaluate(controls)
    except EventMissedError as error:
        missed = error
    try:
        while True:
            objective.sweeps["adjoints"] += 1
            derivative = missed.derivative()
            scales = np.minimum(reaches(plain, derivative, missed.miss), widths(plain))
            scales[np.isinf(scales) | (scales == 0)] = 1.0  # These controls will not move.
            space = ControlSpace(objective.problem, scales)
            gradient = space.gradient(derivative, space.free(controls, derivative))
            if not (slope := derivative @ gradient) > 0:
                break
            step = OVERSHOOT * missed.miss / slope * gradient
            for trial in (space.clip(controls - step / 3**k) for k in range(MAX_TRIALS)):
                try:
                    return objective.evaluate(trial)
                except EventMissedError as error:
                    if error.miss < 0.999 * missed.miss:
                        controls, missed = trial, error
                        break
                except RunError:
                    continue
            else:
                break
    except BudgetSpentError:
        raise RunError(f"{missed} The evaluations ran out before any reached it.") from None
    raise RunError(f"{missed} No controls near these, within the bounds, reach it.")
