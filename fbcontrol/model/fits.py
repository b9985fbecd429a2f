"""Readings that a model is to match."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fbcontrol.arrays import Floats
from fbcontrol.errors import InputError
from fbcontrol.model.controls import checked_array
from fbcontrol.model.timeline import Timeline


@dataclass(frozen=True)
class Fit:
    """The readings of one `m.fit`, without their gaps.

    Attributes:
        times: When each was taken.
        readings: What was measured.
        noise: The standard deviation of each.
        model: What a run gives at those times.
    """

    times: Floats
    readings: Floats
    noise: Floats
    model: Floats

    @property
    def residuals(self) -> Floats:
        """The readings less the model, in units of the noise."""
        return (self.readings - self.model) / self.noise


def checked_fit(
    name: str, times: ArrayLike, readings: ArrayLike, noise: ArrayLike, line: Timeline
) -> Fit:
    """The arguments of `m.fit`, with a model that is still unknown."""
    what = f"the fit {name!r}"
    try:
        when, values, deviations = (
            np.ma.filled(np.ma.array(given, dtype=float), np.nan)
            for given in (times, readings, noise)
        )
    except (TypeError, ValueError):
        raise InputError(
            f"The times, readings and noise of {what} must be numbers, with NaN for a gap."
        ) from None
    when, values = np.atleast_1d(when, values)
    if when.ndim != 1 or values.shape != when.shape or deviations.shape not in ((), when.shape):
        raise InputError(
            f"The times, readings and noise of {what} have the shapes {when.shape}, {values.shape} "
            f"and {deviations.shape}. Give a reading for each time, and one m.fit for each sensor."
        )
    kept = ~np.isnan(values)
    when = checked_array(when[kept], None, f"`times` of {what}")
    values, deviations = values[kept], np.broadcast_to(deviations, kept.shape)[kept]
    if not kept.any() or np.isinf(values).any():
        raise InputError(f"The readings of {what} are all gaps, or one is infinite.")
    if not ((deviations > 0) & (deviations < np.inf)).all():
        raise InputError(f"The noise of {what} is a standard deviation: give a positive number.")
    slack = 1e-9 * line.span
    if when.min() < line.start - slack or when.max() > line.until + slack:
        raise InputError(
            f"The readings of {what} go from t = {when.min():g} to {when.max():g}, and the run "
            f"from {line.start:g} to {line.until:g}. Check their unit and their zero, leave out "
            "those beyond the run, or make it longer."
        )
    return Fit(when, values, deviations, np.full(len(when), np.nan))
