"""Melt a disc into a three-armed star, a deformation that ruins any single mesh.

The model is that of stefan.py. The run remeshes as it goes, and the gradient passes through that.
"""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from stefan import front_of

import fbcontrol as fb
from fbcontrol import physics

MESHES = Path(__file__).parents[1] / "meshes"
CENTRES = np.linspace(-1, 1, 11)  # Of the heat sources, along each axis.
ANGLE = np.linspace(0, 2 * np.pi, 360, endpoint=False)
RADIUS = 0.66 + 0.4 * np.cos(3 * ANGLE)
STAR = np.column_stack([RADIUS * np.cos(ANGLE), RADIUS * np.sin(ANGLE)])


@dataclass(frozen=True)
class Settings(fb.Settings):
    mesh: Path = MESHES / "disc.geo"
    dt: float = 0.01
    steps: int = 30
    remesh: float = 0.5


def star(m: fb.Model) -> None:
    """11 x 11 sources, each piecewise linear between 6 times, melt the domain or freeze it."""
    c = m.control("c", shape=(11, 11), time=6, initial=10)
    source = physics.gaussian_sources(m, c, CENTRES, sharpness=40)
    m.observe("source", source)
    physics.paper_stefan(m, source, front=front_of(m.domain))
    m.final_cost(physics.region_misfit(m, physics.outline(m, STAR)))


def qualities(problem: fb.Problem, controls: dict[str, np.ndarray]) -> np.ndarray:
    """The worst cell's quality at each time level. It is 0 once the mesh has tangled."""
    worst = np.zeros(problem.steps + 1)

    def record(state: fb.State) -> None:
        worst[state.step] = state.domain.min_quality()

    with suppress(fb.RunError):
        problem.simulate(controls, record)
    return worst


def case(s: Settings) -> fb.Case:
    problem = s.problem(star)

    def metrics(run: fb.Simulation) -> dict[str, float]:
        return {"shape_error": physics.outline_error(run.final, STAR, front_of(run.final))}

    def figures(draw: fb.Figures) -> None:
        problems = {"with remeshing": problem, "without": s.problem(star, remesh=0.0)}
        times = draw.simulation.times
        curves = {name: (times, qualities(p, draw.controls)) for name, p in problems.items()}
        draw.curves("quality", curves, ylabel="quality of the worst cell")

    return fb.Case(
        problem, metrics=metrics, color="source", target=STAR, figures=figures, max_evaluations=50
    )


if __name__ == "__main__":
    fb.main(case, Settings)
