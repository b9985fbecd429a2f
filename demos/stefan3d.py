"""Melt a cube into an ellipsoid, on tetrahedra, with 5 x 5 x 5 heat sources that vary in time.

The model is that of stefan.py. Run it in parallel: mpirun -n 2 python stefan3d.py
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from stefan import front_of

import fbcontrol as fb
from fbcontrol import physics

MESHES = Path(__file__).parents[1] / "meshes"
CENTRES = (-0.7, -0.35, 0, 0.35, 0.7)  # Of the sources, along each axis.


@dataclass(frozen=True)
class Settings(fb.Settings):
    mesh: Path = MESHES / "cube.geo"
    dt: float = 0.01
    steps: int = 15
    a: float = fb.setting(0.8, "the target's semi-axis along x", above=0)
    b: float = fb.setting(0.65, "the target's semi-axis along y", above=0)
    c: float = fb.setting(0.55, "the target's semi-axis along z", above=0)


def melt(m: fb.Model, semi_axes: tuple[float, ...]) -> None:
    c = m.control("c", shape=(5, 5, 5), initial=10)
    source = physics.gaussian_sources(m, c, CENTRES, sharpness=25)
    m.observe("source", source)
    physics.paper_stefan(m, source, front=front_of(m.domain))
    m.final_cost(physics.region_misfit(m, physics.ellipsoid(m, semi_axes), degree=2))


def case(s: Settings) -> fb.Case:
    semi_axes = s.a, s.b, s.c
    problem = s.problem(lambda m: melt(m, semi_axes))

    def metrics(run: fb.Simulation) -> dict[str, float]:
        radii = np.linalg.norm(run.final.boundary_points(front_of(run.final)) / semi_axes, axis=1)
        return {"shape_error": np.abs(radii - 1).max()}

    around, down = np.meshgrid(np.linspace(0, 2 * np.pi, 25), np.linspace(0, np.pi, 13))
    sphere = np.dstack([np.cos(around) * np.sin(down), np.sin(around) * np.sin(down), np.cos(down)])
    net = sphere * semi_axes
    return fb.Case(problem, metrics=metrics, color="source", target=net, max_evaluations=30)


if __name__ == "__main__":
    fb.main(case, Settings)
