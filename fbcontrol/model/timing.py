"""Time in a description: the parameters that follow the clock, a free duration, and events."""

from bisect import bisect_left
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fbcontrol.arrays import Floats
from fbcontrol.errors import InputError, RunError
from fbcontrol.model.operations import Clock, Event, Moment, Number, TimeLaw
from fbcontrol.model.timeline import LEVELS, Timeline, When
from fbcontrol.model.variables import Expr, Parameter, Variable


@dataclass(frozen=True)
class Series:
    """Data that are linear between their times."""

    times: Floats
    rows: Floats
    source: str

    @cached_property
    def content(self) -> Floats:
        """How much happens in each column: the area between it and its median, or else infinity."""
        areas = np.trapezoid(np.abs(self.rows - np.median(self.rows, axis=0)), self.times, axis=0)
        return np.where(areas > 0, areas, np.inf)

    def __call__(self, now: Moment) -> list[Number]:
        times, rows, t = self.times, self.rows, float(now.t)
        if t - times[-1] > 1e-9 * max(abs(t), t - times[0]):
            raise RunError(
                f"{self.source} ends at {times[-1]:g}, but the run has reached {t:g}. "
                "Give it more times, or the duration an upper bound."
            )
        if t <= times[0]:
            return [rows[0]]
        k = min(bisect_left(times, t), len(times) - 1)
        slope = (rows[k] - rows[k - 1]) / (times[k] - times[k - 1] or np.inf)
        return [(now.t - times[k]) * slope + rows[k]]


class Timing:
    """All that a description says about time.

    Attributes:
        t: The time.
        dt: The length of the step.
        duration: The control that stretches all steps, if there is one.
        cut: Stands for the length of a last step that an event has decided.
        marks: The times on which adaptive steps land.
        gave_number: Whether the user was given the step or the end as a number.
    """

    def __init__(
        self,
        timeline: Timeline,
        foresees_flexible: bool,
        is_divisible: bool,
        new: Callable[[str, tuple[int, ...]], Parameter],
    ) -> None:
        self.timeline, self._foresees_flexible, self._new = timeline, foresees_flexible, new
        self._is_divisible = is_divisible
        self._of_time: dict[Parameter, TimeLaw] = {}
        self._of_step: dict[Parameter, TimeLaw] = {}
        self.t = self._following("the time", lambda now: [now.t], ())
        self.dt = self.of_step("the time step", lambda now: [now.dt])
        self.duration: Parameter | None = None
        self.cut = Variable("the length of the last step", 1)
        self.events: list[Event] = []
        self.series: list[Series] = []
        self.marks = [timeline.start, timeline.until]
        self.gave_number = False
        self._needs_levels: list[str] = []

    @property
    def is_flexible(self) -> bool:
        """Whether the controls can change a step's length."""
        return self._foresees_flexible or self.duration is not None or bool(self.events)

    def step(self) -> Expr:
        """The step as the user sees it."""
        if self.is_flexible or self._is_divisible or not self.timeline.is_even:
            return self.dt.symbol
        self.gave_number = True
        return self.timeline.dt

    def until(self) -> Expr:
        """The last level as the user sees it."""
        if self.is_flexible:
            return self.of_step("the last time level", lambda now: [now.until]).symbol
        self.gave_number = True
        return self.timeline.until

    def _following(self, name: str, law: TimeLaw, shape: tuple[int, ...]) -> Parameter:
        self._of_time[parameter := self._new(name, shape)] = law
        return parameter

    def of_step(self, name: str, law: TimeLaw, shape: tuple[int, ...] = ()) -> Parameter:
        """A new parameter that depends on the length of the step, and of the one before."""
        self._of_step[parameter := self._new(name, shape)] = law
        return parameter

    def add_series(self, times: Floats, values: Floats, source: str = "m.series") -> Parameter:
        """A new parameter that is linear between `times`."""
        if times.ndim != 1 or values.shape[:1] != times.shape or not np.all(np.diff(times) > 0):
            raise InputError("m.series needs times that rise, and one value or row for each.")
        if not np.isfinite(values).all():
            first = times[~np.isfinite(values.reshape(len(times), -1)).all(axis=1)][0]
            raise InputError(
                f"m.series was given NaN or an infinite value, at t = {first:g}. Leave out such "
                "rows, as with known = np.isfinite(values); m.series(times[known], values[known])."
            )
        if not len(times):
            raise self._uncovered(source, times)
        self.series.append(Series(times.copy(), values.reshape(len(times), -1).copy(), source))
        return self._following("a series", self.series[-1], values.shape[1:])

    def _uncovered(self, source: str, times: Floats) -> InputError:
        start, until = self.timeline.start, self.timeline.until
        has = f" This one runs from {times[0]:g} to {times[-1]:g}." if len(times) else ""
        return InputError(
            f"{source} must cover the run: give times from {start:g} to {until:g}.{has}"
        )

    def levels(self) -> Floats:
        """The time levels, if they are known before the run."""
        advice = "Use the symbol m.t, and m.until for the end."
        if self.timeline.levels is None:
            raise InputError(f"With adaptive steps there is no m.times. {advice}")
        self._needs_levels.append(f"With m.duration there is no m.times. {advice}")
        return self.timeline.levels.copy()

    def mark(self, time: float) -> float:
        """Have adaptive steps land on a time, or on the mark that equals it but for round-off."""
        place = bisect_left(self.marks, time)
        for mark in self.marks[max(place - 1, 0) : place + 1]:
            if abs(mark - time) <= 1e-12 * max(self.timeline.span, abs(time)):
                return mark
        if 0 < place < len(self.marks):
            self.marks.insert(place, time)
        return time

    def at(self, times: float | Iterable[float]) -> When:
        """The steps that end at `times`."""
        self._needs_levels.append(
            "With m.duration, no step ends at a given time, so there is no m.cost_at. "
            "Use m.running_cost with a weight in m.t."
        )
        line, wanted = self.timeline, np.atleast_1d(np.asarray(times, dtype=float))
        if line.is_part:
            slack = 1e-6 * line.dt
            wanted = wanted[(wanted > line.start + slack) & (wanted < line.until + slack)]
        if line.levels is None:
            ends = np.array([self.mark(time) for time in wanted.tolist()])
            off, choice = ~((line.start <= ends) & (ends <= line.until)), "times"
        else:
            places = np.interp(np.nan_to_num(wanted), line.levels, np.arange(len(line.levels)))
            ends = line.levels[steps := np.rint(places).astype(int)]
            off = ~(np.abs(wanted - ends) < 1e-6 * line.lengths[np.maximum(steps - 1, 0)])
            choice = f"multiples of dt = {line.dt:g}" if line.is_even else "among the time levels"
        if off.any():
            raise InputError(
                f"No step ends at the time {wanted[off][0]:g}. "
                f"Choose {choice} from {line.start:g} to {line.until:g}."
            )
        return When(LEVELS.phases, frozenset(ends.tolist()))

    def check(self) -> None:
        """Refuse what does not fit the whole description."""
        line = self.timeline
        if self.duration is not None and self._needs_levels:
            raise InputError(self._needs_levels[0])
        latest = line.start + (0 if line.levels is None else line.dt) + 1e-9 * line.dt
        end = -np.inf if self.duration else line.until - 1e-9 * line.span
        for series in self.series:
            if series.times[0] > latest or series.times[-1] < end:
                raise self._uncovered(series.source, series.times)

    def clocks(self) -> tuple[Clock, Clock]:
        """The operations that open a step, and that let the time pass to its end."""
        sources = self.timeline, self.duration, self.cut if self.events else None
        opening = Clock(self._of_step | self._of_time, *sources, lags=True)
        return opening, Clock(self._of_time, *sources, lags=False)
