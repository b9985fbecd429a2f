"""Errors and warnings, and the means to raise them on all ranks together."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
from mpi4py import MPI


class InputError(ValueError):
    """A file, setting or problem description is wrong. The command line exits with 2."""


class RunError(RuntimeError):
    """A run could not go on. The command line exits with 1; an optimiser shortens its step."""


class TangleError(RunError):
    """A cell has inverted, or the boundary has run into itself."""


warned: dict[str, None] = {}
"""The warnings so far, in order. The command line takes them for its summary."""


def warn(message: str, comm: MPI.Comm = MPI.COMM_SELF) -> None:
    """Give a `UserWarning` on the first of the ranks that call this. Python shows each once."""
    if comm.rank == 0:
        warned[message] = None
        warnings.warn(message, stacklevel=1)


_is_trial = ContextVar("is_trial", default=False)


def caution(message: str, comm: MPI.Comm) -> None:
    """Warn about one run, unless that is only a trial whose result nobody gets to see."""
    if not _is_trial.get():
        warn(message, comm)


@contextmanager
def trial() -> Iterator[None]:
    """Surround such a run."""
    token = _is_trial.set(True)
    try:
        yield
    finally:
        _is_trial.reset(token)


def position(point: Iterable[float]) -> str:
    """A point as a message gives it."""
    return "(" + ", ".join(f"{coordinate:.4g}" for coordinate in point) + ")"


def on_root[T](comm: MPI.Comm, work: Callable[[], T]) -> T | None:
    """Do `work` on rank 0 alone. What it raises is raised on every rank.

    Returns:
        The result on rank 0, and None elsewhere.
    """
    if comm.rank != 0:
        if (failure := comm.bcast(None)) is not None:
            raise failure
        return None
    try:
        result = work()
    except Exception as error:
        expected = isinstance(error, InputError | RunError | OSError)
        comm.bcast(error if expected else RuntimeError(f"rank 0 failed with {error!r}"))
        raise
    comm.bcast(None)
    return result


def from_root[T](comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Do `work` on rank 0 alone, and give its result or its error to every rank."""
    return comm.bcast(on_root(comm, work))


def together[T](comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Let each rank do `work` by itself. If that is refused or fails on any, it does on all."""
    try:
        result = work()
    except (InputError, RunError) as error:
        comm.allgather(error)
        raise
    for failure in filter(None, comm.allgather(None)):
        raise failure
    return result


def agreed(comm: MPI.Comm, values: np.ndarray, what: str) -> np.ndarray:
    """Rank 0's numbers, of which those of the other ranks may differ by round-off alone."""
    if comm.size == 1:
        return values
    first = comm.bcast(values)
    same = first.shape == values.shape and np.allclose(values, first, 1e-9, 0, equal_nan=True)
    if not comm.allreduce(same, MPI.LAND):
        raise InputError(
            f"{what} differ between the ranks. Give all the same: seed random numbers, "
            "or broadcast them from rank 0."
        )
    return first


def anywhere(comm: MPI.Comm, condition: object) -> bool:
    """Whether a condition holds on any rank."""
    return bool(condition) if comm.size == 1 else comm.allreduce(bool(condition), MPI.LOR)
