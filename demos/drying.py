"""Freeze-dry a vial in the least time, without letting the product collapse. All is in SI units.

A shelf at the temperature Tₛ(t) heats the frozen product, of height s, from below:

    ρc ∂T/∂t = k ∂²T/∂x²,    −k ∂T/∂x = Kᵥ (Tₛ − T) at x = 0.

At the top the ice sublimes, and its vapour leaves through the dried cake, whose resistance R grows
with its thickness. That flux J takes the heat, and moves the front:

    J = (p_ice(T) − p) / R,    −k ∂T/∂x = J ΔH,    ρ ds/dt = −J.

The run ends when the ice is gone. The data are typical of 5% sucrose.
"""

import warnings
from dataclasses import dataclass
from functools import cache

import numpy as np
from dolfinx.mesh import create_interval
from mpi4py import MPI
from scipy.optimize import brentq
from ufl import dot, exp, grad

import fbcontrol as fb

HOUR, CELSIUS = 3600.0, 273.15
DENSITY, HEAT_CAPACITY, CONDUCTIVITY, SUBLIMATION = 880.0, 1950.0, 2.4, 2.84e6
FROZEN = CELSIUS - 40  # The product and the shelf start at this temperature.
KNOTS = HOUR * np.array([0, 1, 2, 4, 8, 16, 48])


@dataclass(frozen=True)
class Settings(fb.Settings):
    dt: float = fb.setting(10.0, "the first time step, in s", above=0)
    time_tolerance: float = fb.setting(1e-3, "of the adaptive steps", above=0)
    fill: float = fb.setting(0.01, "the height of the frozen product, in m", above=0)
    collapse: float = fb.setting(CELSIUS - 32, "the product must stay below this", above=FROZEN)
    hottest: float = fb.setting(CELSIUS + 20, "the shelf's highest temperature", above=FROZEN)


def vial(m: fb.Model, s: Settings) -> None:
    hottest = np.where(KNOTS > 0, s.hottest, FROZEN)
    first_guess = np.minimum(CELSIUS - 25, hottest)
    shelf = m.control(
        "shelf", time=KNOTS, initial=first_guess, lower=FROZEN, upper=hottest, rate=1 / 60, unit="K"
    )
    pressure = m.parameter("pressure", 10.0, unit="Pa")
    transfer = m.parameter("Kv", 16.0, unit="W/m²K")

    T, v = m.field("T", ("Lagrange", 2), initial=FROZEN, unit="K")
    height, cake = m.integral(1 * m.dx), s.fill - m.x[0]
    resistance = 2e4 + 4e7 * cake / (1 + 150 * cake)
    flux = (3.6e12 * exp(-6145 / T) - pressure) / resistance

    m.move(-m.integral(flux * m.ds("front")) / DENSITY * m.x / height)
    heat = DENSITY * HEAT_CAPACITY * m.ddt(T) * v + CONDUCTIVITY * dot(grad(T), grad(v))
    walls = SUBLIMATION * flux * v * m.ds("front") - transfer * (shelf - T) * v * m.ds("bottom")
    m.solve(heat * m.dx + walls, T)

    m.stop_when(height, below=0.01 * s.fill)
    m.final_cost(m.t / HOUR)
    m.constrain("collapse", T * m.ds("bottom"), upper=s.collapse, when="always", unit="K")
    m.observe("product temperature", T * m.ds("bottom"), unit="K")
    m.observe("ice", height, unit="m")
    m.units(length="m", time="s")


def case(s: Settings) -> fb.Case:
    ends = {"bottom": lambda x: x[0] < 1e-6 * s.fill, "front": lambda x: x[0] > 0.999 * s.fill}
    domain = fb.Domain(create_interval(MPI.COMM_WORLD, 8, [0, s.fill]), boundaries=ends)
    steps = {"until": KNOTS[-1], "time_tolerance": s.time_tolerance, "scheme": "bdf2"}
    problem = s.problem(lambda m: vial(m, s), domain, **steps)

    def held_at(temperature: float) -> dict[str, np.ndarray]:
        return {"shelf": np.where(KNOTS > 0, temperature, FROZEN)}

    @cache
    def usual() -> fb.Simulation:
        """A ramp of an hour, to the hottest constant temperature that is safe."""

        def excess(temperature: float) -> float:
            with warnings.catch_warnings(action="ignore"):  # A cold shelf does not finish.
                run = problem.evaluate(held_at(temperature))
            return run.constraints["collapse"].max() - s.collapse

        safe = (
            s.hottest
            if excess(s.hottest) <= 0
            else brentq(excess, s.collapse, s.hottest, xtol=0.01)
        )
        return problem.simulate(held_at(safe))

    def metrics(run: fb.Simulation) -> dict[str, float]:
        return {
            "hours": run.times[-1] / HOUR,
            "hours_at_constant_shelf": usual().times[-1] / HOUR,
            "hottest_product": run.observables["product temperature"].max(),
        }

    return fb.Case(problem, metrics=metrics, tolerance=1e-3, max_evaluations=200)


if __name__ == "__main__":
    fb.main(case, Settings)
