"""The course of a run in time: which step comes next, and whether it is the last."""

from dataclasses import replace

import numpy as np

from fbcontrol.errors import RunError
from fbcontrol.model.timeline import Tick
from fbcontrol.sweep.adaptive import Attempt, Stepper
from fbcontrol.sweep.clock import real_time
from fbcontrol.sweep.divider import Divider
from fbcontrol.sweep.events import Approach, Crossing
from fbcontrol.sweep.plan import Plan, Stride
from fbcontrol.sweep.segment import Segment

_WORN = 4.0
"""A held plan is stale once the error of a step is this many times the tolerance."""

_LONGEST, _LONG = 2.0, 1.25
"""A held plan's last step grows by up to the first factor to reach its event, and is stale beyond
the second. So small changes of the controls change the cost smoothly."""


class Pace:
    """Takes each step of a run for the first time.

    Attributes:
        plan: The plan that it follows or makes.
        is_planning: Whether it makes it. It goes on to do so if a held plan ends before the event.
        ticks: The steps so far, from step 0.
        crossing: How an event has ended the run.
        stretch: The factor by which a free duration lengthens all steps.
        stale: Whether the steps of a held plan no longer suit.
        longest: The limit, in real time, that changes of topology set on the next step.
        is_spent: Whether the run ends because nothing is left of the mesh.
        has_left: Whether it has left a held plan half way, as the topology took another course.
    """

    def __init__(self, first: Segment, plan: Plan, is_planning: bool, stretch: float) -> None:
        self.plan, self.is_planning, self.stretch = plan, is_planning, stretch
        self._first, self._line = first, first.program.timing.timeline
        self._lengths = self._line.lengths.tolist()
        start, (length, before) = self._line.start, first.past_steps
        opening = Tick(0, "start", start - length, start, length or self._line.dt, before)
        self.ticks = [opening]
        self.crossing: Crossing | None = None
        self.stale = self.is_spent = self.has_left = False
        self.longest, self._has_surgery = np.inf, first.program.has_surgery
        self._divider = Divider(self._line, length) if self._has_surgery and self._lengths else None
        self._stepper: Stepper | None = None
        self._approach: Approach | None = None

    @property
    def is_over(self) -> bool:
        """Whether the last time level is reached."""
        return self.crossing is not None or self.is_spent or self.ticks[-1].end >= self._line.until

    @property
    def is_open(self) -> bool:
        """Whether the number of steps is still unknown."""
        may_change = self._has_surgery or (self._line.levels is None and self.is_planning)
        return not self.is_over and (may_change or bool(self._first.program.timing.events))

    @property
    def count(self) -> int:
        """The number of steps, or while that is open, of those that are known of."""
        if self.is_over:
            return self.ticks[-1].level
        return max(len(self._lengths if self.is_planning else self.plan.strides), len(self.ticks))

    @property
    def expected(self) -> int:
        """A guess at the final `count`, for the progress display."""
        last = self.ticks[-1]
        if self._divider and self.is_planning and not self.is_over:
            return last.step + self._divider.levels_after(last.end)
        if self.is_over or not (self._stepper and self.is_planning):
            return self.count
        return last.step + int(min(np.ceil((self._line.until - last.end) / last.length), 9999))

    def time(self, tick: Tick) -> float:
        """The real time at the end of a step."""
        return real_time(self._line, self.stretch, tick.end)

    def rows(self, plan: Plan) -> list[int]:
        """Once it has ended: the first of its steps that reaches each of a plan's levels."""
        ends = [tick.end for tick in self.ticks[1 : self.count + 1]]
        steps = np.searchsorted(ends, plan.levels()[1:-1]) + 1
        return [*np.minimum(steps, self.count).tolist(), self.count]

    def begin(self) -> None:
        """Look at the state that step 0 has left."""
        if self._first.program.timing.events:
            self._approach = Approach(self._first)
        if self._line.tolerance:
            self._stepper = Stepper(self._first, self._line.tolerance)

    def end(self) -> Tick:
        """Add the step after the last time level."""
        self.ticks.append(replace(self.ticks[-1], step=len(self.ticks), phase="end"))
        return self.ticks[-1]

    def take(self, attempt: Attempt) -> None:
        """Run the next step, and as often as it takes. The last attempt is the one that counts."""
        step = len(self.ticks)
        if self._stepper and self.plan.mesh_at(step) != self.plan.mesh_at(step - 1):
            self._stepper.forget()
        stride = None if self.is_planning else self._follow(step, attempt)
        if stride is None:
            self.plan.strides.append(stride := self._plan(step, attempt))
            self.plan.stopped = self.crossing is not None
        self.ticks.append(self.crossing.tick if self.crossing else stride.tick)
        if not self.is_planning and not self.is_over and step == len(self.plan.strides):
            self.plan, self.is_planning = self.plan.reopened(step, self.plan.mesh_at(step)), True

    def leave(self, step: int) -> None:
        """Plan for itself from here on. It keeps the steps so far, and the mesh of `step`."""
        self.plan = self.plan.reopened(len(self.ticks) - 1, self.plan.mesh_at(step))
        self.is_planning = self.has_left = True

    def event_within(self, time: float) -> int | None:
        """The number of an event that is to come within this real time, at its present rate."""
        steps = time / (self.stretch * self.ticks[-1].length)
        return self._approach.due_within(steps) if self._approach else None

    def anticipate(self, event: int, attempt: Attempt) -> None:
        """End the run with the last step, by taking an event's level for its present value."""
        assert self._approach is not None
        plan, (entry, miss) = self.plan, self._approach.nearest(event)
        plan.shifts = plan.shifts | {event: plan.shifts.get(event, 0) + miss}
        self.ticks[-1], plan.stopped = replace(self.ticks[-1], is_cut=True), True
        self.crossing = Crossing(self.ticks[-1], event, entry)
        attempt(self.ticks[-1])

    def _follow(self, step: int, attempt: Attempt) -> Stride | None:
        """Run a step of the held plan. None if that had to be left."""
        stride, plan = self.plan.strides[step - 1], self.plan
        try:
            self._run(stride, attempt, reaches=plan.stopped and stride is plan.strides[-1])
        except RunError:
            if not self._has_surgery:
                raise
            self.leave(step)
            return None
        return stride

    def _plan(self, step: int, attempt: Attempt) -> Stride:
        last, mends = self.ticks[-1], bool(self.plan.changes_before(step))
        before = last.length if step > 1 else self._first.past_steps[0]
        tick = Tick(step, "march", last.end, last.end, 0.0, before * (not mends), mends=mends)
        if chooser := self._stepper or self._divider:
            stride = chooser.choose(tick, attempt, self.stretch, self.longest / self.stretch)
            self._look(stride.tick, attempt(), attempt)
            return stride
        assert self._line.levels is not None
        tick = replace(tick, end=float(self._line.levels[step]), length=self._lengths[step - 1])
        self._run(stride := Stride(tick.restarted_if_far_longer()), attempt)
        return stride

    def _run(self, stride: Stride, attempt: Attempt, reaches: bool = False) -> None:
        """Run a step of a given length. One that `reaches` grows if that gets it to an event."""
        tick = stride.tick
        try:
            segment = attempt(tick)
        except RunError as error:
            if not self._approach:
                raise
            self.crossing = self._approach.before_failure(tick, error, attempt, self.plan.shifts)
            return
        if self._stepper:
            self.stale |= self._stepper.judge(stride, segment) > _WORN
        self._look(tick, segment, attempt)
        if reaches and not self.crossing and tick.end < self._line.until:
            self._reach(tick, attempt)

    def _look(self, tick: Tick, segment: Segment, attempt: Attempt) -> None:
        """Look for an event in a step that has just been run."""
        if self._approach:
            self.crossing = self._approach.look(tick, segment, attempt, self.plan.shifts)

    def _reach(self, tick: Tick, attempt: Attempt) -> None:
        assert self._approach is not None
        longer = tick.lasting(min(_LONGEST * tick.length, self._line.until - tick.start))
        self.crossing = self._approach.beyond(longer, attempt, self.plan.shifts)
        if self.crossing:
            self.stale |= self.crossing.tick.length > _LONG * tick.length
        else:
            attempt(tick)
