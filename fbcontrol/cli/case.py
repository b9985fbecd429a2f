"""What a script hands to the command line."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass

from numpy.typing import ArrayLike

from fbcontrol.optimize.minimize import MethodName
from fbcontrol.output.figures import Figures
from fbcontrol.studies.controller import Controller
from fbcontrol.sweep.problem import Problem
from fbcontrol.sweep.simulation import Simulation


@dataclass(frozen=True)
class Case:
    """A problem, with what to report about it and how to optimise it.

    Attributes:
        problem: What to run.
        metrics: Gives the `metrics` of summary.json from the last run, and from the finer ones
            that verify it. Called on all ranks.
        color: The field that colours the pictures; by default the first.
        target: Drawn over the domain. In 1D, positions; in 2D, an outline (n, 2), which is
            closed if it has more than two points; in 3D, a net (n, m, 3).
        figures: Asks for further figures. Called on all ranks, once the results are saved.
        method: The default of `--method`.
        max_evaluations: The default of `--max-evaluations`.
        tolerance: The optimiser's relative tolerance.
        controller: Makes the problem a plant, around which `optimize` closes the loop.
        seed: Of the noise on that plant's sensors.
    """

    problem: Problem
    _: KW_ONLY
    metrics: Callable[[Simulation], Mapping[str, ArrayLike]] | None = None
    color: str | None = None
    target: ArrayLike | None = None
    figures: Callable[[Figures], None] | None = None
    method: MethodName = "auto"
    max_evaluations: int = 100
    tolerance: float = 1e-6
    controller: Controller | None = None
    seed: int = 0
