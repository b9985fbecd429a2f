"""The few segments of a problem that are alive. Any other is made again from its plan."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from fbcontrol.arrays import Floats
from fbcontrol.domain.domain import Domain, twin
from fbcontrol.errors import InputError, RunError
from fbcontrol.machine import collect_garbage
from fbcontrol.model.variables import Field
from fbcontrol.remesh.maps import DofMap
from fbcontrol.remesh.surgery import Operation
from fbcontrol.solvers import communicators
from fbcontrol.sweep.inputs import Inputs, Values
from fbcontrol.sweep.plan import NewMesh, Plan, Remesh
from fbcontrol.sweep.remeshing import RemeshStage
from fbcontrol.sweep.segment import Segment, Setup
from fbcontrol.sweep.shelf import Shelf

MOST_ALIVE = 16
"""Beside the first. Two are always allowed, since a remesh needs the meshes on both sides."""

_SPARE_COMMUNICATORS = 800
"""With fewer, no mesh stays alive just to save time. Other problems need them too."""


@dataclass(frozen=True)
class _Alive:
    segment: Segment
    mesh: NewMesh


class Segments:
    """Gives the segment for each mesh of a plan. All ranks make the same calls.

    Attributes:
        first: The segment on the first mesh, which is always alive.
        inputs: What the user gives to runs.
    """

    def __init__(self, setup: Setup, watched: list[Domain]) -> None:
        self._setup, self._comm = setup, setup.domain.comm
        self.first = Segment(setup, twin(setup.domain))
        if setup.origin:
            self.first.start_from(setup.origin)
        self.inputs = Inputs(self.first, watched)
        self._is_busy = False
        self._plan: Plan | None = None
        self._alive: dict[int, _Alive] = {}  # By number. The one that was used last comes last.

    def look(self) -> Values:
        """The inputs as they stand."""
        if self._is_busy:
            raise InputError(
                "A problem cannot run inside its own callback. Make a second Problem for that."
            )
        return self.inputs.look()

    @contextmanager
    def sweeping(self) -> Iterator[Values]:
        """Surround all work with the variables. Gives the inputs."""
        values, positions = self.look(), self.first.program.positions
        self._is_busy = True
        try:
            yield values
        finally:
            self._is_busy = False
            positions.set(positions.initial.copy())  # A copy, in case a callback moved the mesh.
            self.inputs.hand_over()

    def new_plan(self) -> Plan:
        """A plan with no remesh yet."""
        return Plan(self._setup, Shelf(self._setup.memory))

    def get(self, plan: Plan, number: int) -> Segment:
        """The segment on a mesh. Its variables keep their values while it is among the last two."""
        return self._open(plan, number).segment if number else self.first

    def entry(self, plan: Plan, number: int) -> RemeshStage:
        """The stage that carries the state to a mesh from the one before."""
        old, new = self.get(plan, number - 1), self._open(plan, number)
        return RemeshStage(old.program, new.segment.program, new.mesh.maps)

    def release(self, reuse: bool) -> None:
        """Take back all factorisations."""
        for segment in (self.first, *(alive.segment for alive in self._alive.values())):
            segment.release(reuse)

    def follow(self, plan: Plan | None) -> None:
        """Close the meshes of any other plan."""
        if plan is not self._plan:
            self._close(len(self._alive))
            self._plan = plan

    def extend(self, plan: Plan) -> None:
        """Keep the meshes alive that a plan has taken over from the present one."""
        self._plan = plan
        left = [number for number in self._alive if number > len(plan.remeshes)]
        self._alive = {number: self._alive[number] for number in left} | self._alive
        self._close(len(left))

    def remesh(self, plan: Plan, start: int, keep: bool, operation: Operation | None) -> None:
        """Add a new mesh of the domain as it stands, which takes over at step `start`.

        Args:
            plan: The plan that is being made.
            start: The first step on the new mesh.
            keep: Whether the run may come back to the meshes that it has left.
            operation: On rank 0, the surgery to make, if the topology may change.
        """
        from fbcontrol.remesh.handover import Healing, Renewal

        number = len(plan.remeshes)
        old, sizes = self.get(plan, number), self.cell_sizes(plan, number)
        self._make_room(keep)
        rule = self._setup.remeshing
        assert rule is not None
        sizes = sizes if rule.size is None else np.full_like(sizes, rule.size)
        healing = Healing(old.domain, sizes, operation) if rule.changes_topology else None
        handover = healing or Renewal(old.domain, sizes)
        new = Segment(self._setup, handover.new)
        require_alike(old, new)

        (x, moved), *fields = zip(old.state, new.state, strict=True)
        maps = [handover.positions(x.space, moved.space)]
        data = [own.variable for own in new.program.data]  # A projection could turn them negative.
        maps += [handover.field(a.space, b.space, b.region, b not in data) for a, b in fields]
        controls: dict[str, DofMap] = {}
        for name, feed in new.feeds.items():
            if isinstance(a := old.feeds[name].target, Field) and isinstance(
                b := feed.target, Field
            ):
                controls[name] = handover.field(a.space, b.space, b.region, conservative=False)

        mesh = NewMesh(handover.data, handover.sizes, maps, healing.wound if healing else None)
        shelved = plan.shelf.put_all(self._comm, [mesh if keep else None, *controls.values()])
        plan.remeshes.append(
            Remesh(
                start,
                shelved[0] if keep else None,
                handover.partition,
                dict(zip(controls, shelved[1:], strict=True)),
                new.sizes,
                new.layout(),
                healing.changes if healing else (),
            )
        )
        self._admit(plan, number + 1, _Alive(new, mesh))

    def cell_sizes(self, plan: Plan, number: int) -> Floats:
        """On rank 0, the size that is wanted at each node of a mesh."""
        from fbcontrol.remesh.handover import node_sizes

        if number:
            return self._open(plan, number).mesh.cell_sizes
        if self._setup.origin and self._setup.origin.cell_sizes is not None:
            return self._setup.origin.cell_sizes
        return node_sizes(self._setup.domain.gather())

    def _open(self, plan: Plan, number: int) -> _Alive:
        self.follow(plan)
        if number in self._alive:
            self._alive[number] = self._alive.pop(number)
            return self._alive[number]
        remesh = plan.remeshes[number - 1]
        assert remesh.mesh is not None
        self._make_room(keep=True)
        mesh = remesh.mesh.get()
        segment = Segment(self._setup, Domain.from_data(mesh.data, self._comm, remesh.partition))
        require_alike(self.first, segment)
        if self._comm.allreduce(segment.layout() != remesh.layout):
            raise RunError(
                "A past mesh was numbered in another way when it was made again. "
                "Run on one rank, or remesh less often."
            )
        self._admit(plan, number, _Alive(segment, mesh))
        return self._alive[number]

    def _admit(self, plan: Plan, number: int, alive: _Alive) -> None:
        """Take a segment in, and let it have its controls from the first mesh."""
        self.follow(plan)
        self.inputs.admit(alive.segment)
        alive.segment.take_wound(alive.mesh.wound)
        feeds, before = alive.segment.feeds, plan.remeshes[:number]
        for name, feed in feeds.items():
            chain = [remesh.controls[name] for remesh in before if name in remesh.controls]
            feeds[name] = replace(
                self.first.feeds[name], target=feed.target, cut=feed.cut, chain=chain
            )
        self._alive[number] = alive

    def _make_room(self, keep: bool) -> None:
        """Before one more mesh comes alive: close those that were used longest ago."""
        if len(self._alive) > 1:
            footprint = max(alive.segment.sizes.alive for alive in self._alive.values())
            most = min(self._setup.memory.for_meshes // 2 // footprint, MOST_ALIVE) if keep else 0
            self._close(len(self._alive) + 1 - max(most, 2))
        while len(self._alive) > 1 and not communicators.has(self._comm, _SPARE_COMMUNICATORS):
            self._close(1)
        communicators.require_for_mesh(self._comm)
        self.inputs.require_steady()

    def _close(self, count: int) -> None:
        if count > 0:
            for number in list(self._alive)[:count]:
                self._alive.pop(number).segment.release(reuse=False)
            collect_garbage(self._comm)


def require_alike(one: Segment, other: Segment) -> None:
    """Refuse two descriptions that are not of one problem."""
    names = [([v.name for v in s.state], [*s.feeds, *s.program.parameters]) for s in (one, other)]
    if names[0] != names[1]:
        raise InputError(
            "The problem's function must describe the same fields, controls and parameters on "
            "every mesh."
        )
