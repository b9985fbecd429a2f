"""Melt an elliptic hole into a sheet of ice with three heaters, for the least energy. SI units.

Each heater starts in a pool of its own. At the first guess the pools stay apart, so the optimiser
has to find its way to controls with which they merge. Warm water loses heat through the faces of
the sheet, so the timing matters.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import ufl

import fbcontrol as fb
from fbcontrol.physics import Material, Phase, ellipsoid, region_misfit, stefan

HEATERS = [(-0.02, 0.0), (0.0, 0.0), (0.02, 0.0)]
AXES = np.array([0.035, 0.02])
WATER = Material(liquid=Phase(0.6, 4200), density=1000, latent_heat=334e3)
LATENT = 1000 * 334e3 * np.pi * AXES.prod()  # Of the target, in J per m of thickness.


@dataclass(frozen=True)
class Settings(fb.Settings):
    mesh: Path = Path(__file__).parents[1] / "meshes" / "pools.geo"
    dt: float = 360.0
    steps: int = 40
    merge: float = fb.setting(2e-3, "the gap at which pools merge, in m", above=0)
    losses: float = fb.setting(2e3, "through the faces, in W/m³K", at_least=0)
    miss: float = fb.setting(
        1e-3, "the mean distance from the target that is allowed, in m", above=0
    )


def melting(m: fb.Model, s: Settings) -> None:
    """The cost is the energy, relative to the latent heat of the target."""
    power = m.control("power", (3,), time=3, initial=1, lower=0, upper=50, unit="W/m")
    T, _ = m.field("T", ("Lagrange", 2), unit="°C")

    def heat(v: fb.Expr) -> ufl.Form:
        heaters = (m.at(power[k] * v, place) for k, place in enumerate(HEATERS))
        return sum(heaters, -s.losses * T * v * m.dx)

    stefan(m, T, WATER, source=heat)
    m.running_cost(sum(power) / LATENT)
    rim = np.pi * np.sqrt(2 * AXES @ AXES)
    distance = ufl.sqrt(2 * region_misfit(m, ellipsoid(m, AXES)) / rim)
    m.constrain("distance", distance, upper=s.miss, unit="m")
    m.observe("distance from the target", distance, unit="m")
    m.units(length="m", time="s")


def case(s: Settings) -> fb.Case:
    rule = fb.Remeshing(merge=s.merge, vanish=s.merge)
    problem = s.problem(lambda m: melting(m, s), scheme="bdf2", time_rule="trapezoid", remesh=rule)

    def metrics(run: fb.Simulation) -> dict[str, float]:
        distance = run.observables["distance from the target"][-1]
        return {"energy": run.cost * LATENT, "distance": distance}

    angles = np.linspace(0, 2 * np.pi, 100, endpoint=False)
    target = AXES * np.column_stack([np.cos(angles), np.sin(angles)])
    return fb.Case(problem, metrics=metrics, target=target, tolerance=1e-2, max_evaluations=40)


if __name__ == "__main__":
    fb.main(case, Settings)
