"""The paper's tank at full size, against a separate DOLFINx program for the same scheme."""

import sys
from pathlib import Path

from comparison import Case, Comparison

import fbcontrol as fb

sys.path.append(str(Path(__file__).parents[1] / "demos"))

import tank

# The surface cost and the lowest point of the surface without control, by cell size.
UNCONTROLLED = {0.2: (1.13, 3.48), 0.1: (1.20, 3.43)}


def uncontrolled() -> list[Comparison]:
    """The tank drains, and its surface sags."""
    rows = []
    for h, (cost, lowest) in UNCONTROLLED.items():
        case = tank.case(tank.Settings(h=h))
        metrics = case.metrics(case.problem.simulate())
        rows.append(Comparison(f"surface cost, h = {h}", metrics["surface_cost"], cost, 0.05))
        rows.append(Comparison(f"lowest point, h = {h}", metrics["lowest_point"], lowest, 0.01))
    return rows


def optimised() -> list[Comparison]:
    """The default demo leaves at most a sixth of the surface cost."""
    case = tank.case(tank.Settings(h=0.2))
    result = fb.minimize(case.problem, max_evaluations=15)
    left = case.metrics(case.problem.simulate(result.controls))["surface_cost"]
    return [Comparison("share of the surface cost left", left / result.initial_cost, 0, 1 / 6)]


def iterations(h: float, dt: float, steps: int) -> int:
    """How many iterations lower the gradient norm by 1e-4."""
    problem = tank.case(tank.Settings(h=h, dt=dt, steps=steps)).problem
    result = fb.minimize(problem, tolerance=1e-4)
    if result.status != "converged":
        raise fb.RunError(result.message)
    return result.iterations


def refinement(h: float = 0.2, dt: float = 0.005, steps: int = 10) -> list[Comparison]:
    """The number of iterations does not grow with the resolution."""
    coarse, fine = iterations(h, dt, steps), iterations(h / 2, dt / 2, 2 * steps)
    return [Comparison("iterations with h and τ halved", fine, coarse, 0.3)]


CASES: dict[str, Case] = {
    "tank, uncontrolled": uncontrolled,
    "tank, optimised": optimised,
    "tank, refinement": refinement,
}
