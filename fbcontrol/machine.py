"""What the machine has room for."""

import gc
import os
import resource
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

from fbcontrol.errors import InputError


def own_memory() -> int:
    """The bytes of the machine, or the limit of the container."""
    total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        try:
            total = min(total, int(Path(limit).read_text()))
        except (OSError, ValueError):
            continue
    return total


def memory(comm: MPI.Comm) -> int:
    """The bytes that each rank can count on."""
    neighbours = comm.allgather(MPI.Get_processor_name()).count(MPI.Get_processor_name())
    share, limit = own_memory() // neighbours, resource.getrlimit(resource.RLIMIT_AS)[0]
    return comm.allreduce(share if limit == resource.RLIM_INFINITY else min(share, limit), MPI.MIN)


def require_room(comm: MPI.Comm, size: float, what: str, advice: str) -> None:
    """Refuse what needs more bytes on a rank than it has."""
    if size > (room := memory(comm)):
        raise InputError(f"{what} cannot fit in {room / 1e9:.3g} GB a rank. {advice}")


def collect_garbage(comm: MPI.Comm) -> None:
    """Free the meshes that nobody holds, which sit in reference cycles. All ranks call this."""
    gc.collect()
    PETSc.garbage_cleanup(comm)
