"""Carry an open tank from rest to rest, leave its liquid still, and spill none on the way.

The flow is solved in the frame of the tank. Units are metres and seconds, per unit density.
"""

from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Literal

import numpy as np
from ufl import as_vector, dot

import fbcontrol as fb
from fbcontrol.physics import Fluid, Surface, Wall, free_surface_flow

G = 9.81


@dataclass(frozen=True)
class Settings(fb.Settings):
    mesh: Path = Path(__file__).parents[1] / "meshes" / "open_tank.geo"
    dt: float = 0.025
    steps: int = 112  # 2.37 sloshing periods. At 2, a bang-bang move would cancel its own wave.
    distance: float = fb.setting(1.0, "how far the tank moves", above=0)
    acceleration: float = fb.setting(1.0, "the bound on its acceleration", above=0)
    freeboard: float = fb.setting(0.045, "the rim's height above the still liquid", above=0)
    viscosity: float = fb.setting(1e-3, "kinematic viscosity", above=0)
    knots: int = fb.setting(29, "the acceleration is linear between these", at_least=4)
    effort: float = fb.setting(2e-4, "weight of the mean square acceleration", at_least=0)


def sloshing(m: fb.Model, s: Settings, level: float, **control: object) -> None:
    """The cost is the wave energy at the end, and a little for the effort."""
    a = m.control("acceleration", unit="m/s²", **control)
    forward, *_, up = np.eye(m.domain.dim)
    u = free_surface_flow(
        m,
        Fluid(density=1, viscosity=s.viscosity),
        [Surface("surface"), Wall("walls", slip=np.inf)],
        gravity=-G * up,
        acceleration=a * as_vector(forward),
    ).velocity

    height, duration = dot(m.x, as_vector(up)) - level, m.times[-1]
    potential = G / 2 * height**2 * dot(m.n, as_vector(up)) * m.ds("surface", degree=5)
    energy = dot(u, u) / 2 * m.dx(degree=4) + potential
    m.observe("wave energy", energy, unit="m⁴/s²")
    m.final_cost(energy)
    m.running_cost(s.effort * a**2 / duration)

    m.constrain("final speed", a, lower=0, upper=0, when="integrated", unit="m/s")
    travel = (duration / 2 - m.t) * a  # Its integral is the distance, once the final speed is 0.
    m.constrain("distance", travel, lower=s.distance, upper=s.distance, when="integrated", unit="m")
    m.constrain("no spill", height, upper=s.freeboard, when="always", on="surface", unit="m")
    m.units(length="m", time="s", of={"u": "m/s"})


def bang_bang(s: Settings, duration: float, delay: float = 0.0) -> np.ndarray:
    """Speed up evenly, then brake evenly: the mean acceleration around the end of each step."""
    edges = np.minimum(np.arange(s.steps + 1) + 0.5, s.steps) * s.dt
    speed = np.interp(edges - delay, [0, duration / 2, duration], [0, 2 * s.distance / duration, 0])
    return np.diff(speed) / np.diff(edges)


def classical_moves(s: Settings, period: float) -> dict[str, np.ndarray]:
    """Bang-bang, and a zero-vibration shaper: two half moves, half a period apart."""
    duration = s.dt * s.steps
    shorter = max(duration - period / 2, s.dt)
    moves = {
        "bang-bang": bang_bang(s, duration),
        "input shaper": (bang_bang(s, shorter) + bang_bang(s, shorter, period / 2)) / 2,
    }
    return {name: a for name, a in moves.items() if np.abs(a).max() <= s.acceleration}


def case(s: Settings) -> fb.Case:
    tank = fb.read_mesh(s.mesh, s.h)
    width, *_, depth = np.ptp(tank.boundary_points(), axis=0)
    level = tank.boundary_points("surface")[:, -1].mean()
    moves = classical_moves(s, 2 * np.sqrt(np.pi * width / G / np.tanh(np.pi * depth / width)))

    @cache
    def problem(kind: Literal["knots", "steps"]) -> fb.Problem:
        bound = np.pad(np.full(s.knots - 2, s.acceleration), 1)  # It starts and ends at 0.
        peak = min(2 * np.pi * s.distance / (s.dt * s.steps) ** 2, s.acceleration)
        sine = np.clip(peak * np.sin(np.linspace(0, 2 * np.pi, s.knots)), -bound, bound)
        knots = {"time": s.knots, "initial": sine, "lower": -bound, "upper": bound}
        describe = partial(sloshing, s=s, level=level, **(knots if kind == "knots" else {}))
        return s.problem(describe, tank, scheme="bdf2")

    def metrics(run: fb.Simulation) -> dict[str, float]:
        runs = {name: problem("steps").simulate(a) for name, a in moves.items()}
        left = {name: other.observables["wave energy"][-1] for name, other in runs.items()}
        energy = run.observables["wave energy"][-1]
        found = {"wave_energy": energy, "wave_height": run.constraints["no spill"].max()}
        if "bang-bang" in left:
            found["energy_ratio"] = energy / left["bang-bang"]
            if "input shaper" in left:
                found["shaper_energy_ratio"] = left["input shaper"] / left["bang-bang"]
        return found

    return fb.Case(problem("knots"), metrics=metrics, max_evaluations=150, tolerance=1e-3)


if __name__ == "__main__":
    fb.main(case, Settings)
