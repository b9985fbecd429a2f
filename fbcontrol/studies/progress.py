"""What a run prints: a line for each iteration, under which a terminal shows a progress bar."""

import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING

from mpi4py import MPI

from fbcontrol.optimize.result import Result

if TYPE_CHECKING:
    from rich.progress import Progress


class Reporter:
    """Prints on rank 0. Close it to take the bar off the terminal."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._silent = comm.rank != 0
        self._terminal = not self._silent and sys.stdout.isatty()
        self._bar: Progress | None = None
        self._heading, self._level = True, 0

    def say(self, line: str) -> None:
        """Print a line."""
        if self._bar is not None:
            self._bar.console.out(line, highlight=False)
        elif not self._silent:
            print(line, flush=True)

    def advance(self, task: str, done: int, total: int) -> None:
        """Move the bar of `task`. Every kind of sweep shares the last bar."""
        if not self._terminal:
            return
        if self._bar is None:
            self._bar = _start_bars()
        row = self._bar.task_ids[0 if task == "evaluations" else 1]
        self._bar.update(row, description=task, completed=done, total=total, visible=True)

    def iteration(self, result: Result, max_evaluations: int) -> None:
        """Print the line of an accepted iterate."""
        cells = {
            "iteration": str(result.iterations),
            "evaluations": str(result.evaluations),
            "cost": f"{result.cost:.6e}",
            "gradient norm": f"{result.history['gradient_norm'][-1]:.3e}",
        }
        if result.constraints:
            cells["violation"] = f"{max(c.violation for c in result.constraints.values()):.3e}"
        if (level := int(result.history["level"][-1])) != self._level:
            problem = result.problem
            size = (
                f"{problem.domain.num_cells:,} cells, {problem.steps or 'adaptive'} steps"
                if problem
                else "as given"
            )
            self.say(f"Level {level}: {size}.")
            self._level = level
        self._row(cells)
        if result.history.get("topology", [0])[-1]:
            self.say("These controls change the topology in another way than the last.")
        self.advance("evaluations", result.evaluations, max_evaluations)

    def sample(self, row: Mapping[str, float]) -> None:
        """Print the line of a controller's sample."""
        self._row({name.removeprefix("estimate of "): f"{own:.5g}" for name, own in row.items()})

    def _row(self, cells: Mapping[str, str]) -> None:
        if self._heading:
            self.say("".join(f"{name:>15}" for name in cells))
            self._heading = False
        self.say("".join(f"{cell:>15}" for cell in cells.values()))

    def close(self) -> None:
        """Remove the bars."""
        if self._bar is not None:
            self._bar.stop()
            self._bar = None


def _start_bars() -> "Progress":
    """Two hidden bars: one for the optimiser's evaluations and one for the current sweep."""
    from rich.progress import BarColumn, MofNCompleteColumn, Progress

    bars = Progress(
        "{task.description:>15}",
        BarColumn(),
        MofNCompleteColumn(),
        transient=True,
        refresh_per_second=5,
    )
    for _ in range(2):
        bars.add_task("", visible=False)
    bars.start()
    return bars
