"""When a run takes a new mesh, and when it changes the topology."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fbcontrol.arrays import Floats
from fbcontrol.domain.health import Health
from fbcontrol.errors import RunError
from fbcontrol.model.conservation import VOLUME
from fbcontrol.model.timeline import Tick
from fbcontrol.remesh.surgery import Change
from fbcontrol.sweep.adaptive import Attempt
from fbcontrol.sweep.cautions import Cautions, stable_step
from fbcontrol.sweep.lookout import ADRIFT, Lookout
from fbcontrol.sweep.pace import Pace
from fbcontrol.sweep.readings import Readings
from fbcontrol.sweep.segment import Segment
from fbcontrol.sweep.segments import Segments

_SLACK = 1.25
"""A held plan is stale once the mesh passes a threshold by this factor."""

_FIRST_STEP = 0.1
"""The step after surgery is so much shorter, since it moves the new fronts by old speeds."""

_LAST_CLEARANCE = 0.1
"""Down to which surgery waits for an event. The run then ends without the event's last stretch."""

_DROPPED = (
    "A piece has vanished, and derivatives leave out what it held, however small vanish= is. "
    "Declare what is kept with m.conserve or m.conserve_volume(), or that nothing is with "
    "m.conserve_volume(False)."
)


@dataclass(frozen=True)
class TopologyEvent:
    """A change of topology.

    Attributes:
        time: When the gap, the neck or the piece had fallen below its length.
        place: Its middle.
        kind: "merge", "split" or "vanish"; or for a front and a wall, "attach" or "detach".
        lost: The "volume" that changed sides for good, and what is missing of each integral of
            `m.conserve`. Events of the same time share the latter evenly.
    """

    time: float
    place: Floats
    kind: str
    lost: dict[str, float]


class Renewals:
    """Adds meshes to a plan that is being made, and judges those of one that is held.

    Attributes:
        is_worn: Whether a held plan has let the mesh pass its limits.
    """

    def __init__(self, segments: Segments, pace: Pace, cautions: Cautions, keeps: bool) -> None:
        """`keeps` is whether the run may come back to the meshes that it has left."""
        self._segments, self._pace, self._cautions, self._keeps = segments, pace, cautions, keeps
        first = segments.first
        self._rule, self._origin = first.setup.remeshing, first.setup.origin
        self._lookout = Lookout(first.domain.comm) if first.program.has_surgery else None
        self._marked: Sequence[Change] = ()
        self.is_worn = False

    def inspect(self, segment: Segment, tick: Tick) -> None:
        """Look at an attempt at a step. Raises TangleError if it overshoots a contact."""
        if self._lookout and tick.phase != "end" and self._age(tick.step):
            dt = self._pace.stretch * tick.length * (tick.phase == "march")
            self._lookout.inspect(segment, dt, not self._pace.is_planning)

    def _age(self, step: int) -> int:
        return step + (self._origin.age if self._origin else 0)

    def survey(self, segment: Segment, step: int, attempt: Attempt) -> None:
        """Mark out any surgery after a step, and limit the next. The run may end here instead."""
        pace, lookout, self._marked = self._pace, self._lookout, ()
        if lookout is None or pace.is_over or not self._age(step):
            return
        sight, tick = lookout.sight, pace.ticks[step]
        if not pace.is_planning:
            planned = pace.plan.strides[step - 1].clearance if step else 0.0
            misfit = sight.misfit(planned, pace.plan.changes_before(step + 1))
            self.is_worn |= misfit > _SLACK
            if misfit >= ADRIFT:
                pace.leave(step)
                self._segments.extend(pace.plan)
        pace.longest = sight.longest
        if not pace.is_planning:
            return
        if step:
            pace.plan.strides[-1] = replace(pace.plan.strides[-1], clearance=sight.clearance)
        if step and segment.setup.recipe.timeline.levels is not None:
            pace.longest = min(pace.longest, stable_step(segment, tick))
        if sight.is_due:
            self._mark_out(lookout, tick, attempt)

    def _mark_out(self, lookout: Lookout, tick: Tick, attempt: Attempt) -> None:
        """Surgery would make the value of an imminent event jump, so it waits for that."""
        pace = self._pace
        event = pace.event_within(1.5 * lookout.sight.remaining)
        if event is not None and lookout.sight.clearance > _LAST_CLEARANCE:
            return
        try:
            changes, is_left = lookout.mark_out(cuts=True)
        except RunError as failure:
            lookout.put_off(failure, pace.time(tick))
            return
        if event is not None:
            pace.anticipate(event, attempt)
        pace.is_spent = tick.step > 0 and not is_left and not pace.is_over
        if self._age(tick.step) == 1 and (kinds := {c.kind for c in changes} - {"trim"}):
            self._cautions.add(
                f"The topology changes at once, by {' and '.join(sorted(kinds))}, since the first "
                "mesh has a place that is narrower than a length in fb.Remeshing. If that is not "
                "meant, take smaller lengths. They are in the unit of the mesh."
            )
        if pace.is_over:
            pace.plan.last_changes = changes
        self._marked = changes if is_left else ()

    def renew(self, segment: Segment, step: int, health: Health) -> None:
        """After a step that is not the last, make a new mesh if one is due."""
        rule, origin, pace, plan = self._rule, self._origin, self._pace, self._pace.plan
        if rule is None or not (age := self._age(step)):
            return
        is_first = not plan.mesh_at(step) and (origin is None or origin.cell_sizes is None)
        fresh = None if is_first else segment.watch.initial
        if not pace.is_planning:
            planned = plan.mesh_at(step + 1) != plan.mesh_at(step)
            self.is_worn |= not planned and rule.is_due(health, fresh, _SLACK)
        elif not self._operate(step) and (
            rule.is_due(health, fresh) or (rule.every and age % rule.every == 0)
        ):
            self._remesh(step)
        if is_first and plan.mesh_at(step + 1) and (thin := segment.watch.thin_cells()):
            self._cautions.add(
                f"The remesh at t = {pace.time(pace.ticks[step]):.4g} replaces {thin:,} thin "
                "cells by regular ones, so a layer that they resolve is lost. Turn remeshing off, "
                "or resolve the layer with small, regular cells, whose grading is kept."
            )

    def _operate(self, step: int) -> bool:
        """Make the surgery that is marked out, if any. Returns whether that was done."""
        if not (self._lookout and self._marked):
            return False
        failure = None
        try:
            self._segments.remesh(self._pace.plan, step + 1, self._keeps, self._lookout.operation)
        except RunError as error:
            failure = error
        else:
            self._pace.longest = _FIRST_STEP * min(
                self._pace.longest, self._pace.stretch * self._pace.ticks[step].length
            )
        self._lookout.put_off(failure, self._pace.time(self._pace.ticks[step]))
        return failure is None

    def _remesh(self, step: int) -> None:
        if lookout := self._lookout:
            lookout.mark_out(cuts=False)
        operation = lookout.operation if lookout else None
        self._segments.remesh(self._pace.plan, step + 1, self._keeps, operation)

    def doubt(self) -> str | None:
        """A warning for derivatives, if a piece has vanished and the model does not say how."""
        program, pace = self._segments.first.program, self._pace
        if program.keeps_volume is not None or program.wound is not None:
            return None
        changes = (c for r in pace.plan.remeshes if r.start <= pace.count for c in r.changes)
        return _DROPPED if any(change.is_absorbed for change in changes) else None

    def events(self, readings: Readings) -> list[TopologyEvent]:
        """Those of a run that has ended."""
        pace, found = self._pace, []
        losses = {q.name: own for q, own in readings.values.items() if q.kind == "loss"}
        steps = [(r.start, r.changes) for r in pace.plan.remeshes if r.start <= pace.count]
        for step, changes in [*steps, (pace.count + 1, pace.plan.last_changes)]:
            listed = [change for change in changes if change.kind != "trim"]
            time = pace.time(pace.ticks[step - 1])
            missing = {name: float(own[step][0]) for name, own in losses.items() if step in own}
            for change in listed:
                lost = {VOLUME: float(change.lost)} | {
                    n: x / len(listed) for n, x in missing.items()
                }
                found.append(TopologyEvent(time, np.array(change.place), change.kind, lost))
        return found
