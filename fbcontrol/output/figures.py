"""What a script asks to have drawn. It is saved as data, so that it can be drawn again."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fbcontrol.arrays import Floats
from fbcontrol.errors import InputError
from fbcontrol.output.folder import SERIES, is_plain_name
from fbcontrol.output.series import filmed
from fbcontrol.sweep.problem import Problem
from fbcontrol.sweep.simulation import Simulation


@dataclass(frozen=True)
class Figures:
    """Given to a case's `figures` function, on all ranks. Each figure becomes NAME.png.

    Attributes:
        problem: The problem that was run.
        controls: The controls that were found or given, by name.
        simulation: The run with those controls.
        history: The optimiser's record; empty after a plain simulation.
    """

    problem: Problem
    controls: dict[str, Floats]
    simulation: Simulation
    history: dict[str, Floats]
    _folder: Path
    _figures: dict[str, dict[str, Any]]

    def simulate(self, run: str, controls: Any, problem: Problem | None = None) -> Simulation:
        """Run other controls, or another problem, and keep its frames under the name `run`."""
        _check_name(run)
        return filmed(problem or self.problem, controls, self._folder, run)

    def snapshots(
        self,
        name: str,
        *,
        times: Sequence[float] | None = None,
        compare: Sequence[str] = (),
        label: str = "optimised",
        color: str | None = None,
    ) -> None:
        """Draw the domain, with a column for each time and one colour scale.

        Args:
            name: Of the figure.
            times: The nearest frames are shown. By default four, evenly spaced.
            compare: Runs from `simulate`, each a row above that of the main run.
            label: Of the main run's row, if there are others and it is an optimisation.
            color: The field to show, if not the case's.
        """
        main = (label if self.history else "given controls") if compare else ""
        rows = {run: run for run in compare} | {SERIES: main}
        self._add(name, kind="snapshots", rows=rows, times=times, color=color)

    def curves(
        self,
        name: str,
        curves: Mapping[str, tuple[ArrayLike, ArrayLike]],
        *,
        xlabel: str = "time",
        ylabel: str = "",
        logx: bool = False,
        logy: bool = False,
    ) -> None:
        """Draw curves, given as (x, y) by their labels, on one pair of axes."""
        data = {label: [np.asarray(v, float) for v in xy] for label, xy in curves.items()}
        self._add(
            name, kind="curves", curves=data, xlabel=xlabel, ylabel=ylabel, logx=logx, logy=logy
        )

    def heatmap(
        self,
        name: str,
        x: ArrayLike,
        y: ArrayLike,
        values: ArrayLike,
        *,
        xlabel: str = "time",
        ylabel: str = "",
        label: str = "",
    ) -> None:
        """Draw `values[i, j]` at `(x[i], y[j])`, such as a control over time and a boundary."""
        x, y, values = (np.asarray(v, float) for v in (x, y, values))
        self._add(
            name, kind="heatmap", x=x, y=y, values=values, xlabel=xlabel, ylabel=ylabel, label=label
        )

    def _add(self, name: str, **figure: Any) -> None:
        _check_name(name)
        self._figures[name] = figure


def _check_name(name: str) -> None:
    if not is_plain_name(name) or name == SERIES:
        raise InputError(
            f"{name!r} cannot name a figure or a run. Use letters, digits, spaces and dashes, "
            f"and not {SERIES!r}."
        )
