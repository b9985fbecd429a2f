"""Adaptive steps: the local error of a step, and the length of the next.

The error is the distance from the polynomial through the last levels, weighted as in DASSL. Where
there is no smooth past, it is the distance from two half steps. The controller is Gustafsson's PI
rule.
"""

from bisect import bisect_right
from collections import deque
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fbcontrol.arrays import Floats
from fbcontrol.errors import RunError
from fbcontrol.model.timeline import Tick
from fbcontrol.model.timing import Series, Timing
from fbcontrol.sweep.clock import real_time
from fbcontrol.sweep.estimates import Gauge, Values, extrapolation
from fbcontrol.sweep.plan import Stride
from fbcontrol.sweep.segment import Segment

type Attempt = Callable[..., Segment]
"""Runs some ticks from the start of the present step, and gives the segment that they ran in."""

_AIM = 0.5  # The share of the tolerance that a step aims at.
_GROWTH = 2.0  # The most from step to step. BDF2 is stable up to 1 + √2.
_FEWEST = 20  # Steps in a run, however little happens.
_MOST = 100_000
_TRIES = 30  # For one step.
_PROBE_EVERY = 16  # Steps between measurements of round-off.
_SETTLING, _INSTANT = 8, 1e-9  # How many steps pass over a jump at the start, and their share.


class Stepper:
    """Chooses the steps of one run, or judges those of a held plan.

    A field's error counts relative to the range of its values so far, in space and time. So neither
    its unit nor its zero matters. That range has a *floor*, for a field that starts from rest or
    holds nothing but round-off.
    """

    def __init__(self, first: Segment, tolerance: float) -> None:
        self._timing, self._order = first.program.timing, first.setup.recipe.order
        self._tolerance, self._gauge = tolerance, Gauge(first)
        self._bounds = self._gauge.bounds(_values(first))
        self._noise, self._glimpsed = np.zeros((2, len(self._bounds)))
        self._past: deque[tuple[float, Values]] = deque(maxlen=self._order + 1)
        self._error, self._is_settling = _AIM, False
        self.wanted = self._timing.timeline.dt

    def choose(self, step: Tick, attempt: Attempt, stretch: float, longest: float) -> Stride:
        """Find a length for a step, and run it last. `stretch` is that of a free duration."""
        self.wanted = min(self.wanted, longest)
        if step.step > _MOST:
            raise RunError(
                f"{_MOST:,} adaptive steps have reached only t = {step.start:g}. Raise "
                'time_tolerance, take scheme="bdf2", or look for what changes so fast.'
            )
        if self._is_settling and step.step <= _SETTLING:
            return self._settle(step, attempt)
        cause = "Something changes ever faster there. If a phase runs out, use m.stop_when."
        has_run = False
        for tries in range(_TRIES):
            tick = self._landing(step)
            if tick.length < 1e-13 * abs(tick.start):
                break
            try:
                error, floors = self._try(tick, attempt)
            except RunError as failure:
                cause, self.wanted = str(failure), tick.length / 4
                continue
            has_run = True
            error = max(error, _skipped(self._timing, tick, stretch) / self._tolerance)
            if error <= 1:
                self._accept(tick, error)
                return Stride(tick, floors)
            self.wanted = tick.length * max((_AIM / error) ** (1 / (self._order + 1)), 0.1)
            if tries or error > 100:  # Something has jumped, and the past says nothing any more.
                self._past.clear()
        if has_run and step.step < _SETTLING:
            return self._settle(step, attempt)
        t = real_time(self._timing.timeline, stretch, step.start)
        raise RunError(f"No step from t = {t:.9g} succeeds, however short. {cause}")

    def _settle(self, step: Tick, attempt: Attempt) -> Stride:
        """Take a step of next to no time, whatever its error.

        First values that do not quite fit the discrete equations jump, however short the step.
        Where a stage takes them from the step before, that goes on for a few steps.
        """
        self._is_settling, self.wanted = True, _INSTANT * self._timing.timeline.span
        self._use(segment := attempt(tick := self._landing(step)))
        self._remember(tick, _values(segment))
        self._past.clear()
        return Stride(tick, None)

    def _landing(self, step: Tick) -> Tick:
        """The step of the wanted length, or a shorter one so as to land on a mark."""
        marks, length = self._timing.marks, min(self.wanted, self._timing.timeline.span / _FEWEST)
        mark = marks[bisect_right(marks, step.start)]
        if (left := mark - step.start) <= 1.001 * length:
            return replace(step, end=mark, length=left)
        length = min(length, left / 2)
        return replace(step, end=step.start + length, length=length)

    def _try(self, tick: Tick, attempt: Attempt) -> tuple[float, Floats | None]:
        """Run a step last. Gives its error as a share of the tolerance, and what a plan keeps."""
        has_past = len(self._past) > self._order
        halves = None if has_past else _values(attempt(*_halved(tick)))
        is_probed = not has_past or tick.step % _PROBE_EVERY == 0
        shaken = _values(attempt(tick, shake=True)) if is_probed else None
        values = _values(segment := attempt(tick))
        self._use(segment)
        if shaken is not None:
            self._noise = 10 * self._gauge.distance(values, [shaken], [1]) / _AIM / self._tolerance
        floors = np.maximum(self._noise, self._glimpsed)
        if halves is None:
            return self._relative(self._extrapolated(tick, values), values, floors), floors
        # A field at rest has no range yet. A first, long try shows what is to come.
        at_rest = self._bounds.sum(axis=1) <= self._noise
        glimpse = 0.1 * at_rest * np.maximum(self._bounds, self._gauge.bounds(values)).sum(axis=1)
        self._glimpsed = np.maximum(self._glimpsed, glimpse)
        return self._relative(2 * self._gauge.distance(values, [halves], [1]), values, floors), None

    def _use(self, segment: Segment) -> None:
        if segment is not self._gauge.segment:
            self._gauge = Gauge(segment)

    def _extrapolated(self, tick: Tick, values: Values) -> Floats:
        times, states = zip(*self._past, strict=True)
        distance = self._gauge.distance(values, states, extrapolation(times, tick.end))
        return distance * tick.length / (tick.end - times[0])

    def _relative(self, errors: Floats, values: Values, floors: Floats) -> float:
        bounds = np.maximum(self._bounds, self._gauge.bounds(values))
        round_off = 1e-14 * np.abs(bounds).max(axis=1) / self._tolerance
        scales = np.max([bounds.sum(axis=1), floors, round_off], axis=0)
        return float((errors / np.where(scales > 0, scales, 1)).max()) / self._tolerance

    def _accept(self, tick: Tick, error: float) -> None:
        error, k = max(error, 1e-10), self._order + 1
        factor = (_AIM / error) ** (0.7 / k) * (max(self._error, 0.1 * _AIM) / _AIM) ** (0.4 / k)
        self.wanted, self._error = tick.length * min(max(factor, 0.2), _GROWTH), error
        self._glimpsed *= 0.9  # In case it came from a step that was unstable.
        self._remember(tick, _values(self._gauge.segment))

    def _remember(self, tick: Tick, values: Values) -> None:
        self._past.append((tick.end, values))
        self._bounds = np.maximum(self._bounds, self._gauge.bounds(values))

    def judge(self, stride: Stride, segment: Segment) -> float:
        """The error of a held plan's step that has just been run, as a share of the tolerance."""
        self._use(segment)
        error, values, self.wanted = 0.0, _values(segment), stride.tick.length
        if stride.floors is not None and len(self._past) > self._order:
            error = self._relative(self._extrapolated(stride.tick, values), values, stride.floors)
        self._remember(stride.tick, values)
        return error

    def forget(self) -> None:
        """Drop the past, which is on another mesh than the next step."""
        self._past.clear()


def _values(segment: Segment) -> Values:
    return [variable.value for variable in segment.state]


def _halved(tick: Tick) -> tuple[Tick, Tick]:
    first = tick.lasting(tick.length / 2)
    return first, replace(
        tick, start=first.end, length=first.length, before=first.length, mends=False
    )


def _skipped(timing: Timing, tick: Tick, stretch: float) -> float:
    """The share of any series that a step passes over unseen, as it would a short pulse."""
    start = timing.timeline.start
    ends = start + stretch * (np.array([tick.start, tick.end]) - start)
    return max((_unseen(series, ends) for series in timing.series), default=0.0)


def _unseen(series: Series, ends: Floats) -> float:
    first, last = np.searchsorted(series.times, ends)
    if first >= last:
        return 0.0
    times = np.concatenate([ends[:1], series.times[first:last], ends[1:]])
    rows = np.array([np.interp(times, series.times, column) for column in series.rows.T])
    chord = rows[:, :1] + (rows[:, -1:] - rows[:, :1]) * (times - ends[0]) / (ends[1] - ends[0])
    gaps = rows - chord
    areas = np.cumsum(np.diff(times) * (gaps[:, 1:] + gaps[:, :-1]) / 2, axis=1)
    return float((np.abs(areas).max(axis=1) / series.content).max())
