"""What a backward sweep needs of the forward one, within the memory budget.

If the frames of all steps fit, they are kept, and factorisations take the room that is left.
Otherwise only some states are kept, and the steps between them are run again, by the binomial
schedule that needs the fewest repetitions.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from fbcontrol.errors import InputError, RunError, together
from fbcontrol.sweep.run import Run, Snapshot
from fbcontrol.sweep.stages import Frame

type Steps = Iterator[tuple[int, list[Frame]]]


class Trajectory:
    """Runs the forward sweep, and hands out its frames from the last step to the first.

    Attributes:
        tape: The frames of every step, if they are kept.
    """

    def __init__(self, run: Run) -> None:
        self.run, self._memory = run, run.setup.memory
        self.tape: list[list[Frame]] | None = None
        self._checkpoints: _Checkpoints | None = None

    def _tape_bytes(self) -> int:
        size = sum(sizes.step * count for sizes, count in self.run.sizes())
        return 3 * size if self._memory.second_order else size

    def _slots(self) -> int:
        """How many states fit beside the frames of one step."""
        copies = 1 if self.run.direction is None else 2
        step = copies * max(sizes.step for sizes, _ in self.run.sizes())
        state = copies * max(sizes.state for sizes, _ in self.run.sizes())
        if self._memory.budget < step + state:
            raise InputError(
                f"A memory budget of {self._memory.budget / 1e6:g} MB does not hold one step of "
                f"this run. Give it at least {1.01 * (step + state) / 1e6:.3g} MB."
            )
        return max((self._memory.for_steps - step) // state, 1)

    def release(self, reuse: bool = False) -> None:
        """Forget all that is stored. With `reuse`, the next run gets the solvers."""
        self.tape = self._checkpoints = None
        self.run.segments.release(reuse)
        self._memory.begin(0)

    def record(self) -> None:
        """Run the forward sweep. Stores nothing if new meshes or steps outgrow the budget."""
        try:
            self._record()
        except BaseException:
            self.release(reuse=True)
            raise

    def _record(self) -> None:
        run, reserved, slots = self.run, self._tape_bytes(), self._slots()
        if reserved <= self._memory.for_steps:
            self.tape = []
            self._memory.begin(self._memory.for_steps - reserved)
        else:
            self.release()
            if not run.pace.is_open:  # A schedule needs the number of steps.
                self._checkpoints = _Checkpoints(run, slots, self._memory.disk)
        run.restart()
        for step in run.steps():
            before = len(run.plan.remeshes), run.pace.count
            frames = self._checkpoints.advance(step) if self._checkpoints else run.advance(step)
            if self.tape is not None:
                self.tape.append(frames)
            if (len(run.plan.remeshes), run.pace.count) != before:
                self._memory.room -= self._tape_bytes() - reserved
                reserved = self._tape_bytes()
                if self._slots() < slots if self._checkpoints else self._memory.room < 0:
                    self.release()

    def reserve_for_second_order(self) -> None:
        """From now on leave room for Hessian actions. Forgets the tape if it has left none."""
        self._memory.room -= 2 * self._tape_bytes()
        self._memory.second_order = True
        if self._memory.room < 0:
            self.release()

    def forwards(self) -> Steps:
        """Each step with its frames, first step first."""
        run = self.run
        if self.tape is not None:
            yield from enumerate(self.tape)
            return
        run.restart()
        for step in run.steps():
            frames, reached = run.advance(step), run.save(step + 1)
            yield step, frames
            run.load(step + 1, reached)

    def backwards(self) -> Steps:
        """Each step with its frames, last step first."""
        if self.tape is None and self._checkpoints is None:
            self.record()
        if self.tape is not None:
            return reversed(list(enumerate(self.tape)))
        assert self._checkpoints is not None
        checkpoints, self._checkpoints = self._checkpoints, None  # They serve one sweep.
        return checkpoints.backwards()


class _Checkpoints:
    """Follows a schedule from `checkpoint_schedules`."""

    def __init__(self, run: Run, slots: int, disk: Path | None) -> None:
        import checkpoint_schedules as schedules

        self._run, self._schedules, count = run, schedules, run.pace.count + 2
        in_memory = min(slots, count - 1)
        on_disk = count - 1 - in_memory if disk else 0
        self._disk = _Disk(disk, run.first.domain.comm) if disk else None
        self._actions = iter(schedules.MultistageCheckpointSchedule(count, in_memory, on_disk))
        self._first: dict[int, Any] = {}
        while isinstance(action := next(self._actions), schedules.Forward):
            self._first[action.n0] = action
        self._states: dict[int, Snapshot] = {}
        self._frames: list[Frame] = []

    def advance(self, step: int) -> list[Frame]:
        """Run a step of the first forward sweep."""
        if step in self._first:
            self._save(self._first.pop(step))
        self._frames = self._run.advance(step)
        return self._frames

    def _save(self, action: Any) -> None:
        if not action.write_ics:
            return
        if self._disk and action.storage == self._schedules.StorageType.DISK:
            self._disk.write(action.n0, self._run.save(action.n0))
        else:
            self._states[action.n0] = self._run.save(action.n0)

    def _load(self, step: int, keep: bool) -> None:
        if step in self._states:
            self._run.load(step, self._states[step] if keep else self._states.pop(step))
        else:
            assert self._disk is not None
            self._run.load(step, self._disk.read(step, keep))

    def backwards(self) -> Steps:
        """Carry out the rest of the schedule."""
        schedules = self._schedules
        for action in self._actions:
            if isinstance(action, schedules.Forward):
                self._save(action)
                for step in range(action.n0, action.n1):
                    self._frames = self._run.advance(step)
            elif isinstance(action, schedules.Reverse):
                yield action.n0, self._frames
            elif isinstance(action, schedules.Copy | schedules.Move):
                self._load(action.n, keep=isinstance(action, schedules.Copy))
            elif isinstance(action, schedules.EndReverse):
                return


class _Disk:
    """States in a temporary folder of each rank, which goes when this object does."""

    def __init__(self, parent: Path, comm: MPI.Comm) -> None:
        self._parent, self._comm = parent, comm
        self._folder: tempfile.TemporaryDirectory[str] | None = None
        self._saved: dict[int, tuple[Path, int, int]] = {}

    def write(self, step: int, state: Snapshot) -> None:
        together(self._comm, lambda: self._write(step, state))

    def _write(self, step: int, state: Snapshot) -> None:
        arrays = {str(k): a for k, a in enumerate([*state.values, *state.dots]) if a is not None}
        try:
            self._folder = self._folder or tempfile.TemporaryDirectory(
                prefix="states-", dir=self._parent
            )
            path = Path(self._folder.name) / f"{step}.npz"
            np.savez(path, **arrays)  # type: ignore[arg-type]
        except OSError as error:
            raise RunError(
                f"Cannot write checkpoints to {self._parent}: {error.strerror}. "
                "Make room there, or choose another folder."
            ) from error
        self._saved[step] = path, len(state.values), len(state.dots)

    def read(self, step: int, keep: bool) -> Snapshot:
        path, values, dots = self._saved[step]
        with np.load(path) as file:
            arrays = [file.get(str(k)) for k in range(values + dots)]
        if not keep:
            path.unlink()
        return Snapshot(arrays[:values], arrays[values:])
