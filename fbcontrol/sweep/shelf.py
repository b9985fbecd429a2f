"""Plain data that are put away for later: in memory while there is room, and else in a file."""

import os
import pickle
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any
from weakref import finalize

from mpi4py import MPI

from fbcontrol.errors import RunError, together
from fbcontrol.solvers.memory import Memory


@dataclass(frozen=True)
class Shelved[T]:
    """Something on a shelf: its bytes, or their place in the shelf's file."""

    shelf: "Shelf"
    place: bytes | int

    def get(self) -> T:
        """A copy of what was put there."""
        if isinstance(self.place, bytes):
            return pickle.loads(self.place)
        return self.shelf.read(self.place)


class Shelf:
    """Belongs to one rank. Its file has no name, so nobody else reads it, and it goes by itself."""

    def __init__(self, memory: Memory) -> None:
        self._memory = memory
        self._file: IO[bytes] | None = None

    def put_all(self, comm: MPI.Comm, things: list[Any]) -> list[Shelved[Any]]:
        """Let each rank store its own things. If one fails, all do."""
        return together(comm, lambda: [self._put(thing) for thing in things])

    def _put[T](self, thing: T) -> Shelved[T]:
        content, memory = pickle.dumps(thing, pickle.HIGHEST_PROTOCOL), self._memory
        if memory.shelved + len(content) > memory.for_meshes // 2:
            return Shelved(self, self._write(content))
        shelved: Shelved[T] = Shelved(self, content)
        memory.shelve(len(content))
        finalize(shelved, memory.shelve, -len(content))
        return shelved

    def _write(self, content: bytes) -> int:
        folder = self._memory.disk or Path(tempfile.gettempdir())
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
                finalize(self, self._file.close)
            place = self._file.seek(0, os.SEEK_END)
            self._file.write(content)
            self._file.flush()
        except OSError as error:
            raise RunError(
                f"Cannot write past meshes to {folder}: {error.strerror}. Make room there, choose "
                "another folder with Problem(disk=) or TMPDIR, or allow more memory."
            ) from error
        return place

    def read(self, place: int) -> Any:
        """What was written at a place in the file."""
        assert self._file is not None
        self._file.seek(place)
        return pickle.load(self._file)
