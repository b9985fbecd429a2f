"""The stage that sets the time, the step, the weights of the scheme, and data in time."""

from collections.abc import Mapping, Sequence

import numpy as np

from fbcontrol.arrays import Floats
from fbcontrol.model.operations import Clock, Moment, Number
from fbcontrol.model.timeline import Tick, Timeline
from fbcontrol.model.variables import Variable
from fbcontrol.sweep.duals import Dual, parts
from fbcontrol.sweep.stages import Arrays, Frame, Stage, accumulate


def real_time(line: Timeline, stretch: float, t: float) -> float:
    """A nominal time, once a free duration has lengthened all steps by `stretch`."""
    return t + (stretch - 1) * (t - line.start)


def moment(line: Timeline, tick: Tick, duration: Number, length: Number, lags: bool) -> Moment:
    """A tick in real time. `duration` is None unless it is free; `length` is the tick's own."""
    t, dt, before, until = tick.end, length, tick.before, line.until
    if lags and tick.phase == "march":
        t = tick.start
    elif tick.is_cut:
        t = tick.start + length
    if duration is not None:
        stretch, until = duration / line.span, line.start + duration
        t = line.start + stretch * (t - line.start)
        # Before the first step lie those of a state that the run goes on from. They are past.
        dt = dt if tick.start < line.start else stretch * dt
        before = before if tick.start <= line.start else stretch * before
    return Moment(t, dt, dt / before if tick.before else 0.0, until)


class ClockStage(Stage):
    """Runs a `Clock`. For derivatives, its laws are evaluated on dual numbers."""

    def __init__(self, clock: Clock) -> None:
        self._clock, self.writes = clock, clock.writes

    def _sources(self, frame: Frame) -> dict[Variable, float]:
        """What the controls can change in a step, with its value."""
        clock, tick = self._clock, frame.tick
        cut = {clock.cut: tick.length} if clock.cut and tick.is_cut else {}
        return cut | ({clock.duration: float(frame.values[0][0])} if clock.duration else {})

    def _laws(self, tick: Tick, given: Mapping[Variable, Number]) -> list[Sequence[Number]]:
        clock = self._clock
        duration = given[clock.duration] if clock.duration else None
        length = given.get(clock.cut, tick.length) if clock.cut else tick.length
        now = moment(clock.timeline, tick, duration, length, clock.lags)
        return [law(now) for law in clock.laws.values()]

    def _derivatives(
        self, frame: Frame, first: Sequence[float], second: Sequence[float] | None = None
    ) -> list[Floats]:
        """Of each parameter, along one direction in the sources, or along two."""
        sources = self._sources(frame)
        rows = zip(sources.items(), first, first if second is None else second, strict=True)
        laws = self._laws(frame.tick, {v: Dual(value, a, b) for (v, value), a, b in rows})
        part = 1 if second is None else 3
        return [np.hstack([parts(number)[part] for number in numbers]) for numbers in laws]

    def _pull(
        self, frame: Frame, weights: Sequence[Floats], bars: Arrays, along: Floats | None = None
    ) -> None:
        sources = self._sources(frame)
        for source, unit in zip(sources, np.eye(len(sources)).tolist(), strict=True):
            slopes = self._derivatives(frame, unit, None if along is None else along.tolist())
            total = sum(weight @ slope for weight, slope in zip(weights, slopes, strict=True))
            accumulate(bars, source, np.array([total]))

    def forward(self, frame: Frame) -> None:
        frame.values = [self._clock.duration.value] if self._clock.duration else ()
        laws = self._laws(frame.tick, self._sources(frame))
        for parameter, numbers in zip(self.writes, laws, strict=True):
            parameter.set(np.array(numbers, dtype=float).ravel())

    def tangent(self, frame: Frame, dots: Arrays) -> None:
        direction = [float(dots.get(source, source.zero)[0]) for source in self._sources(frame)]
        frame.dots = [np.array(direction)] if any(direction) else ()
        for parameter in self.writes:
            dots.pop(parameter, None)
        if frame.dots:
            dots.update(zip(self.writes, self._derivatives(frame, direction), strict=True))

    def adjoint(self, frame: Frame, bars: Arrays) -> list[Floats]:
        if not self._clock.reads:
            return []
        own = [bars.pop(parameter, parameter.zero) for parameter in self.writes]
        self._pull(frame, own, bars)
        return own

    def curvature(self, frame: Frame, bars: Arrays) -> None:
        if frame.multipliers and frame.dots:
            self._pull(frame, frame.multipliers, bars, frame.dots[0])
