"""Derivatives through many more meshes than can be alive at once."""

import math
from pathlib import Path

import numpy as np
from comparison import Case, Comparison
from ufl import as_vector

import fbcontrol as fb
from fbcontrol.physics import Fluid, Surface, free_surface_flow


def drop(remeshes: int, h: float = 0.4, memory: float | None = None) -> fb.Problem:
    """A drop with surface tension, which a force stretches. It is remeshed after every step."""

    def describe(m: fb.Model) -> None:
        strain = m.control("strain", time=3, initial=1)
        force = strain * as_vector([m.x[0], -m.x[1]])
        free_surface_flow(m, Fluid(1, 0.2), [Surface("surface", tension=1)], force=force)
        m.final_cost(m.x[0] ** 2 * m.dx)

    blob = fb.read_mesh(Path(__file__).parent / "meshes" / "blob.geo", h)
    steps, rule = remeshes + 1, fb.Remeshing(every=1)
    return fb.Problem(
        describe, blob, dt=1 / steps, steps=steps, scheme="bdf2", remesh=rule, memory=memory
    )


def drop_gradient(remeshes: int = 200, **options: float) -> list[Comparison]:
    """The adjoint's slope along a direction, against central differences with the plan held."""
    problem = drop(remeshes, **options)
    run, direction, step = problem.evaluate(), np.array([1, -0.5, math.e]), 1e-4
    slope = run.derivative() @ direction
    up, down = (problem.evaluate(run.controls + s * direction, run.plan) for s in (step, -step))
    difference = (up.cost - down.cost) / (2 * step)
    return [Comparison(f"slope through {run.remeshes} remeshes", slope, difference, 1e-6)]


CASES: dict[str, Case] = {"remeshed-drop": drop_gradient}
