"""Looks out, during a run, for places where the topology is about to change."""

import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from fbcontrol.arrays import Floats
from fbcontrol.errors import RunError, TangleError, from_root, on_root, position
from fbcontrol.remesh.surgery import Change, Chart, Contact, Operation
from fbcontrol.sweep.remeshing import rules_of
from fbcontrol.sweep.segment import Segment

_LANDING = 0.8  # The clearance that a step aims at.
_OVERSHOOT = 0.5  # A step may leave no less, nor take more than this share off a lower clearance.
_STRAIN, _MOST_STRAIN = 0.2, 0.4  # By which a step strains a front: the aim, and the most.
_SHRINK = 0.04  # The share of a piece that a step takes off. Its derivatives need such short ones.
ADRIFT = 2.5  # A held plan is left only once it misses any of these by this factor.
_PATIENCE = 8  # Steps for which surgery is put off.


@dataclass(frozen=True)
class Sight:
    """What is seen after a step. It is the same on all ranks.

    Attributes:
        clearance: That of the narrowest contact.
        longest: The limit on the next step.
        nearby: The place and the clearance of each contact that is due, or nearly so.
        is_due: Whether any is due, or a tip is.
        remaining: The time that the first of those would take to close, at its present rate.
    """

    clearance: float
    longest: float
    nearby: list[tuple[Floats, float]]
    is_due: bool
    remaining: float

    def misfit(self, clearance: float, changes: Sequence[Change]) -> float:
        """The factor by which it is off the clearance that a plan saw, and what that then did."""
        factors = [min(clearance, 1) / self.clearance]
        for change in (change for change in changes if change.kind != "trim"):
            own = (c for x, c in self.nearby if np.linalg.norm(x - change.place) < 2 * change.reach)
            factors.append(min(own, default=np.inf))
        return max(factors)


class Lookout:
    """Holds the chart of the latest step on rank 0. All ranks make the same calls.

    Attributes:
        sight: What that shows.
        operation: On rank 0, what has been marked out.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self.sight = Sight(np.inf, np.inf, [], False, 0.0)
        self.operation: Operation | None = None
        self._segment: Callable[[], Segment | None] = lambda: None
        self._charts: Callable[[Floats, Floats], Chart] | None = None
        self._chart: Chart | None = None
        self._due: list[Contact] = []
        self._put_off = 0

    def inspect(self, segment: Segment, dt: float, is_held: bool) -> None:
        """Look at the mesh after a step. Raises TangleError if that was too long."""
        domain, positions = segment.domain, segment.program.positions
        if segment is not self._segment():
            self._segment, self._charts = weakref.ref(segment), _charts(segment)
        velocity = segment.description.stepping.velocity.value.reshape(-1, domain.dim)
        rows = domain.gather_nodes(np.stack([domain.points, velocity[positions.dof_of_node]], 1))
        slack = ADRIFT if is_held else 1.0
        self.sight = from_root(domain.comm, lambda: self._look(rows[:, 0], rows[:, 1], dt, slack))

    def _look(self, points: Floats, velocity: Floats, dt: float, slack: float) -> Sight:
        assert self._charts is not None
        self._chart = chart = self._charts(points, velocity)
        if (strain := chart.strain()) * dt > _MOST_STRAIN * slack:
            raise TangleError(
                "A front is bent or stretched ever faster. Where a piece shrinks away or a neck "
                "thins, give fb.Remeshing a vanish= or a split=, or a larger one."
            )
        found = chart.contacts(2 * dt)
        is_due = any(contact.clearance < 1 for contact in found)
        # Tips that are soon due are trimmed along with any other surgery, which saves meshes.
        self._due = [c for c in found if c.clearance < 1 or c.kind == "trim"]
        found = [contact for contact in found if contact.kind != "trim"]
        limits = [_STRAIN / strain if strain else np.inf]
        for c in found:
            if c.width * slack < _OVERSHOOT * min(c.length, c.width + c.rate * dt):
                raise TangleError(f"The fronts close in ever faster at {position(c.place)}.")
            way = c.width - _LANDING * c.length if c.clearance >= 1 else 0.3 * c.width
            limits.append(min(way, _SHRINK * c.width if c.kind == "vanish" else way) / c.rate)
        nearby = [(c.place, c.clearance) for c in found if c.clearance < ADRIFT]
        remaining = min((c.width / c.rate for c in found if c.clearance < 1), default=0.0)
        clearance = found[0].clearance if found else np.inf
        return Sight(clearance, min(limits), nearby, is_due, remaining)

    def mark_out(self, cuts: bool) -> tuple[list[Change], bool]:
        """Mark out what is due, or if not `cuts`, a plain remesh.

        Returns:
            The changes, and whether anything is left after them.
        """

        def work() -> tuple[list[Change], bool]:
            assert self._chart is not None
            self.operation = self._chart.operation(self._due if cuts else [])
            return self.operation.changes, self.operation.heal is not None

        return from_root(self._comm, work)

    def put_off(self, failure: RunError | None, time: float) -> None:
        """Count a step after which surgery has failed, or with None has not."""
        self._put_off = self._put_off + 1 if failure and self.sight.clearance < 1 else 0
        if self._put_off > _PATIENCE and self.sight.clearance < 0.1:
            raise RunError(
                f"The topology has to change at t = {time:.6g}, but it cannot: "
                f"{str(failure).rstrip('.')}. Other lengths in fb.Remeshing may help."
            )


def _charts(segment: Segment) -> Callable[[Floats, Floats], Chart] | None:
    """On rank 0, what makes the charts of a segment's mesh."""
    from fbcontrol.remesh.surgery.line import Line
    from fbcontrol.remesh.surgery.plane import Plane

    domain, rule = segment.domain, segment.setup.remeshing
    assert rule is not None
    mesh, rules = domain.gather(), rules_of(rule, segment.program)
    return on_root(domain.comm, lambda: (Line if domain.dim == 1 else Plane)(mesh, rules))
