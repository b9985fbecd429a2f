"""Keep the surface of a draining tank still, with an inflow that varies in space and time.

This is the Navier-Stokes example of J. Marburger, arXiv:1212.3789.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
from ufl import as_vector, div, dot, grad, inner

import fbcontrol as fb
from fbcontrol.paper import PaperProblem, TankAdjoint

MESHES = Path(__file__).parents[1] / "meshes"


@dataclass(frozen=True)
class Settings(fb.Settings):
    mesh: Path = MESHES / "tank.geo"
    dt: float = 0.005
    steps: int = 500
    nu: float = fb.setting(10.0, "viscosity", above=0)
    sigma: float = fb.setting(0.005, "the relaxation in div u = sigma Δp", above=0)
    outflow: float = fb.setting(3.0, "peak speed at the outlet")
    regularization: float = fb.setting(1e-7, "weight of the control's H¹ cost", at_least=0)
    lower: float | None = fb.setting(None, "a bound on the control from below")
    upper: float | None = fb.setting(None, "a bound on the control from above")
    adjoint: Literal["exact", "paper"] = fb.setting("exact", "where the gradient comes from")


def tank(m: fb.Model, s: Settings) -> None:
    """The mesh follows the liquid at the surface, and stands still on all other boundaries."""
    u, v = m.field("u", ("Lagrange", 1, (2,)))
    p, q = m.field("p", ("Lagrange", 1))
    w, z = m.field("w", ("Lagrange", 1, (2,)))
    c = m.control(
        "c",  # The pressure's normal derivative.
        element=("Lagrange", 1),
        on="inlet",
        lower=s.lower,
        upper=s.upper,
        metric=smoothness(1.0),
        cost=smoothness(s.regularization) if s.regularization else None,
    )

    follow = [m.dirichlet(w, 0), m.dirichlet(w, u, "surface")]
    m.solve(inner(grad(w), grad(z)) * m.dx, w, follow)
    m.move(w)

    acceleration = m.ddt(u) + grad(m.old(u)) * m.old(u)
    momentum = (dot(acceleration + grad(p), v) + s.nu * inner(grad(u), grad(v))) * m.dx
    mass = (q * div(u) + s.sigma * dot(grad(p), grad(q))) * m.dx - s.sigma * c * q * m.ds("inlet")
    heights = m.domain.boundary_points("outlet")[:, 1]
    across = (m.x[1] - heights.min()) / np.ptp(heights)
    bcs = [
        m.dirichlet(u, as_vector([4 * s.outflow * across * (1 - across), 0]), "outlet"),
        m.dirichlet(u, 0, "walls"),
        m.dirichlet(p, 0, "surface"),
    ]
    m.solve(momentum + mass, [u, p], bcs)

    # The paper's sum leaves out the last step.
    unrest = dot(u, u) / 2 * m.ds("surface")
    m.running_cost(unrest)
    m.final_cost(-m.dt * unrest)
    m.observe("unrest", unrest)
    m.observe("inflow", -dot(u, m.n) * m.ds("inlet"))
    m.observe("outflow", dot(u, m.n) * m.ds("outlet"))


def smoothness(weight: float) -> fb.Norm:
    """An H¹ norm that damps swings shorter than about 0.3 along the inlet, and 0.1 in time."""
    return fb.Norm(value=weight, space=weight * 0.3**2, time=weight * 0.1**2)


def case(s: Settings) -> fb.Case:
    problem = s.problem(lambda m: tank(m, s))
    if s.adjoint == "paper":
        problem = PaperProblem(problem, TankAdjoint(nu=s.nu, sigma=s.sigma))

    def metrics(run: fb.Simulation) -> dict[str, float]:
        inflow, outflow = (
            s.dt * run.observables[name][1:-1].sum() for name in ("inflow", "outflow")
        )
        return {
            "surface_cost": s.dt * run.observables["unrest"][1:-1].sum(),
            "lowest_point": run.final.boundary_points("surface")[:, 1].min(),
            "volume_in": inflow,
            "volume_out": outflow,
            "mass_defect": run.volume - problem.domain.volume() - (inflow - outflow),
        }

    return fb.Case(problem, metrics=metrics, color="u", max_evaluations=6)


if __name__ == "__main__":
    fb.main(case, Settings)
