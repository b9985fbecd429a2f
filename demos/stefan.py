"""Steer a melting square to an ellipse or an outline, with 6 x 6 heat sources that vary in time.

This is the Stefan example of J. Marburger, arXiv:1212.3789.
"""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np
from mpi4py import MPI
from ufl import inner

import fbcontrol as fb
from fbcontrol import physics
from fbcontrol.paper import PaperProblem, StefanAdjoint

MESHES = Path(__file__).parents[1] / "meshes"
CENTRES = (-1, -0.6, -0.2, 0.2, 0.6, 1)  # Of the sources, along each axis.
SHARPNESS = 25


@dataclass(frozen=True)
class Settings(fb.Settings):
    mesh: Path = MESHES / "square.geo"
    dt: float = 0.01
    steps: int = 30
    structured: int = fb.setting(0, "N: take N x N squares, never remeshed", at_least=0, below=2049)
    a: float = fb.setting(1.0, "the target's semi-axis along x", above=0)
    b: float = fb.setting(1.0, "the target's semi-axis along y", above=0)
    alpha: int = fb.setting(2, "the cost is the misfit to the power 2 alpha", at_least=1)
    cost: Literal["paper", "final"] = fb.setting("paper", "one move ahead, or on the last mesh")
    target: Path | None = fb.setting(None, "a CSV outline, in place of a, b and alpha")
    beta: float = fb.setting(-1.0, "the front's speed for a unit heat flux")
    kappa: float = fb.setting(0.01, "the penalty length of the boundary conditions", above=0)
    regularization: float = fb.setting(0.0, "weight of the cost ½∫|c|² dt", at_least=0)
    energy: float | None = fb.setting(None, "a budget on ∫|c|² dt", above=0)
    tolerance: float = fb.setting(1e-8, "stop when the gradient has fallen by this", at_least=0)
    scheme: Literal["euler", "bdf2"] = fb.setting("euler", "time scheme")
    adjoint: Literal["exact", "paper"] = fb.setting("exact", "where the gradient comes from")


def stefan(m: fb.Model, s: Settings, outline: np.ndarray | None = None) -> None:
    """Heat flows to the front, which is held near the melting point 0, and moves it."""
    c = m.control("c", shape=(6, 6), cost=fb.Norm(s.regularization) if s.regularization else None)
    source = physics.gaussian_sources(m, c, CENTRES, SHARPNESS)
    m.observe("source", source)
    front = front_of(m.domain)
    w = physics.paper_stefan(m, source, front=front, beta=s.beta, kappa=s.kappa)

    if outline is None:
        # The paper's cost looks one move ahead, so that the last step's source counts too.
        X, Y = ahead = m.x + m.dt * w if s.cost == "paper" else m.x
        misfit = (X / s.a) ** 2 + (Y / s.b) ** 2 - 1
        m.final_cost(misfit ** (2 * s.alpha) / 2 * m.ds(front, degree=8))
        m.observe_final("front", ahead, on=front)
    else:
        m.final_cost(physics.region_misfit(m, physics.outline(m, outline)))
    if s.energy is not None:
        m.constrain("energy", inner(c, c), upper=s.energy, when="integrated")


def front_of(domain: fb.Domain) -> str:
    """The free boundary: the group `front`, or else the whole boundary."""
    return "front" if "front" in domain.boundaries else "on_boundary"


def squares(n: int) -> fb.Domain:
    """The paper's square, as n x n squares that are cut by the right diagonal."""
    from dolfinx.mesh import create_rectangle

    return fb.Domain(create_rectangle(MPI.COMM_WORLD, [(-0.3, -0.3), (0.3, 0.3)], [n, n]))


def with_paper_adjoint(problem: fb.Problem, s: Settings) -> fb.Problem:
    """The same problem, with the paper's approximate gradient."""
    if s.target is not None:
        raise fb.InputError("The paper's adjoint cannot handle an outline as target. Set a and b.")
    if s.cost != "paper":
        raise fb.InputError("The paper's adjoint is that of the paper's cost. Set cost=paper.")
    adjoint = StefanAdjoint(
        centres=CENTRES,
        sharpness=SHARPNESS,
        front=front_of(problem.domain),
        beta=s.beta,
        kappa=s.kappa,
        a=s.a,
        b=s.b,
        alpha=s.alpha,
    )
    return PaperProblem(problem, adjoint)


def case(s: Settings) -> fb.Case:
    mesh = {"domain": squares(s.structured), "remesh": 0.0} if s.structured else {}
    outline = None if s.target is None else fb.read_outline(s.target)
    problem = s.problem(lambda m: stefan(m, s, outline), scheme=s.scheme, **mesh)
    if s.adjoint == "paper":
        problem = with_paper_adjoint(problem, s)

    steer = partial(fb.Case, problem, color="source", max_evaluations=100, tolerance=s.tolerance)
    if outline is not None:

        def distance(run: fb.Simulation) -> dict[str, float]:
            return {"shape_error": physics.outline_error(run.final, outline, front_of(run.final))}

        return steer(metrics=distance, target=outline)

    def metrics(run: fb.Simulation) -> dict[str, float]:
        errors = [np.abs(error).max() for _, error in radial_errors(run, s).values()]
        return {"shape_error": errors[0], "shape_error_before_last_move": errors[-1]}

    def figures(draw: fb.Figures) -> None:
        errors = radial_errors(draw.simulation, s)
        draw.curves("front", errors, xlabel="angle", ylabel="relative error of the radius")

    angle = np.linspace(0, 2 * np.pi, 120, endpoint=False)
    ellipse = np.column_stack([s.a * np.cos(angle), s.b * np.sin(angle)])
    return steer(metrics=metrics, target=ellipse, figures=figures)


def radial_errors(run: fb.Simulation, s: Settings) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """By angle, the error of the front that the cost sees, and that of the mesh one move before."""
    fronts = {
        "final front": run.final_values["front"].reshape(-1, 2),
        "before the last move": run.final.boundary_points(front_of(run.final)),
    }
    if s.cost == "final":
        del fronts["before the last move"]
    errors = {}
    for name, points in fronts.items():
        scaled = points @ (1 / s.a, 1j / s.b)
        order = np.argsort(np.angle(scaled))
        errors[name] = np.angle(scaled[order]), np.abs(scaled[order]) - 1
    return errors


if __name__ == "__main__":
    fb.main(case, Settings)
