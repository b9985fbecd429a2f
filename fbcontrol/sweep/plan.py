"""A plan: all that a run decided as it went, as plain data."""

from bisect import bisect_right
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass

import numpy as np

from fbcontrol.arrays import Floats
from fbcontrol.domain.distribution import Partition
from fbcontrol.files.mesh_data import MeshData
from fbcontrol.model.timeline import Tick
from fbcontrol.remesh.maps import DofMap
from fbcontrol.remesh.surgery import Change
from fbcontrol.sweep.segment import Sizes
from fbcontrol.sweep.shelf import Shelf, Shelved


@dataclass(frozen=True)
class NewMesh:
    """What rank 0 needs to make a mesh again, and to carry the state there."""

    data: MeshData | None
    cell_sizes: Floats
    maps: list[DofMap]
    wound: Floats | None = None


@dataclass(frozen=True)
class Remesh:
    """One remesh of a plan.

    Attributes:
        start: The first step on the new mesh.
        mesh: That mesh. A simulation, which never comes back to it, keeps none.
        partition: How it is distributed.
        controls: For each field control, the map from the mesh before.
        sizes: The room that a step on it takes.
        layout: A checksum of how its dofs are numbered on this rank.
        changes: What surgery did.
    """

    start: int
    mesh: Shelved[NewMesh] | None
    partition: Partition
    controls: dict[str, Shelved[DofMap]]
    sizes: Sizes
    layout: int
    changes: Sequence[Change] = ()


@dataclass(frozen=True)
class Stride:
    """One step of a plan, as it was before any event cut it short.

    Attributes:
        floors: The least scale of each part of the state, by which an adaptive step's error was
            estimated. None if it was found in another way.
        is_inner: Whether it ends between two of the given time levels.
        clearance: That of the narrowest contact after it.
    """

    tick: Tick
    floors: Floats | None = None
    is_inner: bool = False
    clearance: float = np.inf


class Plan:
    """The steps of a run, its meshes, when they take over, and the weights of each transfer.

    Attributes:
        owner: What tells the problem that it belongs to.
        shelf: Where its large arrays are.
        stopped: Whether an event ended the last of its steps.
        last_changes: Those that were due when it ended.
        shifts: By how much the level of an event is brought forward, by its number.
    """

    def __init__(self, owner: object, shelf: Shelf) -> None:
        self.owner, self.shelf = owner, shelf
        self.strides: list[Stride] = []
        self.remeshes: list[Remesh] = []
        self.stopped = False
        self.last_changes: Sequence[Change] = ()
        self.shifts: dict[int, float] = {}

    def levels(self) -> Floats:
        """The nominal time levels at which constraints are read, after that of the start."""
        ends = [stride.tick.end for stride in self.strides[:-1] if not stride.is_inner]
        return np.array([self.strides[0].tick.start, *ends, self.strides[-1].tick.end])

    def reopened(self, steps: int, meshes: int) -> "Plan":
        """A copy with so many of the steps and new meshes, to which others can be added."""
        other = copy(self)
        other.strides, other.remeshes = self.strides[:steps], self.remeshes[:meshes]
        other.stopped, other.last_changes = False, ()
        return other

    def changes_before(self, step: int) -> Sequence[Change]:
        """The changes of topology just before a step."""
        number = self.mesh_at(step)
        return self.remeshes[number - 1].changes if number != self.mesh_at(step - 1) else ()

    def mesh_at(self, step: int) -> int:
        """The number of the mesh on which a step runs; 0 is the first."""
        return bisect_right(self.remeshes, step, key=lambda remesh: remesh.start)
