"""Mesh motion: the velocity of all nodes, from the normal velocity of a free boundary."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI
from ufl import div, dot, grad, inner, sym
from ufl.algorithms.analysis import has_type

from fbcontrol import Condition, Domain, Expr, InputError, Model, Region
from fbcontrol.physics.fluxes import spread
from fbcontrol.physics.terms import facet_size, jacobian, joined, tangential

type Method = Literal["harmonic", "elastic"]

_MEMBRANE = 30.0
"""How much more it counts to stretch the free boundary unevenly than to deform cells or walls."""

_SLACK = 1e-3
"""How much it counts, beside that, for a boundary to move at all."""

_REACH = 20.0
"""Where the topology may change: the facets over which a stretch is evened out."""

_SLIDING = {1: 2.0, 2: 4.0}
"""By the degree of the cells: the steps that a node must take to slide past a facet."""


@dataclass(frozen=True)
class _Rules:
    """What each part of the boundary does. See `mesh_velocity`."""

    velocity: Expr
    free: Region
    sliding: Region | None
    fixed: Region | None
    moving: Region
    weight: Expr


class MeshEquation:
    """The equation for the mesh velocity `w`, as the arguments of `m.solve`."""

    def __init__(self, m: Model, rules: _Rules, method: Method) -> None:
        self._m, self._rules, self._method = m, rules, method
        domain, degree = m.domain, m.domain.degree
        self.w, z = m.field("w", ("Lagrange", degree, (domain.dim,)))
        self._bulk, self._on_front = _bulk(m, self.w, z, method), []
        if domain.is_boundary(rules.free):
            self._on_front.append(m.field("mesh force", ("Lagrange", degree), on=rules.free)[0])
            if domain.dim > 1 and has_type(rules.velocity, ufl.classes.Derivative):
                self._on_front.append(m.field("mesh speed", ("Lagrange", degree), on=rules.free)[0])
        self._size = fem.Constant(m.mesh, domain.volume() ** (1 / domain.dim))
        self.unknowns = [self.w, *self._on_front]
        if m.changes_topology and domain.dim == 2:
            self._limit_sliding()

    def _limit_sliding(self) -> None:
        """Nodes slide fast through the small cells of a new neck, and carry its shape along."""
        m, rules = self._m, self._rules
        for _, side in m.facet_measures(rules.free)[:1]:
            along = side(tangential(m)) * (self.w - rules.velocity)
            rate = _SLIDING[m.domain.degree] * ufl.sqrt(dot(along, along)) / side(facet_size(m))
            m.limit_step(rate, "the sliding of the nodes", rules.free)

    @cached_property
    def residual(self) -> ufl.Form:
        """That of all `unknowns`."""
        return self._bulk + self._following(self.w) + self._membrane(self.w, self._rules.free)

    @cached_property
    def bcs(self) -> list[Condition]:
        """Their conditions."""
        return self._conditions(self.w)

    def solve(self, m: Model) -> None:
        """The stages that solve it alone."""
        direct = {"ksp_type": "preonly"}  # Multigrid fails on a stiff membrane.
        if self._method == "elastic" or m.domain.dim == 1:
            m.solve(self.residual, self.unknowns, self.bcs, petsc_options=direct)
            return
        # With the boundary solved first, all components inside share one scalar Laplacian.
        w, skin = self._skin
        residual = self._following(w) + self._membrane(w, self._rules.free, _SLACK)
        residual += self._membrane(w, skin, _SLACK, 1.0)
        m.solve(residual, [w, *self._on_front], self._conditions(w), petsc_options=direct)
        m.solve(self._bulk, self.w, [m.dirichlet(self.w, w, skin)])

    @cached_property
    def _skin(self) -> tuple[fem.Function, Region]:
        """A field for the velocity of all boundaries, and where it lives."""
        m, rules = self._m, self._rules
        skin = joined(["on_boundary", rules.free, rules.sliding or (), rules.fixed or ()])
        element = "Lagrange", m.domain.degree, (m.domain.dim,)
        return m.field("boundary velocity", element, on=skin)[0], skin

    def _following(self, w: fem.Function) -> ufl.Form:
        """The terms by which the free boundary has the normal part of its velocity."""
        m, rules, terms = self._m, self._rules, ufl.Form([])
        for measure, side in m.facet_measures(rules.free) if self._on_front else []:
            (force, *smoothed), n = self._on_front, side(m.n)
            speed, work = dot(rules.velocity, n), force * dot(_test(w), n)
            for V in smoothed:  # A speed from a gradient would grow spikes on a fine mesh.
                ripples = spread(m) * dot(tangential(m) * grad(V), grad(_test(V)))
                speed, work = V, work + (V - speed) * _test(V) + side(ripples)
            work += _test(force) * (dot(w, n) - speed)
            terms += work * rules.weight * measure(degree=3 * m.domain.degree + 1)
        return terms

    def _membrane(
        self, w: fem.Function, on: Region, slack: float = 0.0, weight: float = _MEMBRANE
    ) -> ufl.Form:
        """The work of stretching facets. `slack` holds the motions that stretch none."""
        m, z = self._m, _test(w)
        if m.domain.dim == 1 or not m.domain.is_boundary(on):
            return ufl.Form([])
        work = self._size * inner(_stretch(m, w), _stretch(m, z)) + slack / self._size * dot(w, z)
        if m.changes_topology:  # Or the nodes of a small piece would spin at the least cause.
            work += self._size * dot(w, z) / (_REACH * facet_size(m)) ** 2
        degree = 3 * m.domain.degree + 1
        return sum(weight * side(work) * ds(degree=degree) for ds, side in m.facet_measures(on))

    def _conditions(self, w: fem.Function) -> list[Condition]:
        m, rules, domain = self._m, self._rules, self._m.domain
        bcs = [m.slip(w, rules.sliding)] if domain.is_boundary(rules.sliding) else []
        if domain.is_boundary(rules.moving):
            bcs.append(m.slip(w, rules.moving, velocity=rules.velocity))
        if domain.is_boundary(rules.fixed):
            bcs += [m.dirichlet(unknown, 0, rules.fixed) for unknown in (w, *self._on_front[:1])]
        return bcs


def mesh_velocity(
    m: Model,
    velocity: Expr,
    *,
    free: Region,
    sliding: Region | None = (),
    fixed: Region | None = (),
    method: Method = "harmonic",
    weight: Expr = 1,
    moving: Region = (),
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
        moving: Walls that have the normal part of `velocity`, node by node, and keep their corners.
    """
    equation = mesh_equation(
        m,
        velocity,
        free=free,
        sliding=sliding,
        fixed=fixed,
        method=method,
        weight=weight,
        moving=moving,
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
    moving: Region = (),
) -> MeshEquation:
    """The equation that `mesh_velocity` solves, to be coupled with others for implicit motion."""
    domain = m.domain
    if m.changes_topology and sliding is not None and "axis" in domain.boundaries:
        sliding = joined([sliding, "axis"])  # A front that reaches the axis gives it this name.
    _check_boundaries(domain, free, moving, sliding, fixed)
    if getattr(velocity, "ufl_shape", None) != (domain.dim,):
        raise InputError(
            f"The velocity of the free boundary must be a UFL vector of {domain.dim} components. "
            "Multiply a normal speed by m.n, or by m.n('+') on an interface."
        )
    return MeshEquation(m, _Rules(velocity, free, sliding, fixed, moving, weight), method)


def _test(field: fem.Function) -> Expr:
    return ufl.TestFunction(field.function_space)


def _check_boundaries(
    domain: Domain, free: Region, moving: Region, sliding: Region | None, fixed: Region | None
) -> None:
    front, walls = domain.facets(free), np.union1d(domain.facets(sliding), domain.facets(fixed))
    walls = np.union1d(walls, domain.facets(moving))
    if free is None or not (domain.is_boundary(free) or domain.is_boundary(moving)):
        raise InputError("The mesh motion needs a free boundary. Give free= the name of a group.")
    if domain.count(np.intersect1d(front, walls)):
        raise InputError(f"The free boundary {free!r} is also given as sliding or fixed.")
    if domain.count(left := np.setdiff1d(domain.exterior, np.union1d(front, walls))):
        names = [
            n for n, own in domain.boundaries.items() if domain.count(np.intersect1d(own, left))
        ]
        part = ", ".join(map(repr, names)) or "one that has no name"
        raise InputError(
            f"The mesh motion has no rule for a part of the outer boundary: {part}. List it under "
            f"sliding= or fixed=, or with the front. "
            f"The mesh has {', '.join(map(repr, domain.boundaries))}."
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
    dim, J = m.domain.dim, jacobian(m)
    smallest = m.domain.comm.allreduce(m.domain.shape()[1].min(initial=np.inf), MPI.MIN)
    volume = abs(ufl.det(J))
    quality = dim * volume ** (2 / dim) / inner(J, J)
    return fem.Constant(m.mesh, smallest**dim) / volume / quality**2


def _stretch(m: Model, w: Expr) -> Expr:
    """The rate of strain within a facet."""
    return tangential(m) * sym(grad(w)) * tangential(m)
