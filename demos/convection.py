"""Melt a paraffin store from the side, and keep its front upright. All is in SI units.

The hot melt rises along the heated wall, so under even heating the top melts first and the bottom
stays solid. The wall's temperature varies with height and time, to move the front evenly.
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import Literal

import numpy as np
from dolfinx.mesh import create_unit_square
from mpi4py import MPI
from scipy.special import erf as error_function
from ufl import erf, max_value, min_value

import fbcontrol as fb
from fbcontrol.physics import Fluid, Material, Phase, stefan

ZONES, G = 5, 9.81


@dataclass(frozen=True)
class Settings(fb.Settings):
    dt: float = 30.0
    steps: int = 60
    cells: int = fb.setting(
        24, "along the height; across the melt there are 0.4 as many", at_least=5
    )
    case: Literal["store", "benchmark"] = fb.setting("store", "benchmark: Ra = 5e4, Pr = 1")


@dataclass(frozen=True)
class Store:
    """The layer of melt at the start and as it is to end, and the wall's excess over melting."""

    material: Material
    melt: Fluid
    height: float
    first: float
    last: float
    wall: tuple[float, float, float]  # The least, the first guess and the most.
    neumann: float  # λ of the conduction profile at the start.


def store_of(s: Settings) -> Store:
    if s.case == "store":  # n-octadecane: Ra = 2.4e7 for 10 K over the height, and Pr = 56.
        wax = Material(liquid=Phase(0.152, 2200), density=770, latent_heat=243e3)
        return Store(wax, Fluid(770, 3.9e-3, expansion=9e-4), 0.05, 0.003, 0.008, (0, 5, 25), 0.21)
    alpha = 1 / (s.dt * s.steps)  # So that the run ends at Ste × time = 0.1, in units of H²/α.
    material = Material(liquid=Phase(alpha), latent_heat=10)
    melt = Fluid(1, alpha, expansion=5e4 * alpha**2 / G)
    return Store(material, melt, 1, 0.1, 0.5376, (1, 1, 1), 0.2200163)


def melting(m: fb.Model, store: Store, even: bool = False) -> None:
    """The cost is the front's mean square distance from an upright line, relative to its travel."""
    (x, y), (least, guess, most) = m.x, store.wall
    kind = {"time": "constant"} if even else {"shape": (ZONES,), "time": 4}
    wall = m.control("wall", initial=guess, lower=least, upper=most, unit="K", **kind)
    if not even:
        m.running_cost(
            1e-4 * sum((wall[k] - wall[k - 1]) ** 2 for k in range(1, ZONES)) / 100 / m.until
        )
        wall = sum(
            wall[k] * max_value(1 - abs((ZONES - 1) * y / store.height - k), 0)
            for k in range(ZONES)
        )

    profile = 1 - erf(store.neumann * x / store.first) / error_function(store.neumann)
    T, _ = m.field("T", ("Lagrange", 2), initial=guess * profile, unit="K")
    wall = guess + min_value(10 * m.t / m.until, 1) * (wall - guess)  # The heater takes a while.
    walls = {"sliding": ("heater", "lids"), "temperatures": {"heater": wall}}
    stefan(m, T, store.material, melt=store.melt, gravity=(0, -G), **walls)

    travel, front = store.last - store.first, m.ds("front", degree=6)
    miss = (x - store.first) / travel - m.t / m.until
    mean_square = m.integral(miss**2 * front) / m.integral(1 * front)
    m.running_cost(mean_square / m.until)
    m.observe("miss", travel * mean_square**0.5, unit="m")
    m.units(length="m", time="s", of={"u": "m/s"})


def problem_of(s: Settings, even: bool = False) -> fb.Problem:
    sides = {
        "heater": lambda x: np.isclose(x[0], 0),
        "front": lambda x: np.isclose(x[0], 1),
        "lids": lambda x: np.isclose(abs(x[1] - 0.5), 0.5),
    }
    square = create_unit_square(MPI.COMM_WORLD, round(0.4 * s.cells), s.cells)
    layer, store = fb.Domain(square, boundaries=sides), store_of(s)
    layer.points[:] -= 0.08 * np.sin(2 * np.pi * layer.points)  # Finer towards the walls.
    layer.points[:] *= store.first, store.height
    options = {"scheme": "bdf2", "time_rule": "trapezoid"}
    return s.problem(lambda m: melting(m, store, even), fb.curved(layer), **options)


@cache
def best_constant(s: Settings) -> float:
    return fb.minimize(problem_of(s, even=True), tolerance=0.02).controls["wall"].item()


def case(s: Settings) -> fb.Case:
    problem, store = problem_of(s), store_of(s)
    if s.case == "benchmark":
        return fb.Case(problem, metrics=lambda run: {"melt_area": run.volume})
    coarse = replace(s, dt=s.dt * s.steps / 30, steps=30, cells=15)  # Enough to find one number.

    def metrics(run: fb.Simulation) -> dict[str, float]:
        gain = problem.cost(best_constant(coarse)) / run.cost
        return {"melt_area": run.volume, "final_miss": run.observables["miss"][-1], "gain": gain}

    target = [(store.last, 0), (store.last, store.height)]
    options = {"max_evaluations": 15, "tolerance": 1e-2}
    return fb.Case(problem, metrics=metrics, target=target, **options)


if __name__ == "__main__":
    fb.main(case, Settings)
