"""The memory that a run may use for its trajectory and its factorisations."""

from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

from fbcontrol.solvers import communicators

_BATCH = 40 * communicators.PER_FACTORISATION


@dataclass
class Memory:
    """A budget per rank. All sizes are those of the fullest rank, so that ranks decide alike.

    Attributes:
        budget: Bytes in all.
        disk: A folder for the checkpoints that do not fit, or None to recompute instead.
        remeshing: Whether there can be past meshes.
        shelved: The bytes that this rank holds of them as plain data.
        second_order: Whether to leave room for the tangents and multipliers of Hessian actions.
        room: The bytes that factorisations may still take in the present run.
    """

    budget: int
    disk: Path | None = None
    remeshing: bool = False
    shelved: int = 0
    second_order: bool = False
    room: int = 0
    _credit: int = 0
    _most_rows: int = 0

    @property
    def for_meshes(self) -> int:
        """The part of the budget for past meshes: half for live ones, and half for plain data."""
        return self.budget // 4 if self.remeshing else 0

    @property
    def for_steps(self) -> int:
        """The rest: for frames or states, and for factorisations."""
        return self.budget - self.for_meshes

    def shelve(self, size: int) -> None:
        """Count bytes of past meshes, or with a negative size give them back."""
        self.shelved += size

    def begin(self, room: int) -> None:
        """Start a run in which factorisations may take `room` bytes."""
        self.room, self._credit = room, 0

    def admit_mumps(self, comm: MPI.Comm, rows: int) -> bool:
        """Whether there are communicators for one more MUMPS instance. A no holds for the run.

        They are too few to spend on a system that is small beside another.
        """
        self._most_rows = max(self._most_rows, rows)
        if rows < 0.2 * self._most_rows:
            return False
        if self._credit == 0:
            reserve = (10 if self.remeshing else 4) * communicators.PER_MESH
            spare = communicators.available(comm, reserve + _BATCH) - reserve
            self._credit = max(spare, 0) // communicators.PER_FACTORISATION or -1
        if admitted := self._credit > 0:
            self._credit -= 1
        return admitted
