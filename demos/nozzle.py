"""Calm the meniscus of a round ink-jet nozzle with a pressure pulse. All is in SI units.

A drop has just left, and the meniscus is drawn into the nozzle. Left alone, it rings for hundreds
of microseconds, and the next drop has to wait. The pressure in the chamber is to bring it to rest.
"""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from ufl import as_vector, dot

import fbcontrol as fb
from fbcontrol.physics import Fluid, Opening, Surface, Wall, free_surface_flow

RADIUS, DENSITY, TENSION = 25e-6, 1000.0, 0.035


@dataclass(frozen=True)
class Settings(fb.Settings):
    mesh: Path = Path(__file__).parents[1] / "meshes" / "nozzle.geo"
    dt: float = 0.25e-6
    steps: int = 160
    viscosity: float = fb.setting(1.5e-3, "of the ink, in Pa s", above=0)
    drawn_in: float = fb.setting(8e-6, "the depth of the meniscus at the start, in m")
    strongest: float = fb.setting(5e3, "the bound on the pressure, in Pa", above=0)


def nozzle(m: fb.Model, s: Settings, time: int | str = 9) -> None:
    """The cost is the energy of the ringing in the last quarter, relative to that of the start."""
    pressure = m.control("pressure", time=time, lower=-s.strongest, upper=s.strongest, unit="Pa")
    with m.at_start():
        r, z = m.x
        m.move(as_vector([0, -s.drawn_in * (1 - (r / RADIUS) ** 2) * (1 + z / (3 * RADIUS))]))
    boundaries = [Surface("meniscus", TENSION), Wall("wall"), Opening("chamber", pressure)]
    u = free_surface_flow(m, Fluid(DENSITY, s.viscosity), boundaries, axisymmetric=True).velocity

    kinetic = DENSITY / 2 * dot(u, u) * r * m.dx(degree=5)
    stretched = TENSION * (1 - m.n[1]) * r * m.ds("meniscus", degree=6)
    energy = m.integral(kinetic + stretched) / (TENSION * s.drawn_in**2 / 2)
    late = m.series(m.until * np.array([0, 0.7, 0.8, 1]), [0, 0, 4, 4])
    m.running_cost((late * energy + 0.01 * (pressure / s.strongest) ** 2) / m.until)
    m.observe("energy", energy)
    m.observe("bulge", 2 / RADIUS**2 * z * m.n[1] * r * m.ds("meniscus", degree=6), unit="m")
    m.units(length="m", time="s", of={"u": "m/s"})


def case(s: Settings) -> fb.Case:
    options = {"scheme": "bdf2", "time_rule": "trapezoid"}
    problem = s.problem(lambda m: nozzle(m, s), **options)

    @cache
    def best_constant() -> fb.Result:
        constant = s.problem(lambda m: nozzle(m, s, "constant"), **options)
        return fb.minimize(constant, tolerance=1e-2)

    def metrics(run: fb.Simulation) -> dict[str, float]:
        return {
            "energy_left": run.observables["energy"][-1],
            "gain": best_constant().cost / run.cost,
        }

    return fb.Case(problem, metrics=metrics, color="u", tolerance=1e-3)


if __name__ == "__main__":
    fb.main(case, Settings)
