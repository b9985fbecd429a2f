"""How near a run is to its events, and the instant within a step at which one ends it."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from fbcontrol.arrays import Floats
from fbcontrol.errors import RunError
from fbcontrol.model.timeline import Tick
from fbcontrol.sweep.segment import Segment

_REACHED = 1e-9
"""A value has reached its level if this much is left of the way that it had at the step's start."""

type _Run = Callable[[Tick], Segment]
"""Takes the present step afresh, at any length."""

type _Shifts = Mapping[int, float]
"""By how much the level of an event is brought forward, by its number."""


class OverError(RunError):
    """An event holds before the first step."""


@dataclass(frozen=True)
class Crossing:
    """The last step, the number of the event that ends it, and which of its values does."""

    tick: Tick
    event: int
    entry: int


class Approach:
    """Follows from step to step how far the values of each event have to go."""

    def __init__(self, first: Segment) -> None:
        """Look at the state that step 0 has left."""
        self._misses = _misses_in(first, {})
        self._before: list[Floats] = []
        for event, miss in zip(first.program.timing.events, self._misses, strict=True):
            if not miss.min() > 0:
                value = event.level - event.sign * miss.min()
                raise OverError(
                    f"{event} holds from the start, where its value is {value:g}. "
                    "Check the level, and whether it is to be above= or below=."
                )

    def look(self, tick: Tick, segment: Segment, run: _Run, shifts: _Shifts) -> Crossing | None:
        """Move on by a step that has just been run. Gives the crossing in it, if there is one."""
        crossing = _Search(run, self._misses, shifts).within(tick, segment)
        self._before, self._misses = self._misses, _misses_in(segment, shifts)
        return crossing

    def before_failure(self, tick: Tick, error: RunError, run: _Run, shifts: _Shifts) -> Crossing:
        """The crossing in a step that has failed. If there is none, the error is raised."""
        return _Search(run, self._misses, shifts).before_failure(tick, error)

    def beyond(self, longer: Tick, run: _Run, shifts: _Shifts) -> Crossing | None:
        """The crossing that the latest step would have if it were `longer`, if any."""
        search = _Search(run, self._before, shifts)
        try:
            return search.within(longer, run(longer))
        except RunError as error:
            with suppress(RunError):
                return search.before_failure(longer, error)
        return None

    def due_within(self, steps: float) -> int | None:
        """The number of an event that is to come within so many steps like the latest."""
        pairs = enumerate(zip(self._misses, self._before, strict=False))
        return next((k for k, (a, b) in pairs if a.min() <= (b.min() - a.min()) * steps), None)

    def nearest(self, event: int) -> tuple[int, float]:
        """Which of an event's values is nearest to its level, and how far that has to go."""
        return int(self._misses[event].argmin()), self._misses[event].min()


def _misses_in(segment: Segment, shifts: _Shifts) -> list[Floats]:
    """How far the values of each event have to go, as the variables stand, less any shift."""
    return [
        e.misses(e.output.numbering.collect(e.output.variable.value)) - shifts.get(k, 0.0)
        for k, e in enumerate(segment.program.timing.events)
    ]


class _Search:
    """Looks at one step. What it returns is the step that it ran last."""

    def __init__(self, run: _Run, before: list[Floats], shifts: _Shifts) -> None:
        """`before` are the misses at the step's start."""
        self._run, self._before = run, np.array([part.min() for part in before])
        self._shifts = shifts

    def _left(self, segment: Segment) -> tuple[float, int, int]:
        """The share of its way that the nearest value has left, and which value that is."""
        now = _misses_in(segment, self._shifts)
        shares = [part / whole for part, whole in zip(now, self._before, strict=True)]
        return min((float(part.min()), k, int(part.argmin())) for k, part in enumerate(shares))

    def within(self, tick: Tick, segment: Segment) -> Crossing | None:
        """The crossing in a step that has just been run, if there is one."""
        left, event, entry = self._left(segment)
        if left > _REACHED:
            return None
        length = tick.length if left >= 0 else self._root(tick, left)
        last = replace(tick.lasting(length), is_cut=True)
        left, event, entry = self._left(self._run(last))
        if abs(left) > 1e3 * _REACHED:  # It jumps over its level.
            last = tick.lasting(min(length + _REACHED * tick.length, tick.length))
            _, event, entry = self._left(self._run(last))
        return Crossing(last, event, entry)

    def _root(self, tick: Tick, at_end: float) -> float:
        from scipy.optimize import brentq

        shortest = _REACHED * tick.length
        known = {shortest: 1.0, tick.length: at_end}

        def left(length: float) -> float:
            share = known.get(length) or self._left(self._run(tick.lasting(length)))[0]
            return 0.0 if abs(share) < 1e-13 else share

        return brentq(left, shortest, tick.length, xtol=1e-13 * tick.length, disp=False)

    def before_failure(self, tick: Tick, error: RunError) -> Crossing:
        """The crossing in a step that fails as a whole, as it does where a phase runs out."""
        sound, failing = 0.0, tick.length
        while failing - sound > 1e-3 * _REACHED * tick.length:
            trial = tick.lasting((sound + failing) / 2)
            try:
                segment = self._run(trial)
            except RunError:
                failing = trial.length
                continue
            if crossing := self.within(trial, segment):
                return crossing
            sound = trial.length
            if (1 - self._left(segment)[0]) * 4 * failing < sound:  # It is far too slow.
                raise error
        if sound and self._left(self._run(tick.lasting(sound)))[0] < 1e-3:
            raise RunError(f"{error} That is just where m.stop_when is to end it: stop earlier.")
        raise error
