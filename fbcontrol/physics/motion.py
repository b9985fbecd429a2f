"""Mesh motion: the velocity of all nodes, from the normal velocity of a free boundary."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI
from ufl import div, dot, grad, inner, sym

from fbcontrol import Condition, Domain, Expr, InputError, Model, Region
from fbcontrol.physics.terms import tangential

type Method = Literal["harmonic", "elastic"]

_MEMBRANE = 30.0
"""How much more it counts to stretch the free boundary unevenly than to deform the cells."""


@dataclass(frozen=True)
class MeshEquation:
    """The equation for the mesh velocity `w`, as the arguments of `m.solve`."""

    w: fem.Function
    residual: ufl.Form
    unknowns: list[fem.Function]
    bcs: list[Condition]

    def solve(self, m: Model) -> None:
        """The stage that solves it alone. Multigrid fails on a stiff membrane, so it is direct."""
        m.solve(self.residual, self.unknowns, self.bcs, petsc_options={"ksp_type": "preonly"})


def mesh_velocity(
    m: Model,
    velocity: Expr,
    *,
    free: Region,
    sliding: Region | None = (),
    fixed: Region | None = (),
    method: Method = "harmonic",
    weight: Expr = 1,
) -> fem.Function:
    """The stage: solve for the field "w", a mesh velocity to pass to `m.move`.

    On the free boundary, w·n is the L² projection of velocity·n, so that the mesh sweeps exactly
    the volume that `velocity` does. The nodes slide along it so that it stretches evenly.

    Args:
        m: The model.
        velocity: The velocity of the free boundary, a vector. Only its normal part is used.
        free: The free boundary or interface.
        sliding: The walls along which nodes slide, contact points among them. Here and below,
            None is the whole outer boundary.
        fixed: The boundaries whose nodes stay. A contact point on one is pinned.
        method: "harmonic", or "elastic": a solid that is stiffer in small and distorted cells.
        weight: The weight of the volume: the radius, in an axisymmetric problem.
    """
    equation = mesh_equation(
        m, velocity, free=free, sliding=sliding, fixed=fixed, method=method, weight=weight
    )
    equation.solve(m)
    return equation.w


def mesh_equation(
    m: Model,
    velocity: Expr,
    *,
    free: Region,
    sliding: Region | None = (),
    fixed: Region | None = (),
    method: Method = "harmonic",
    weight: Expr = 1,
) -> MeshEquation:
    """The equation that `mesh_velocity` solves, to be coupled with others for implicit motion."""
    domain, degree = m.domain, m.domain.degree
    _check_boundaries(domain, free, sliding, fixed)
    if getattr(velocity, "ufl_shape", None) != (domain.dim,):
        raise InputError(
            f"The velocity of the free boundary must be a UFL vector of {domain.dim} components. "
            "Multiply a normal speed by m.n, or by m.n('+') on an interface."
        )
    w, z = m.field("w", ("Lagrange", degree, (domain.dim,)))
    force, mu = m.field("mesh force", ("Lagrange", degree), on=free)

    residual = _bulk(m, w, z, method)
    tension = fem.Constant(m.mesh, _MEMBRANE * domain.volume() ** (1 / domain.dim))
    for measure, side in m.facet_measures(free):
        n, ds = side(m.n), measure(degree=3 * degree + 1)
        residual += (force * dot(z, n) + mu * dot(w - velocity, n)) * weight * ds
        if domain.dim > 1:
            residual += tension * side(inner(_stretch(m, w), _stretch(m, z))) * ds

    bcs = [m.slip(w, sliding)] if domain.count(domain.facets(sliding)) else []
    if domain.count(domain.facets(fixed)):
        bcs += [m.dirichlet(w, 0, fixed), m.dirichlet(force, 0, fixed)]
    return MeshEquation(w, residual, [w, force], bcs)


def _check_boundaries(
    domain: Domain, free: Region, sliding: Region | None, fixed: Region | None
) -> None:
    front, walls = domain.facets(free), np.union1d(domain.facets(sliding), domain.facets(fixed))
    if free is None or not domain.count(front):
        raise InputError("The mesh motion needs a free boundary. Give free= the name of a group.")
    if domain.count(np.intersect1d(front, walls)):
        raise InputError(f"The free boundary {free!r} is also given as sliding or fixed.")
    if domain.count(np.setdiff1d(domain.exterior, np.union1d(front, walls))):
        raise InputError(
            "The mesh motion has no rule for a part of the outer boundary. Name each part in "
            f"free=, sliding= or fixed=. The mesh has {', '.join(map(repr, domain.boundaries))}."
        )


def _bulk(m: Model, w: Expr, z: Expr, method: Method) -> ufl.Form:
    """The work of deforming the cells."""
    degree, simplex = m.domain.degree, m.mesh.ufl_cell().is_simplex
    dx = m.dx(degree=2 * (degree - 1 if simplex else degree))
    if method == "harmonic":
        return inner(grad(w), grad(z)) * dx
    if method != "elastic":
        raise InputError(f"There is no mesh motion {method!r}. Choose 'harmonic' or 'elastic'.")
    # The last term keeps a round domain from spinning.
    work = 2 * inner(sym(grad(w)), grad(z)) + div(w) * div(z) + 0.1 * inner(grad(w), grad(z))
    return _stiffness(m) * work * dx


def _stiffness(m: Model) -> Expr:
    """1 / (volume × quality²), scaled to 1 for a regular cell of the smallest size."""
    dim, J = m.domain.dim, ufl.Jacobian(m.mesh)
    if m.mesh.ufl_cell().is_simplex:
        edges_of_regular = np.linalg.cholesky((np.eye(dim) + 1) / 2).T
        J = J * ufl.as_matrix(np.linalg.inv(edges_of_regular).tolist())
    smallest = m.domain.comm.allreduce(m.domain.shape()[1].min(initial=np.inf), MPI.MIN)
    volume = abs(ufl.det(J))
    quality = dim * volume ** (2 / dim) / inner(J, J)
    return fem.Constant(m.mesh, smallest**dim) / volume / quality**2


def _stretch(m: Model, w: Expr) -> Expr:
    """The rate of strain within a facet."""
    return tangential(m) * sym(grad(w)) * tangential(m)
