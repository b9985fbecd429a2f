"""The memory that a run may use for its trajectory and its factorisations."""

import os
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

from fbcontrol.solvers import communicators

_BATCH = 40 * communicators.PER_FACTORISATION


def machine_memory(comm: MPI.Comm) -> int:
    """The bytes that each rank can count on: the machine's or the container's, shared out."""
    total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        try:
            total = min(total, int(Path(limit).read_text()))
        except (OSError, ValueError):
            continue
    neighbours = comm.allgather(MPI.Get_processor_name()).count(MPI.Get_processor_name())
    return comm.allreduce(total // neighbours, MPI.MIN)


@dataclass
class Memory:
    """A budget per rank. All sizes are those of the fullest rank, so that ranks decide alike.

    Attributes:
        budget: Bytes in all.
        disk: A folder for the checkpoints that do not fit, or None to recompute instead.
        second_order: Whether to leave room for the tangents and multipliers of Hessian actions.
        room: The bytes that factorisations may still take in the present run.
        reserve: The MPI communicators that they must leave for other uses.
    """

    budget: int
    disk: Path | None = None
    second_order: bool = False
    room: int = 0
    reserve: int = 4 * communicators.PER_MESH
    _credit: int = 0

    def begin(self, room: int) -> None:
        """Start a run in which factorisations may take `room` bytes."""
        self.room, self._credit = room, 0

    def admit_mumps(self, comm: MPI.Comm) -> bool:
        """Whether there are communicators for one more MUMPS instance. A no holds for the run."""
        if self._credit == 0:
            spare = communicators.available(comm, self.reserve + _BATCH) - self.reserve
            self._credit = max(spare, 0) // communicators.PER_FACTORISATION or -1
        if admitted := self._credit > 0:
            self._credit -= 1
        return admitted
