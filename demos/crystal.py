"""Grow a GaAs crystal by gradient freeze, with a flat front that rises at a set rate. SI units.

The ampoule stands in a furnace. Its bottom, its top, and its side each exchange radiation with
heaters, whose temperatures are the controls; along the side, they blend from one into the next.
The melt flows wherever it is heated unevenly.
"""

from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
from ufl import max_value, min_value

import fbcontrol as fb
from fbcontrol.physics import Fluid, Material, Phase, stefan

MELTING, RADIATION = 1511.0, 0.7 * 5.670e-8  # In K; and emissivity times Stefan–Boltzmann's σ.
GAAS = Material(
    solid=Phase(conductivity=7.1, heat_capacity=424),
    liquid=Phase(conductivity=17.8, heat_capacity=434),
    density=5720,
    latent_heat=7.26e5,
    melting_temperature=MELTING,
)
MELT = Fluid(density=5720, viscosity=2.8e-3, expansion=1.87e-4)
START, HEIGHT, RADIUS = 0.02, 0.1, 0.038  # Of the front, and of the ampoule.
ZONES = 6  # Heaters along the side.
ROOM = 300.0


@dataclass(frozen=True)
class Settings(fb.Settings):
    mesh: Path = Path(__file__).parents[1] / "meshes" / "ampoule.geo"
    dt: float = 600.0
    steps: int = 30
    rate: float = fb.setting(4e-3 / 3600, "at which the front is to rise, in m/s", above=0)
    gradient: float = fb.setting(200.0, "of the temperature in the melt at first, in K/m", above=0)
    losses: float = fb.setting(0.0, "from all walls to the room, in W/m²K", at_least=0)


def furnace(m: fb.Model, s: Settings, time: int | str = 4) -> None:
    """The cost is the mean square distance of the front from its target, in mm².

    A little is added for differences between neighbouring heaters, which stress the crystal.
    """
    r, z = m.x
    below = (
        GAAS.density * GAAS.latent_heat * s.rate + GAAS.liquid.conductivity * s.gradient
    ) / GAAS.solid.conductivity
    first = MELTING + below * min_value(z - START, 0) + s.gradient * max_value(z - START, 0)
    T, _ = m.field("T", ("Lagrange", 2), initial=first, unit="K")

    places = np.linspace(0, HEIGHT, ZONES)
    profile = np.where(places < START, below, s.gradient) * (places - START)
    guess = MELTING + np.append(profile, [profile[0] - 15, profile[-1] + 6])
    guess += s.losses * (MELTING - ROOM) / (4 * RADIATION * MELTING**3)
    heaters = m.control(
        "heaters", (ZONES + 2,), time=time, initial=guess, lower=1400, upper=1600, unit="K"
    )
    side = sum(
        heaters[k] * max_value(1 - abs(z - at) / places[1], 0) for k, at in enumerate(places)
    )
    facing = {"side": side, "bottom": heaters[ZONES], "top": heaters[ZONES + 1]}
    lost = m.parameter("losses", s.losses, unit="W/m²K") * (T - ROOM)
    fluxes = {wall: RADIATION * (heater**4 - T**4) - lost for wall, heater in facing.items()}
    stefan(
        m, T, GAAS, melt=MELT, gravity=(0, -9.81), sliding=None, fluxes=fluxes, axisymmetric=True
    )

    miss, front = 1e3 * (z - START - s.rate * m.t), m.dS("front", degree=6)
    mean_square = m.integral(miss**2 * r * front) / m.integral(r * front)
    steps = sum(
        (heaters[k] - heaters[k - 1] - (profile[k] - profile[k - 1])) ** 2 for k in range(1, ZONES)
    )
    m.running_cost((mean_square + 2e-4 * steps) / m.until)
    m.observe("miss", mean_square**0.5, unit="mm")
    m.units(length="m", time="s", of={"u": "m/s"})


@cache
def best_constant(s: Settings) -> np.ndarray:
    constant = s.problem(lambda m: furnace(m, s, "constant"), scheme="bdf2")
    return fb.minimize(constant, tolerance=1e-4, max_evaluations=40).controls["heaters"]


def case(s: Settings) -> fb.Case:
    problem = s.problem(lambda m: furnace(m, s), scheme="bdf2")
    coarse = replace(s, h=0.009, dt=s.dt * s.steps / 30, steps=30)  # Enough for eight numbers.

    def metrics(run: fb.Simulation) -> dict[str, float]:
        gain = problem.cost({"heaters": best_constant(coarse)}) / run.cost
        return {"worst_miss_mm": run.observables["miss"].max(), "gain": gain}

    end = START + s.rate * s.dt * s.steps
    options = {"target": [(0, end), (RADIUS, end)], "max_evaluations": 30, "tolerance": 1e-3}
    return fb.Case(problem, metrics=metrics, **options)


if __name__ == "__main__":
    fb.main(case, Settings)
