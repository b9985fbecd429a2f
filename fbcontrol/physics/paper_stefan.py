"""The Stefan model of J. Marburger, arXiv:1212.3789, whose boundary conditions are penalised."""

from collections.abc import Iterable

import numpy as np
import ufl
from dolfinx import fem
from ufl import dot, grad, inner

from fbcontrol import Expr, InputError, Model, Region


def paper_stefan(
    m: Model, source: Expr, *, front: Region | None = None, beta: float = -1.0, kappa: float = 0.01
) -> fem.Function:
    """The stages of a melt: heat flows to the front, which is held near 0, and moves it.

    Args:
        m: The model. It gets the fields "theta" and "w".
        source: The heat source.
        front: The free boundary. Default: the whole outer boundary.
        beta: The front's speed for a unit heat flux.
        kappa: The penalty length of the boundary conditions.

    Returns:
        The mesh velocity. At the end of the run it is that of one further step.
    """
    theta, q = m.field("theta", ("Lagrange", 1))
    w, z = m.field("w", ("Lagrange", 1, (m.domain.dim,)))
    ds = m.ds(front)
    front_velocity = -beta / kappa * theta * m.n
    motion = inner(grad(w), grad(z)) * m.dx + dot(w - front_velocity, z) / kappa * ds
    heat = m.ddt(theta) * q * m.dx + dot(grad(theta), grad(q)) * m.dx + theta * q / kappa * ds
    m.solve(motion, w)
    m.move(w)
    m.solve(heat - source * q * m.dx(degree=4), theta)
    with m.at_end():
        m.solve(motion, w)
    return w


def gaussian_sources(m: Model, strengths: Expr, centres: Iterable[float], sharpness: float) -> Expr:
    """Σ strengths[i, j, …] exp(−sharpness |x − (pᵢ, pⱼ, …)|²), with p the centres on each axis."""
    if len(strengths.ufl_shape) != m.domain.dim:
        raise InputError(
            f"Sources of shape {strengths.ufl_shape} need a mesh in {len(strengths.ufl_shape)}D, "
            f"but this one is in {m.domain.dim}D."
        )
    total, centres = strengths, np.asarray(centres).tolist()
    for x in reversed(list(m.x)):
        total = dot(total, ufl.as_vector([ufl.exp(-sharpness * (x - p) ** 2) for p in centres]))
    return total
