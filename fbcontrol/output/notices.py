"""Warnings on the command line: each is printed once, and kept for the summary."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

from fbcontrol import errors


class Notices:
    """The warnings of a run, in their order."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm, self.texts = comm, list(errors.warned)  # Python has shown the earlier ones.

    def add(self, message: Warning | str, *_: object) -> None:
        """Take a warning. Rank 0 prints it, unless it has done so."""
        if (text := " ".join(str(message).split())) not in self.texts:
            self.texts.append(text)
            if self._comm.rank == 0:
                print(f"warning: {text}", file=sys.stderr, flush=True)

    def gather(self) -> list[str]:
        """Bring in what other ranks alone have seen. All ranks call this."""
        for texts in self._comm.allgather(self.texts):
            for text in texts:
                self.add(text)
        return list(self.texts)


@contextmanager
def collected_warnings(comm: MPI.Comm) -> Iterator[Notices]:
    """Send the warnings that Python would show in this block to a new `Notices`."""
    notices = Notices(comm)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = notices.add  # type: ignore[assignment]
            yield notices
    finally:
        errors.warned.clear()
