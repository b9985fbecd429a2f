"""Given time levels, with steps that are divided where the topology is about to change."""

from dataclasses import replace

import numpy as np

from fbcontrol.errors import RunError
from fbcontrol.model.timeline import Tick, Timeline
from fbcontrol.sweep.adaptive import Attempt
from fbcontrol.sweep.clock import real_time
from fbcontrol.sweep.plan import Stride

_GROWTH = 2.0  # The most from one part to the next.
_SHORTEST = 1e-7  # Of a part, as a share of its step.
_MOST = 5000  # Parts of one step.
_FASTER = (
    "A front or a cell changes ever faster there. If a piece shrinks away or a neck thins, give "
    "fb.Remeshing a vanish= or a split=, or a larger one."
)


class Divider:
    """Divides what is left of a given step into equal parts, and takes the first."""

    def __init__(self, timeline: Timeline, before: float) -> None:
        """`before` is the last step of a state that the run goes on from, or 0."""
        assert timeline.levels is not None
        self._line, self._levels, self._lengths = timeline, timeline.levels, timeline.lengths
        self._wanted, self._parts = _GROWTH * before or np.inf, 0

    def levels_after(self, time: float) -> int:
        """How many of the given levels are still to come."""
        return int(np.sum(self._levels > time))

    def choose(self, step: Tick, attempt: Attempt, stretch: float, longest: float) -> Stride:
        """Find a length for a step, and run it last. One that fails is tried again shorter."""
        k = int(np.searchsorted(self._levels, step.start, side="right"))
        end, whole = float(self._levels[k]), float(self._lengths[k - 1])
        is_begun = step.start > self._levels[k - 1]
        left, wanted = end - step.start if is_begun else whole, min(self._wanted, longest)
        self._parts, cause = self._parts * is_begun + 1, _FASTER
        while wanted >= _SHORTEST * whole and self._parts <= _MOST:
            count = max(int(np.ceil(left / wanted - 1e-6)), 1)
            tick = (
                replace(step, end=end, length=left).lasting(left / count).restarted_if_far_longer()
            )
            try:
                attempt(tick)
            except RunError as failure:
                cause, wanted = str(failure), tick.length / 2
                continue
            self._wanted = _GROWTH * tick.length if is_begun or count > 1 else np.inf
            return Stride(tick, is_inner=count > 1)
        t = real_time(self._line, stretch, step.start)
        raise RunError(f"The run cannot get past t = {t:.9g}, however short its steps. {cause}")
