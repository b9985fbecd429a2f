"""One run through the steps at given controls: the forward sweep, and the tangent beside it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import count, takewhile

import numpy as np

from fbcontrol.arrays import Floats
from fbcontrol.domain.health import Health
from fbcontrol.errors import InputError
from fbcontrol.model.controls import DURATION
from fbcontrol.model.timeline import Tick
from fbcontrol.sweep.cautions import Cautions
from fbcontrol.sweep.inputs import Values
from fbcontrol.sweep.pace import Pace
from fbcontrol.sweep.plan import Plan
from fbcontrol.sweep.readings import Readings, Sampling
from fbcontrol.sweep.renewals import Renewals, TopologyEvent
from fbcontrol.sweep.segment import Packed, Segment, Sizes
from fbcontrol.sweep.segments import Segments
from fbcontrol.sweep.stages import FORWARD, TANGENT, Stage, assign
from fbcontrol.sweep.step import CutStep, Frames, Step

type Progress = Callable[[str, int, int], None]
"""Told the name of a sweep, the steps done, and the steps in all."""

_FIRST_SHAPE = "Make the move in m.at_start smaller or smoother."


@dataclass(frozen=True)
class Snapshot:
    """The state between two steps and its tangent, as plain data."""

    values: list[Floats]
    dots: Packed

    def shaken(self) -> "Snapshot":
        """The same but for the last digits, so that a step from it shows its round-off."""
        return replace(self, values=[array * (1 + 1e-15) for array in self.values])


class Run:
    """Advances the state. A step may be repeated; it is measured and planned only the first time.

    Attributes:
        values: Its inputs beside the controls.
        held: The plan that it was given, if any.
        observes: Whether it reads the observables too. With an observer, it does.
        readings: The quantities.
        changes: Their tangents along `direction`.
        magnitudes: The largest entry of each variable of the state, at the start or at the end.
    """

    def __init__(
        self,
        segments: Segments,
        controls: Floats,
        values: Values,
        plan: Plan | None,
        progress: Progress | None = None,
        observer: Callable[["Run", int], None] | None = None,
        observes: bool = False,
    ) -> None:
        self.segments, self.first, self.setup = segments, segments.first, segments.first.setup
        if plan and plan.owner is not self.setup:
            raise InputError(
                "That plan is of another problem. Use one from this problem's evaluate."
            )
        self.controls, self.values, self.progress, self.held = controls, values, progress, plan
        self.pace = Pace(self.first, plan or segments.new_plan(), plan is None, self._stretch())
        self._observer, self._cautions = observer, Cautions()
        self._renewals = Renewals(segments, self.pace, self._cautions, keeps=observer is None)
        self.observes = observes or observer is not None
        self.readings, self.changes = Readings(), Readings()
        self.direction: Floats | None = None
        self._dots: Packed = []
        self._health: Health = self.first.health
        self.min_quality, self.volume = self._health.quality, np.nan
        self._measured = self._differentiated = -1
        self.magnitudes = np.zeros(len(self.first.state))

    def _stretch(self) -> float:
        if self.first.program.timing.duration is None:
            return 1.0
        if not (duration := float(self.controls[self.first.feeds[DURATION].offset])) > 0:
            raise InputError(f"The duration must be positive, not {duration:g}.")
        return duration / self.setup.recipe.timeline.span

    @property
    def plan(self) -> Plan:
        """The plan that it follows, or makes."""
        return self.pace.plan

    @property
    def follows_plan(self) -> bool:
        """Whether it has the steps of a held plan. An event or a contact can come in another."""
        if (held := self.held) is None:
            return True
        own = self.pace.count, bool(self.pace.crossing)
        return not self.pace.has_left and (len(held.strides), held.stopped) == own

    @property
    def stale(self) -> bool:
        """Whether a held plan no longer suits."""
        return self._renewals.is_worn or self.pace.stale or not self.follows_plan

    @property
    def cautions(self) -> list[str]:
        """What the user is to be warned of, once the run has ended."""
        return self._cautions.texts(self.pace, self.first, self.time(self.pace.ticks[-1]))

    @property
    def events(self) -> list[TopologyEvent]:
        """The changes of topology, once the run has ended."""
        return self._renewals.events(self.readings)

    @property
    def doubt(self) -> str | None:
        """What the user is to be warned of, if derivatives are taken."""
        return self._renewals.doubt()

    def time(self, tick: Tick) -> float:
        """The time at the end of a step."""
        return self.pace.time(tick)

    def steps(self) -> Iterator[int]:
        """The numbers of all steps, each once the one before has been taken."""
        return takewhile(lambda step: step <= self.pace.count + 1, count())

    def segment(self, step: int) -> Segment:
        """The segment in which a step runs."""
        return self.segments.get(self.plan, self._mesh_at(step))

    def _mesh_at(self, step: int) -> int:
        return self.plan.mesh_at(min(step, self.pace.count))  # An event may have come early.

    def _stages(self, tick: Tick, action: int, enters: bool = True) -> list[Stage]:
        number, observe = self._mesh_at(tick.step), self.observes
        is_new_mesh = enters and number != self._mesh_at(tick.step - 1)
        entry = [self.segments.entry(self.plan, number)] if is_new_mesh else []
        segment = self.segment(tick.step)
        segment.prepare(action, observe)
        self.values.give_to(segment)
        return [*entry, *segment.stages(tick, observe)]

    def step(self, step: int, action: int) -> Step:
        """A step that has been taken, ready for the stages' actions up to this one."""
        tick, crossing = self.pace.ticks[step], self.pace.crossing
        stages = self._stages(tick, action)
        if not (crossing and tick.is_cut and tick.phase == "march"):
            return Step(stages)
        timing = self.segment(step).program.timing
        output = timing.events[crossing.event].output
        return CutStep(stages, timing.cut, self.setup.controls, output, crossing.entry)

    def sizes(self) -> list[tuple[Sizes, int]]:
        """For each mesh, the room that a step takes, and how many steps run on it."""
        remeshes = self.plan.remeshes[: self._mesh_at(self.pace.count)]
        counts = np.diff([0, *(remesh.start for remesh in remeshes), self.pace.count + 2]).tolist()
        return list(zip([self.first.sizes, *(r.sizes for r in remeshes)], counts, strict=True))

    def aim(self, direction: Floats | None) -> None:
        """Carry the tangent along `direction` from now on, or none."""
        self.direction, self._differentiated = direction, -1
        self.changes, self._dots = self.readings.blank(), []

    def restart(self) -> None:
        """Go back to before step 0."""
        self.segments.follow(self.plan)
        self.load(0, Snapshot(self.values.initial, []))

    def save(self, step: int) -> Snapshot:
        """The state before `step`."""
        return Snapshot([variable.value for variable in self.segment(step - 1).state], self._dots)

    def load(self, step: int, snapshot: Snapshot) -> None:
        """Go on from the state before `step`."""
        self.setup.controls.set(self.controls)
        assign(self.segment(step - 1).state, snapshot.values)
        self._dots = snapshot.dots

    def advance(self, step: int) -> Frames:
        """Run a step."""
        if step > self._measured:
            return self._take(step)
        frames = self.step(step, FORWARD).forward(self.pace.ticks[step])
        if self.direction is not None:
            reached = self.save(step + 1).values
            self.differentiate(step, frames)
            assign(self.segment(step).state, reached)
        return frames

    def differentiate(self, step: int, frames: Frames) -> None:
        """Run the tangent of a step whose frames are at hand."""
        assert self.direction is not None
        dots = {self.setup.controls: self.direction, **self.segment(step - 1).unpack(self._dots)}
        self.step(step, TANGENT).tangent(frames, dots)
        self._dots = self.segment(step).pack(dots)
        if step > self._differentiated:
            self._differentiated = step
            for output in self.segment(step).outputs(self.pace.ticks[step], False):
                dot = dots.get(output.variable, output.variable.zero)
                self.changes.add(output.quantity, step, output.numbering.collect(dot))
            self.report("tangent", step)

    def _take(self, step: int) -> Frames:
        """Run a step for the first time: decide its length, measure it, and plan the next mesh."""
        start, pace = self.save(step), self.pace
        frames: Frames = []
        if self._mesh_at(step) != self._mesh_at(step - 1):
            self._health = self.segment(step).watch.initial
        before = self._health

        def attempt(*ticks: Tick, shake: bool = False) -> Segment:
            self.segments.extend(self.plan)
            if ticks:
                self.load(step, start.shaken() if shake else start)
            segment = self.segment(step)
            for tick in ticks:
                stages = self._stages(tick, FORWARD, enters=tick is ticks[0])
                frames[:] = Step(stages).forward(tick, partial(self._inspect, segment, tick))
                self._renewals.inspect(segment, tick)
            return segment

        if step == 0:
            attempt(pace.ticks[0])
            pace.begin()
        elif pace.is_over:
            attempt(pace.end())
        else:
            with self._cautions.explaining():
                pace.take(attempt)
            self.segments.extend(self.plan)
            self._cautions.watch(self.segment(step), pace.ticks[step], self.time(pace.ticks[step]))
            if self.setup.recipe.timeline.levels is not None:
                changes = (self._health.layers + 1e-300) / (before.layers + 1e-300)
                self._cautions.look(pace, self.segment(step), changes, self.time(pace.ticks[step]))
        if pace.ticks[step].phase != "end":
            self._renewals.survey(self.segment(step), step, attempt)
        self._finish(self.segment(step), pace.ticks[step])
        return frames

    def _inspect(self, segment: Segment, tick: Tick, stage: Stage) -> None:
        if segment.program.positions in stage.writes:
            when = f"in step {tick.step} (t = {self.time(tick):g})"
            self._health = segment.watch.inspect(when, None if tick.step else _FIRST_SHAPE)

    def _finish(self, segment: Segment, tick: Tick) -> None:
        self._measured, self.min_quality = tick.step, min(self.min_quality, self._health.quality)
        for output in segment.outputs(tick, self.observes):
            value = output.numbering.collect(output.variable.value)
            self.readings.add(output.quantity, tick.step, value)
        if self._observer and tick.phase != "end":
            self._observer(self, tick.step)
        if tick.phase != "march":
            own = np.array([np.abs(v.value).max(initial=0) for v in segment.state])
            self.magnitudes = np.max([self.magnitudes, *segment.domain.comm.allgather(own)], axis=0)
        if tick.phase == "end":
            self.volume = segment.domain.volume()
            if fits := [*self.first.program.fits.values()]:
                levels = np.array([own.end for own in self.pace.ticks[:-1]])
                self.readings.sampling = Sampling(fits, levels, self.setup.recipe.order)
            self.readings.rows = self.pace.rows(self.held or self.plan)
        elif not self.pace.is_over:
            self._renewals.renew(segment, tick.step, self._health)
        self.report("forward", tick.step)

    def report(self, sweep: str, done: int) -> None:
        """Tell the progress display."""
        if self.progress and 0 < done <= (total := self.pace.expected):
            self.progress(sweep, done, total)
