"""Tell from the adjoint whether a run is unstable."""

from collections.abc import Mapping

import numpy as np
from mpi4py import MPI

from fbcontrol.arrays import Floats
from fbcontrol.model.operations import Quantity
from fbcontrol.sweep.run import Run
from fbcontrol.sweep.segment import Packed

_UNSTABLE = np.log(1e4)
_JUMPS = 2  # So many steps are put down to a cost or a constraint that is read there.


class Growth:
    """Follows by how much a change of the state, as large as the state, would change the cost.

    That has the unit of the cost. A run is unstable if it grows steadily on the way back, by far
    more than a running cost adds, and to far more than the cost itself.
    """

    def __init__(self, run: Run, weights: Mapping[Quantity, Floats]) -> None:
        self._run, self._weights = run, weights
        self._effects = np.zeros(run.pace.count + 2)

    def note(self, step: int, bars: Packed) -> None:
        """Take the adjoints of the state before a step."""
        pairs = zip(self._run.magnitudes, bars, strict=False)
        self._effects[step] = sum(size * abs(bar).sum() for size, bar in pairs if bar is not None)

    def warning(self) -> str | None:
        """What to tell the user, if anything. All ranks call this."""
        run, effects = self._run, self._effects
        run.first.domain.comm.Allreduce(MPI.IN_PLACE, effects)
        steps = np.flatnonzero(np.isfinite(effects) & (effects > 0))[::-1]
        if len(steps) <= _JUMPS + 1:
            return None
        levels = np.maximum.accumulate(np.log(effects[steps] / np.arange(1, len(steps) + 1)))
        rises = np.diff(levels)
        rises = np.minimum(rises, np.sort(rises)[-_JUMPS - 1])
        if (rise := rises.sum()) < _UNSTABLE:
            return None
        totals = run.readings.totals()
        cost = sum(np.abs(weight * totals[q]).sum() for q, weight in self._weights.items())
        if effects[steps].max() < np.exp(_UNSTABLE) * cost:
            return None
        growing = steps[1:][rises > 0.1 * np.median(rises[rises > 0.01 * rises.max()])]
        first, last = (run.time(run.pace.ticks[k]) for k in (max(growing[-1] - 1, 0), growing[0]))
        return (
            f"The run is unstable from t = {first:.4g}: by t = {last:.4g} it has magnified a "
            f"disturbance about 1e{rise / np.log(10):.0f} times, so its derivatives are of no use. "
            "Take a shorter step, or solve fields that drive each other in one m.solve. If the "
            "process itself is unstable, shorten the run."
        )
