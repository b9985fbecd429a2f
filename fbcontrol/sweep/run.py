"""One run through the steps at given controls: the forward sweep, and the tangent beside it."""

from bisect import bisect_right
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from fbcontrol.arrays import Floats
from fbcontrol.domain.health import Health
from fbcontrol.errors import InputError
from fbcontrol.model.operations import Quantity
from fbcontrol.sweep.segment import Segment
from fbcontrol.sweep.stages import Arrays, Frame

type Progress = Callable[[str, int, int], None]
"""Told the name of a sweep, the steps done, and the steps in all."""

_SLACK = 1.25
"""A held plan is stale once the mesh passes a threshold by this factor."""


@dataclass(frozen=True)
class Plan:
    """The meshes of a run, the steps at which they take over, and the weights of each transfer."""

    _segments: tuple[Segment, ...]


class Readings:
    """The values of quantities, step by step."""

    def __init__(self) -> None:
        self._values: dict[Quantity, dict[int, Floats]] = {}

    def add(self, quantity: Quantity, step: int, value: Floats) -> None:
        """Enter a reading."""
        steps = self._values.setdefault(quantity, {})
        steps[step] = steps.get(step, 0.0) + value

    def totals(self) -> dict[Quantity, Floats]:
        """Each quantity as one array."""
        return {
            quantity: np.sum(list(steps.values()), axis=0)
            if quantity.summed
            else np.concatenate(list(steps.values()))
            for quantity, steps in self._values.items()
        }

    def by_step(self, weights: Mapping[Quantity, Floats]) -> dict[tuple[Quantity, int], Floats]:
        """The transpose of `totals`."""
        seeds = {}
        for quantity, weight in weights.items():
            steps = self._values[quantity]
            ends = np.cumsum([len(value) for value in steps.values()])
            parts = [weight] * len(steps) if quantity.summed else np.split(weight, ends[:-1])
            seeds.update({(quantity, step): part for step, part in zip(steps, parts, strict=True)})
        return seeds


class Run:
    """Advances the state. A step may be repeated; it is measured and planned only the first time.

    Attributes:
        readings: The quantities.
        changes: Their tangents along `direction`.
        stale: The held plan let the mesh wear out.
    """

    def __init__(
        self,
        first: Segment,
        controls: Floats,
        plan: Plan | None,
        progress: Progress | None = None,
        observer: Callable[[Segment, int], None] | None = None,
    ) -> None:
        if plan and plan._segments[0] is not first:
            raise InputError(
                "That plan is of another problem. Use one from this problem's evaluate."
            )
        self.setup, self.controls, self.progress = first.setup, controls, progress
        self.steps = range(self.setup.steps + 2)
        self.segments = list(plan._segments) if plan else [first]
        self._planning, self._observer = plan is None, observer
        self.readings, self.changes = Readings(), Readings()
        self.direction: Floats | None = None
        self.dots: Arrays = {}
        self.min_quality, self.volume, self.stale = first.watch.initial.quality, np.nan, False
        self._health: Health = first.watch.initial
        self._measured = self._differentiated = -1
        for segment in self.segments:
            segment.prepare(0, observer is not None)

    @property
    def plan(self) -> Plan:
        """The plan that this run follows."""
        return Plan(tuple(self.segments))

    def segment(self, step: int) -> Segment:
        """The segment in which a step runs."""
        return self.segments[max(bisect_right(self.segments, step, key=lambda s: s.start) - 1, 0)]

    @contextmanager
    def moving(self) -> Iterator[None]:
        """Put the caller's mesh back after the block, whatever happens in it."""
        positions = self.segments[0].program.positions
        try:
            yield
        finally:
            positions.set(positions.initial)

    def aim(self, direction: Floats | None) -> None:
        """Carry the tangent along `direction` from now on, or none."""
        self.direction, self.changes, self._differentiated = direction, Readings(), -1
        self.dots = {} if direction is None else {self.setup.controls: direction}

    def restart(self) -> None:
        """Go back to before step 0."""
        self.load(self.segments[0].initial, {})

    def save(self, step: int) -> tuple[Arrays, Arrays]:
        """The state before `step`, and its tangent."""
        state = self.segment(step - 1).state
        return {v: v.value for v in state}, {v: self.dots[v] for v in state if v in self.dots}

    def load(self, values: Arrays, dots: Arrays) -> None:
        """Go on from a saved state."""
        self.setup.controls.set(self.controls)
        for variable, value in values.items():
            variable.set(value)
        self.dots = {} if self.direction is None else {self.setup.controls: self.direction, **dots}

    def advance(self, step: int) -> list[Frame]:
        """Run a step."""
        segment, is_new, frames = self.segment(step), step > self._measured, []
        for stage in segment.stages(step, self._observer is not None):
            frames.append(Frame(stage, step))
            stage.forward(frames[-1])
            if is_new and segment.program.positions in stage.writes:
                self._health = segment.watch.inspect(
                    f"in step {step} (t = {step * self.setup.dt:g})"
                )
                self.min_quality = min(self.min_quality, self._health.quality)
            if self.direction is not None:
                stage.tangent(frames[-1], self.dots)
        if self.direction is not None:
            self._read_changes(step)
        if is_new:
            self._finish(segment, step)
        return frames

    def differentiate(self, step: int, frames: list[Frame]) -> None:
        """Run the tangent of a step whose frames were kept."""
        for frame in frames:
            frame.stage.tangent(frame, self.dots)
        self._read_changes(step)

    def _read_changes(self, step: int) -> None:
        if step > self._differentiated:
            self._differentiated = step
            for output in self.segment(step).outputs(step, False):
                dot = self.dots.get(output.variable, output.variable.zero)
                self.changes.add(
                    output.quantity, step, output.weight * output.numbering.collect(dot)
                )
            self.report("tangent", step)

    def _finish(self, segment: Segment, step: int) -> None:
        self._measured = step
        for output in segment.outputs(step, self._observer is not None):
            value = output.numbering.collect(output.variable.value)
            self.readings.add(output.quantity, step, output.weight * value)
        if self._observer:
            self._observer(segment, step)
        if step == self.steps[-1]:
            self.volume = segment.domain.volume()
        elif 0 < step < self.setup.steps:
            self._consider_remeshing(segment, step)
        self.report("forward", step)

    def _consider_remeshing(self, segment: Segment, step: int) -> None:
        if (rule := self.setup.remeshing) is None:
            return
        fresh = segment.watch.initial if segment.start else None
        if not self._planning:
            planned = self.segment(step + 1) is not segment
            self.stale |= not planned and rule.is_due(self._health, fresh, _SLACK)
        elif rule.is_due(self._health, fresh) or (rule.every and step % rule.every == 0):
            self.segments.append(segment.remeshed(step + 1, rule.size))
            self.segments[-1].prepare(0, self._observer is not None)
            if self._observer:  # A simulation never comes back to a mesh.
                del self.segments[1:-1]

    def report(self, sweep: str, done: int) -> None:
        """Tell the progress display."""
        if self.progress and 0 < done <= self.setup.steps:
            self.progress(sweep, done, self.setup.steps)
