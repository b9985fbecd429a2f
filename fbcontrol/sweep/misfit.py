"""The residuals of a run's fits, and their derivatives by the controls."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass

import numpy as np

from fbcontrol.arrays import Floats
from fbcontrol.errors import RunError
from fbcontrol.model.operations import FIT
from fbcontrol.sweep import sweeps
from fbcontrol.sweep.readings import Readings
from fbcontrol.sweep.run import Run
from fbcontrol.sweep.trajectory import Trajectory


@dataclass(frozen=True)
class Misfit:
    """All readings of a run, fit after fit. J is the Jacobian of the residuals.

    Attributes:
        residuals: The model less the readings, in units of their noise.
        sweeping: Surrounds a sweep, and gives the trajectory.
        width: How many directions one pass may carry.
    """

    run: Run
    residuals: Floats
    noise: Floats
    sweeping: Callable[[], AbstractContextManager[Trajectory]]
    width: int

    def _tangents(self, directions: Floats) -> Iterator[Readings]:
        for start in range(0, len(directions), self.width):
            with self.sweeping() as trajectory:
                changes = sweeps.tangents(trajectory, directions[start : start + self.width])
            yield changes

    def apply(self, directions: Floats) -> Floats:
        """J d for each row d, as rows."""
        parts = [changes.totals()[FIT].T / self.noise for changes in self._tangents(directions)]
        if not np.isfinite(rows := np.vstack([np.empty((0, len(self.noise))), *parts])).all():
            raise RunError("The readings' derivatives are not finite. Look for a root of zero.")
        return rows

    def transposed(self, weights: Floats) -> Floats:
        """Jᵀ w for each row w, as rows."""
        parts = []
        for start in range(0, len(weights), self.width):
            many = [{FIT: row / self.noise} for row in weights[start : start + self.width]]
            with self.sweeping() as trajectory:
                parts.append(sweeps.adjoints(trajectory, many))
        return np.vstack(parts)

    def observables(self, directions: Floats) -> dict[str, tuple[Floats, Floats]]:
        """Of a run that observes: each value, and its change with a column for each direction."""

        def by_name(readings: Readings) -> dict[str, Floats]:
            fits = self.run.first.program.fits
            return readings.observed("final value") | readings.observed("observable", fits)

        parts = [by_name(changes) for changes in self._tangents(directions)]
        return {
            name: (values, np.hstack([np.empty((len(values), 0)), *(part[name] for part in parts)]))
            for name, values in by_name(self.run.readings).items()
        }
