"""Force a thread of ink so that it breaks with a small satellite drop. All is in SI units.

A printer's jet is shaken at one frequency, and breaks into a drop for each wave. Between two drops
a satellite is left, which lands where it should not. The controls are the overtones of the shaking.
The model is half a wave, between the middle of a drop and that of the satellite.
"""

import math
from dataclasses import dataclass
from functools import cache, reduce
from pathlib import Path

import numpy as np
from ufl import as_vector, cos, max_value, sin, tanh

import fbcontrol as fb
from fbcontrol.physics import Fluid, Surface, Wall, free_surface_flow

RADIUS, DENSITY, TENSION = 50e-6, 1100.0, 0.05
WAVE_NUMBER = 0.7 / RADIUS
VOLUME = np.pi**2 * RADIUS**2 / WAVE_NUMBER  # Of half a wave.


@dataclass(frozen=True)
class Settings(fb.Settings):
    mesh: Path = Path(__file__).parents[1] / "meshes" / "thread.geo"
    dt: float = 3e-6
    steps: int = 150
    viscosity: float = fb.setting(5e-3, "of the ink, in Pa s", above=0)
    shaking: float = fb.setting(0.2, "the amplitude of the axial velocity, in m/s", above=0)
    split: float = fb.setting(6e-6, "the diameter at which a neck breaks, in m", above=0)


def thread(m: fb.Model, s: Settings) -> None:
    """The cost is the share of the ink that stays between the drops, and a little for effort."""
    limit, (r, z) = s.shaking, m.x
    overtones = m.control("overtones", (2,), time="constant", lower=-limit, upper=limit, unit="m/s")
    shaken = 0 * m.x
    for n, amplitude in enumerate([s.shaking, *overtones], start=1):
        k = n * WAVE_NUMBER
        shaken += amplitude * as_vector([k * r / 2 * cos(k * z), -sin(k * z)])
    boundaries = [Surface("surface", TENSION), Wall("ends", slip=math.inf)]
    ink = Fluid(DENSITY, s.viscosity)
    free_surface_flow(m, ink, boundaries, initial=shaken, axisymmetric=True)

    between = (1 + tanh(4 * (z / RADIUS - 2.4))) / 2
    m.final_cost(between * 2 * np.pi * r / VOLUME * m.dx(degree=6))
    m.final_cost(0.006 * overtones**2 / limit**2)
    shares = [m.integral(piece * 2 * np.pi * r / VOLUME * m.dx) for piece in m.pieces()]
    m.observe("satellite", sum(shares) - reduce(max_value, shares))
    m.units(length="m", time="s", of={"u": "m/s"})


def case(s: Settings) -> fb.Case:
    rule = fb.Remeshing(merge=s.split, split=s.split, vanish=s.split)
    problem = s.problem(lambda m: thread(m, s), scheme="bdf2", remesh=rule)

    @cache
    def one_tone() -> fb.Simulation:
        return problem.simulate(0.0)

    def metrics(run: fb.Simulation) -> dict[str, float]:
        shares = [own.observables["satellite"][-1] for own in (run, one_tone())]
        return dict(zip(("satellite_share", "share_with_one_tone"), shares, strict=True))

    return fb.Case(problem, metrics=metrics, color="u", tolerance=1e-2, max_evaluations=20)


if __name__ == "__main__":
    fb.main(case, Settings)
