"""Boundary conditions: given values, and slip along walls of any direction."""

from collections.abc import Sequence
from dataclasses import dataclass

import basix.ufl
import numpy as np
import ufl

from fbcontrol.domain.data import Floats, Indices
from fbcontrol.domain.distribution import facet_nodes
from fbcontrol.domain.domain import Domain, Region
from fbcontrol.domain.spaces import Mask
from fbcontrol.errors import InputError
from fbcontrol.model import forms
from fbcontrol.model.interpolation import Part, fill, over_facets, trace_of
from fbcontrol.model.operations import Combination, Term
from fbcontrol.model.program import Program
from fbcontrol.model.variables import Expr, Field

_CORNER = 0.07
"""Walls meet in a corner or an edge if their normals spread by more than this: about 30°."""


@dataclass(frozen=True)
class Dirichlet:
    """part = value on a boundary."""

    part: Part
    value: Expr
    region: Region | None


@dataclass(frozen=True)
class Slip:
    """part · n = velocity · n on a boundary."""

    part: Part
    velocity: Expr | None
    region: Region | None


type Condition = Dirichlet | Slip


@dataclass(frozen=True)
class Multiplier:
    """An extra unknown that enforces slip, and what it adds to the residual."""

    field: Field
    free: Mask
    residual: ufl.Form


def constrain(
    program: Program, field: Field, conditions: Sequence[Condition], unknowns: Sequence[Field]
) -> tuple[Mask, Field | None, list[Multiplier]]:
    """Emit the boundary data of one unknown.

    A dof belongs to the last Dirichlet condition that covers it, and to slip only if none does.

    Returns:
        The free dofs, the field that holds the values of the others, and the multipliers.
    """
    space = field.space
    free = space.mask(field.region) if field.region is not None else np.ones(space.size, dtype=bool)
    terms: list[Term] = []
    offset = np.zeros(space.size)
    for condition in reversed([c for c in conditions if isinstance(c, Dirichlet)]):
        where = f"The Dirichlet condition for {field.name!r}"
        dofs = _dofs(program.domain, condition, where)
        _refuse_unknowns(program, condition.value, unknowns, where)
        new_terms, new_offset = fill(
            program, condition.part, condition.value, dofs & free, where, condition.region, True
        )
        terms, offset, free = terms + new_terms, offset + new_offset, free & ~dofs
    data = None
    if terms or program.domain.count(np.flatnonzero(offset)):
        data = program.add(field.like(f"boundary values of {field.name}"))
        program.emit(Combination(data, terms, offset))

    oblique = []
    for slip in (c for c in conditions if isinstance(c, Slip)):
        _dofs(program.domain, slip, f"The slip condition for {field.name!r}")
        if slip.velocity is None and (normal := _normal_dofs(program.domain, slip)) is not None:
            free = free & ~normal
        else:
            oblique.append(slip)
    by_part = {id(slip.part.components[0]): slip.part for slip in oblique}
    multipliers = [
        _multiplier(program, [s for s in oblique if id(s.part.components[0]) == key], free)
        for key in by_part
    ]
    return free, data, multipliers


def _dofs(domain: Domain, condition: Condition, where: str) -> Mask:
    part = condition.part
    dofs = part.field.space.facet_mask(domain.facets(condition.region), part.components)
    if not domain.count(np.flatnonzero(dofs)):
        raise InputError(
            f"{where} finds no dofs on the boundary, because the element is discontinuous. "
            "Impose the condition weakly, with an m.ds term."
        )
    return dofs


def _refuse_unknowns(program: Program, value: Expr, unknowns: Sequence[Field], where: str) -> None:
    named = program.variables_in(forms.as_expression(value, where))
    for variable in named + program.deferred_inputs(named):
        if variable in unknowns:
            raise InputError(
                f"{where} depends on {variable.name!r}, an unknown of the same solve. Use "
                "m.old of it, or impose the condition weakly or with a field on the boundary."
            )


def _normals(domain: Domain, facets: Indices) -> Floats:
    """A unit normal of each facet, of either sign."""
    vertices = domain.points[domain.facet_vertices(facets)]
    edges = vertices[:, 1 : domain.dim] - vertices[:, :1]
    if domain.dim == 1:
        return np.ones((len(facets), 1))
    normals = edges[:, 0, ::-1] * (1, -1) if domain.dim == 2 else np.cross(edges[:, 0], edges[:, 1])
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)


def _normal_dofs(domain: Domain, slip: Slip) -> Mask | None:
    """The normal components on a wall whose facets all face along axes. None for other walls."""
    facets = domain.facets(slip.region)
    extents = np.ptp(domain.points[facet_nodes(domain.mesh, facets)], axis=1)
    flat = extents <= 1e-11 * extents.max(axis=1, keepdims=True)
    if domain.count(facets[~flat.any(axis=1)]):
        return None
    space = slip.part.field.space
    masks = [space.facet_mask(facets[flat[:, k]], [c]) for k, c in enumerate(slip.part.components)]
    return np.logical_or.reduce(masks)


def _multiplier(program: Program, slips: list[Slip], free: Mask) -> Multiplier:
    """Constrain each node by Σ n (n·u) = 0, summed over the wall facets around it.

    The sum has rank 1 on a smooth wall, 2 along an edge and in a plane corner, and 3 in a solid
    one. The multiplier has as many free components, so that the system stays regular.
    """
    part, domain = slips[0].part, program.domain
    space, element = part.field.space, part.components[0].element
    on_facets = basix.ufl.element("Lagrange", domain.cell_type, *trace_of(element))
    force = program.field(
        f"wall force on {part.field.name}", basix.ufl.blocked_element(on_facets, (domain.dim,))
    )
    program.carried.append(force)
    indices = [i for c in part.components for i, own in enumerate(space.components) if own is c]
    u, v = (ufl.as_vector([w[i] for i in indices]) for w in (part.field.symbol, part.field.test))
    n = ufl.FacetNormal(domain.mesh)
    residual = ufl.Form([])
    for slip in slips:
        relative = u if slip.velocity is None else u - forms.as_expression(slip.velocity, "m.slip")
        work = ufl.dot(force.symbol, n) * ufl.dot(v, n) + ufl.dot(relative, n) * ufl.dot(
            force.test, n
        )
        residual += over_facets(program, work, slip.region, element)

    movable = np.zeros(force.space.size, dtype=bool)
    for component, own in zip(part.components, force.space.components, strict=True):
        dofs = force.space.cell_dofs(own)
        movable[dofs] = free[space.cell_dofs(component)[:, : dofs.shape[1]]]
    facets = np.unique(np.concatenate([domain.facets(slip.region) for slip in slips]))
    return Multiplier(force, _independent(_spread_of_normals(force, facets), movable), residual)


def _spread_of_normals(force: Field, facets: Indices) -> Floats:
    """The mean of n nᵀ over the facets around each node: (node, axis, axis)."""
    space, domain = force.space, force.space.domain
    facets = facets[facets < domain.mesh.topology.index_map(domain.dim - 1).size_local]
    normals = _normals(domain, facets)
    sums = np.zeros((space.size // domain.dim, domain.dim, domain.dim))
    nodes = space.facet_dofs(facets, space.components[0]) // domain.dim
    np.add.at(sums, nodes, (normals[:, :, None] * normals[:, None, :])[:, None])
    for k in range(domain.dim):
        sums[:, k] = space.shared(space.summed(sums[:, k].ravel())).reshape(-1, domain.dim)
    return sums / np.maximum(np.trace(sums, axis1=1, axis2=2), 1)[:, None, None]


def _independent(spread: Floats, movable: Mask) -> Mask:
    """Per node, the rows of `spread` that constrain movable components: pivoted elimination."""
    count, dim = spread.shape[:2]
    nodes, open_ = np.arange(count), movable.reshape(count, dim)
    rest = spread * open_[:, :, None] * open_[:, None, :]
    chosen = np.zeros((count, dim), dtype=bool)
    for _ in range(dim):
        diagonal = np.diagonal(rest, axis1=1, axis2=2)
        pivot = np.argmax(diagonal * (1 - 1e-6 * np.arange(dim)), axis=1)  # Ties go to the first.
        size, row = diagonal[nodes, pivot], rest[nodes, pivot]
        chosen[nodes, pivot] |= size > _CORNER
        rest = rest - row[:, :, None] * row[:, None, :] / np.maximum(size, _CORNER)[:, None, None]
    return chosen.ravel()
