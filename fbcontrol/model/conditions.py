"""Boundary conditions: given values, and slip along walls of any direction.

Values that are known before a solve take their dofs out of it. All other conditions stay in it,
held by Lagrange multipliers at the nodes.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import basix.ufl
import numpy as np
import ufl

from fbcontrol.domain.domain import Region
from fbcontrol.domain.spaces import Mask
from fbcontrol.errors import InputError
from fbcontrol.model import forms, walls
from fbcontrol.model.interpolation import Part, fill, over_facets, trace_of
from fbcontrol.model.measures import Side
from fbcontrol.model.operations import Combination, Term
from fbcontrol.model.program import Program
from fbcontrol.model.variables import Expr, Field, Variable


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """part = value on a boundary."""

    part: Part
    value: Expr
    region: Region | None


@dataclass(frozen=True, eq=False)
class Slip:
    """part · n = velocity · n on a boundary."""

    part: Part
    velocity: Expr | None
    region: Region | None


type Condition = Dirichlet | Slip


@dataclass(frozen=True)
class Multiplier:
    """An extra unknown that enforces a condition, and what it adds to the residual."""

    field: Field
    free: Mask
    residual: ufl.Form


@dataclass(frozen=True)
class Constraints:
    """The conditions on one unknown.

    Attributes:
        free: The dofs that the solve decides.
        data: The field that holds the values of the others, or None for zero.
        walls: Slip conditions, with the dofs whose data they must correct: where they come after
            a Dirichlet condition and meet it.
    """

    free: Mask
    data: Field | None
    multipliers: list[Multiplier]
    walls: list[tuple[list[Slip], Mask]]


def constrain(
    program: Program, field: Field, conditions: Sequence[Condition], solved: Collection[Variable]
) -> Constraints:
    """Emit the boundary data of one unknown. Where conditions meet, the later one holds.

    Args:
        program: The description.
        field: The unknown.
        conditions: Its conditions.
        solved: All that the solve changes, the positions too if it moves the mesh.
    """
    space, domain = field.space, program.domain
    where = f"The boundary condition for {field.name!r}"
    free = space.mask(field.region) if field.region is not None else np.ones(space.size, dtype=bool)
    unclaimed, given, under_walls = free.copy(), np.zeros_like(free), np.zeros_like(free)
    terms: list[Term] = []
    offset, multipliers = np.zeros(space.size), []
    oblique: dict[Part, list[Slip]] = {}
    for condition in reversed(conditions):
        part, facets = condition.part, domain.facets(condition.region)
        part.require_continuous(where)
        dofs = space.facet_mask(facets, part.components) & unclaimed
        if isinstance(condition, Slip):
            at_rest = condition.velocity is None
            normal = walls.normal_components(space, part.components, facets) if at_rest else None
            if normal is None:
                oblique.setdefault(part, []).append(condition)
                under_walls |= dofs
            else:
                free, unclaimed = free & ~(dofs & normal), unclaimed & ~normal
            continue
        unclaimed &= ~dofs
        if _depends_on(program, condition.value, solved, where):
            multipliers.append(_value_multiplier(program, condition, dofs, where))
        else:
            new_terms, new_offset = fill(
                program, part, condition.value, dofs, where, condition.region, True
            )
            terms, offset = terms + new_terms, offset + new_offset
            free, given = free & ~dofs, given | dofs

    data = None
    if terms or domain.count(np.flatnonzero(offset)):
        data = program.add(field.like(f"boundary values of {field.name}"))
        program.emit(Combination(data, terms, offset))
    corrections = []
    for part, slips in oblique.items():
        multipliers += slip_multipliers(program, slips, field, unclaimed)
        corners = under_walls & given & _at_nodes_without(part, unclaimed)
        if data and domain.count(np.flatnonzero(corners)):
            corrections.append((slips, corners))
    return Constraints(free, data, multipliers, corrections)


def _depends_on(program: Program, value: Expr, solved: Collection[Variable], where: str) -> bool:
    value = forms.as_expression(value, where)
    geometric = ufl.classes.GeometricQuantity | ufl.classes.Derivative
    if program.positions in solved and any(isinstance(n, geometric) for n in forms.nodes(value)):
        return True
    named = program.variables_in(value)
    return any(variable in solved for variable in named + program.deferred_inputs(named))


def _at_nodes_without(part: Part, dofs: Mask) -> Mask:
    """The part's dofs at the nodes where none of its components is in `dofs`."""
    space, result = part.field.space, np.zeros_like(dofs)
    by_component = np.array([space.cell_dofs(component) for component in part.components])
    result[by_component] = ~dofs[by_component].any(axis=0)
    return result


def _multiplier_field(program: Program, part: Part, shape: tuple[int, ...]) -> Field:
    """A field with the part's nodes on facets. It starts each solve from zero."""
    degree, variant = trace_of(part.components[0].element)
    element = basix.ufl.element("Lagrange", program.domain.cell_type, degree, variant, shape=shape)
    field = program.field(f"boundary force on {part.field.name}", element)
    program.emit(Combination(field, []))
    return field


def _carried_to(field: Field, part: Part, dofs: Mask) -> Mask:
    """A mask on the part's dofs, as one on those of a multiplier with as many components."""
    carried = np.zeros(field.space.size, dtype=bool)
    for component, own in zip(part.components, field.space.components, strict=True):
        places = field.space.cell_dofs(own)
        carried[places] = dofs[part.field.space.cell_dofs(component)[:, : places.shape[1]]]
    return carried


def _value_multiplier(program: Program, condition: Dirichlet, dofs: Mask, where: str) -> Multiplier:
    part, element = condition.part, condition.part.components[0].element
    if any(component.element != element for component in part.components):
        raise InputError(f"{where} covers several elements. Give one condition for each part.")
    force = _multiplier_field(program, part, (len(part.components),))
    misfit = part.of_function(part.field.symbol) - ufl.as_vector(
        part.entries(condition.value, where)
    )
    work = ufl.dot(force.symbol, part.of_function(part.field.test)) + ufl.dot(misfit, force.test)
    residual = over_facets(program, work, condition.region, element)
    return Multiplier(force, _carried_to(force, part, dofs), residual)


def slip_multipliers(
    program: Program, slips: list[Slip], field: Field, movable: Mask
) -> list[Multiplier]:
    """The multipliers that make `field`, a field like that of the conditions, obey them."""
    part, domain = slips[0].part, program.domain
    u, v = part.of_function(field.symbol), part.of_function(field.test)
    normal_force, force = (_multiplier_field(program, part, shape) for shape in ((), (domain.dim,)))
    facets = np.unique(np.concatenate([domain.facets(slip.region) for slip in slips]))
    masks = walls.constrained_directions(force.space, facets, _carried_to(force, part, movable))

    def work(multiplier: Field, slip: Slip) -> ufl.Form:
        relative = u if slip.velocity is None else u - forms.as_expression(slip.velocity, "m.slip")

        def integrand(side: Side) -> Expr:
            n = side(ufl.FacetNormal(domain.mesh))
            push, test = (
                ufl.dot(f, n) if f.ufl_shape else f for f in (multiplier.symbol, multiplier.test)
            )
            return push * ufl.dot(v, n) + ufl.dot(relative, n) * test

        return over_facets(program, integrand, slip.region, part.components[0].element)

    return [
        Multiplier(multiplier, mask, sum((work(multiplier, slip) for slip in slips), ufl.Form([])))
        for multiplier, mask in zip((normal_force, force), masks, strict=True)
        if domain.count(np.flatnonzero(mask))
    ]
