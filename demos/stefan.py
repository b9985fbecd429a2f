"""Steer a melting square to an ellipse, with 6 x 6 heat sources that vary in time.

This is the Stefan example of J. Marburger, arXiv:1212.3789.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
from mpi4py import MPI
from ufl import as_vector, dot, exp, grad, inner

import fbcontrol as fb

MESHES = Path(__file__).parents[1] / "meshes"
CENTRES = (-1, -0.6, -0.2, 0.2, 0.6, 1)  # Of the sources, along each axis.


@dataclass(frozen=True)
class Settings(fb.Settings):
    mesh: Path = MESHES / "square.geo"
    dt: float = 0.01
    steps: int = 30
    structured: int = fb.setting(0, "N: take N x N squares, never remeshed", at_least=0, below=4097)
    a: float = fb.setting(1.0, "the target's semi-axis along x", above=0)
    b: float = fb.setting(1.0, "the target's semi-axis along y", above=0)
    alpha: int = fb.setting(2, "the cost is the misfit to the power 2 alpha", at_least=1)
    beta: float = fb.setting(-1.0, "the front's speed for a unit heat flux")
    kappa: float = fb.setting(0.01, "the penalty length of the boundary conditions", above=0)
    regularization: float = fb.setting(0.0, "weight of the cost ½∫|c|² dt", at_least=0)
    energy: float | None = fb.setting(None, "a budget on ∫|c|² dt", above=0)
    scheme: Literal["euler", "bdf2"] = fb.setting("euler", "time scheme")


def stefan(m: fb.Model, s: Settings) -> None:
    """Heat flows to the front, which is held near the melting point 0, and moves it."""
    theta, q = m.field("theta", ("Lagrange", 1))
    w, z = m.field("w", ("Lagrange", 1, (2,)))
    c = m.control("c", shape=(6, 6))
    bumps = [as_vector([exp(-25 * (x - p) ** 2) for p in CENTRES]) for x in m.x]
    source = dot(bumps[0], c * bumps[1])
    m.observe("source", source)

    front = front_of(m.domain)
    ds = m.ds(front)
    front_velocity = -s.beta / s.kappa * theta * m.n
    motion = inner(grad(w), grad(z)) * m.dx + dot(w - front_velocity, z) / s.kappa * ds
    heat = m.ddt(theta) * q * m.dx + dot(grad(theta), grad(q)) * m.dx + theta * q / s.kappa * ds
    m.solve(motion, w)
    m.move(w)
    m.solve(heat - source * q * m.dx(degree=4), theta)

    # The cost looks one move ahead, so that the last step's source counts too.
    with m.at_end():
        m.solve(motion, w)
    X, Y = m.x + m.dt * w
    m.final_cost(((X / s.a) ** 2 + (Y / s.b) ** 2 - 1) ** (2 * s.alpha) / 2 * ds(degree=8))
    if s.regularization:
        m.running_cost(s.regularization / 2 * inner(c, c))
    if s.energy is not None:
        m.constrain("energy", inner(c, c), upper=s.energy, when="integrated")


def front_of(domain: fb.Domain) -> str | None:
    """The free boundary: the group `front`, or else the whole boundary."""
    return "front" if "front" in domain.boundaries else None


def squares(n: int) -> fb.Domain:
    """The paper's square, as n x n squares that are cut by the right diagonal."""
    from dolfinx.mesh import create_rectangle

    return fb.Domain(create_rectangle(MPI.COMM_WORLD, [(-0.3, -0.3), (0.3, 0.3)], [n, n]))


def case(s: Settings) -> fb.Case:
    mesh = {"domain": squares(s.structured), "remesh": 0.0} if s.structured else {}
    problem = s.problem(lambda m: stefan(m, s), scheme=s.scheme, **mesh)

    def metrics(run: fb.Simulation) -> dict[str, float]:
        x, y = run.final.boundary_points(front_of(run.final)).T
        return {"shape_error": np.abs(np.hypot(x / s.a, y / s.b) - 1).max()}

    angle = np.linspace(0, 2 * np.pi, 120, endpoint=False)
    ellipse = np.column_stack([s.a * np.cos(angle), s.b * np.sin(angle)])
    return fb.Case(problem, metrics=metrics, color="source", target=ellipse, max_evaluations=40)


if __name__ == "__main__":
    fb.main(case, Settings)
