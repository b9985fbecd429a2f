"""Cool the bottom of a mould so that the front stays flat and rises at a set speed.

The top is kept hot, so the front needs more cooling as it rises. The side loses heat, so under
even cooling the front runs ahead there.
"""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from ufl import max_value, min_value

import fbcontrol as fb
from fbcontrol.physics import Material, Phase, stefan

MESHES = Path(__file__).parents[1] / "meshes"
START, HEIGHT = 0.1, 0.5  # Of the front and of the top, in the mesh.
KNOTS = 9  # The cooling is linear in time between them.
K_SOLID, K_LIQUID, LATENT_HEAT = 2.0, 1.0, 2.0
METAL = Material(solid=Phase(K_SOLID), liquid=Phase(K_LIQUID), latent_heat=LATENT_HEAT)


@dataclass(frozen=True)
class Settings(fb.Settings):
    mesh: Path = MESHES / "mould.geo"
    dt: float = 0.0125
    steps: int = 32
    speed: float = fb.setting(0.5, "the speed at which the front is to rise", above=0)
    superheat: float = fb.setting(0.6, "the top's temperature; the metal melts at 0", at_least=0)
    loss: float = fb.setting(0.2, "the side's heat transfer coefficient, to air at -1", at_least=0)
    max_cooling: float = fb.setting(5.0, "the largest heat flux through the bottom", above=0)


def mould(m: fb.Model, s: Settings, constant: bool = False) -> None:
    """The cooling varies along the bottom and in time, or is one `constant` number."""
    varying = {"element": ("Lagrange", 1), "on": "bottom", "time": KNOTS}
    kind = {"time": "constant"} if constant else varying
    cooling = m.control("cooling", initial=s.max_cooling / 2, lower=0, upper=s.max_cooling, **kind)

    # At first T is linear in each phase, with slopes that move the front at the set speed.
    y, in_liquid = m.x[1] - START, s.superheat / (HEIGHT - START)
    in_solid = (LATENT_HEAT * s.speed + K_LIQUID * in_liquid) / K_SOLID
    initial = in_solid * min_value(y, 0) + in_liquid * max_value(y, 0)
    T, _ = m.field("T", ("Lagrange", 1), initial=initial)
    fluxes = {"bottom": -cooling, "side": -s.loss * (T + 1)}
    stefan(m, T, METAL, sliding=None, temperatures={"top": s.superheat}, fluxes=fluxes)

    front = m.dS("front")
    mean_square = m.integral((y - s.speed * m.t) ** 2 * front) / m.integral(1 * front)
    m.running_cost(mean_square / m.times[-1])
    m.observe("mean square error", mean_square)


def case(s: Settings) -> fb.Case:
    problem = s.problem(lambda m: mould(m, s))

    @cache
    def best_constant() -> float:
        constant = s.problem(lambda m: mould(m, s, constant=True), problem.domain)
        return fb.minimize(constant, tolerance=1e-4).controls["cooling"].item()

    def metrics(run: fb.Simulation) -> dict[str, float]:
        return {
            "rms_error": np.sqrt(run.cost),
            "rms_error_constant": np.sqrt(problem.simulate(best_constant()).cost),
            "best_constant": best_constant(),
        }

    end = START + s.speed * s.dt * s.steps
    target = [(0, end), (1, end)]
    return fb.Case(problem, metrics=metrics, target=target, max_evaluations=40)


if __name__ == "__main__":
    fb.main(case, Settings)
