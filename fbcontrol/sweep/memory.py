"""The memory that a run may use for its trajectory and its factorisations."""

import os
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI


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
    """

    budget: int
    disk: Path | None = None
    second_order: bool = False
    room: int = 0

    def admit(self, size: int) -> bool:
        """Make room for one more factorisation, if there is any."""
        if fits := size <= self.room:
            self.room -= size
        return fits
