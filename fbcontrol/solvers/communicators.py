"""MPICH has about 2,000 communicators. When they run out, MUMPS hangs and DOLFINx aborts.

A mesh with its spaces and solvers takes 20 to 40 of them, and a MUMPS factorisation 5.
"""

from contextlib import suppress

from mpi4py import MPI

from fbcontrol.errors import RunError
from fbcontrol.machine import collect_garbage

PER_MESH = 150
"""More than a mesh takes, with one factorisation for each stage."""

PER_FACTORISATION = 6


def available(comm: MPI.Comm, wanted: int) -> int:
    """How many of `wanted` communicators can be had, after collecting garbage if need be."""
    if (count := _count(comm, wanted)) < wanted:
        collect_garbage(comm)
        count = _count(comm, wanted)
    return count


def _count(comm: MPI.Comm, most: int) -> int:
    copies: list[MPI.Comm] = []
    with suppress(MPI.Exception):
        while len(copies) < most:
            copies.append(comm.Dup())
    for copy in copies:
        copy.Free()
    return len(copies)


def has(comm: MPI.Comm, wanted: int) -> bool:
    """Whether so many communicators can be had."""
    return available(comm, wanted) == wanted


def require_for_mesh(comm: MPI.Comm) -> None:
    """Stop with a message, while that is still possible, if another mesh would find too few."""
    if not has(comm, PER_MESH):
        raise RunError(
            "MPI has no communicators left for another mesh. "
            "Keep fewer problems, domains and simulations at a time."
        )
