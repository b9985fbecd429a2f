"""One run through the steps at given controls: the forward sweep, and the tangent beside it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from fbcontrol.arrays import Floats
from fbcontrol.domain.health import Health
from fbcontrol.errors import InputError
from fbcontrol.model.operations import Quantity
from fbcontrol.sweep.inputs import Values
from fbcontrol.sweep.plan import Plan
from fbcontrol.sweep.segment import Packed, Segment, Sizes
from fbcontrol.sweep.segments import Segments
from fbcontrol.sweep.stages import Arrays, Frame, Stage, assign

type Progress = Callable[[str, int, int], None]
"""Told the name of a sweep, the steps done, and the steps in all."""

_SLACK = 1.25
"""A held plan is stale once the mesh passes a threshold by this factor."""


@dataclass(frozen=True)
class Snapshot:
    """The state between two steps and its tangent, as plain data."""

    values: list[Floats]
    dots: Packed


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
        values: Its inputs beside the controls.
        plan: The plan that it follows, or makes.
        readings: The quantities.
        changes: Their tangents along `direction`.
        stale: The held plan let the mesh wear out.
    """

    def __init__(
        self,
        segments: Segments,
        controls: Floats,
        values: Values,
        plan: Plan | None,
        progress: Progress | None = None,
        observer: Callable[[Segment, int], None] | None = None,
    ) -> None:
        self.segments, self.first, self.setup = segments, segments.first, segments.first.setup
        if plan and plan.owner is not self.setup:
            raise InputError(
                "That plan is of another problem. Use one from this problem's evaluate."
            )
        self.controls, self.values, self.progress = controls, values, progress
        self.steps = range(self.setup.steps + 2)
        self.plan = plan or segments.new_plan()
        self._planning, self._observer = plan is None, observer
        self.readings, self.changes = Readings(), Readings()
        self.direction: Floats | None = None
        self._dots: Packed = []
        self._health: Health = self.first.watch.initial
        self.min_quality, self.volume, self.stale = self._health.quality, np.nan, False
        self._measured = self._differentiated = -1

    def segment(self, step: int) -> Segment:
        """The segment in which a step runs."""
        return self.segments.get(self.plan, self.plan.mesh_at(step))

    def stages(self, step: int, order: int) -> list[Stage]:
        """The stages of a step, ready for derivatives up to `order`."""
        number, observe = self.plan.mesh_at(step), self._observer is not None
        is_new_mesh = number != self.plan.mesh_at(step - 1)
        entry = [self.segments.entry(self.plan, number)] if is_new_mesh else []
        segment = self.segment(step)
        segment.prepare(order, observe)
        self.values.give_to(segment)
        return [*entry, *segment.stages(step, observe)]

    def sizes(self) -> list[tuple[Sizes, int]]:
        """For each mesh, the room that a step takes, and how many steps run on it."""
        remeshes = self.plan.remeshes
        counts = np.diff([0, *(remesh.start for remesh in remeshes), len(self.steps)]).tolist()
        return list(zip([self.first.sizes, *(r.sizes for r in remeshes)], counts, strict=True))

    def aim(self, direction: Floats | None) -> None:
        """Carry the tangent along `direction` from now on, or none."""
        self.direction, self.changes, self._differentiated = direction, Readings(), -1
        self._dots = []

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

    def advance(self, step: int) -> list[Frame]:
        """Run a step."""
        dots, is_new = self._dots_before(step), step > self._measured
        stages, segment = self.stages(step, 2 if dots else 0), self.segment(step)
        frames = [Frame(step) for _ in stages]
        for stage, frame in zip(stages, frames, strict=True):
            stage.forward(frame)
            if is_new and segment.program.positions in stage.writes:
                self._health = segment.watch.inspect(
                    f"in step {step} (t = {step * self.setup.dt:g})"
                )
                self.min_quality = min(self.min_quality, self._health.quality)
            if dots:
                stage.tangent(frame, dots)
        if dots:
            self._read_changes(step, dots)
        if is_new:
            self._finish(segment, step)
        return frames

    def differentiate(self, step: int, frames: list[Frame]) -> None:
        """Run the tangent of a step whose frames were kept."""
        dots = self._dots_before(step)
        for stage, frame in zip(self.stages(step, 2), frames, strict=True):
            stage.tangent(frame, dots)
        self._read_changes(step, dots)

    def _dots_before(self, step: int) -> Arrays:
        if self.direction is None:
            return {}
        return {self.setup.controls: self.direction, **self.segment(step - 1).unpack(self._dots)}

    def _read_changes(self, step: int, dots: Arrays) -> None:
        self._dots = self.segment(step).pack(dots)
        if step > self._differentiated:
            self._differentiated = step
            for output in self.segment(step).outputs(step, False):
                dot = dots.get(output.variable, output.variable.zero)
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
        fresh = segment.watch.initial if segment is not self.first else None
        if not self._planning:
            planned = self.plan.mesh_at(step + 1) != self.plan.mesh_at(step)
            self.stale |= not planned and rule.is_due(self._health, fresh, _SLACK)
        elif rule.is_due(self._health, fresh) or (rule.every and step % rule.every == 0):
            self.segments.remesh(self.plan, step + 1, rule.size, keep=self._observer is None)

    def report(self, sweep: str, done: int) -> None:
        """Tell the progress display."""
        if self.progress and 0 < done <= self.setup.steps:
            self.progress(sweep, done, self.setup.steps)
