"""Interpolation of UFL expressions into fields, written as equations so that it is differentiated.

With a quadrature point at each node, the mass matrix is diagonal, and ∫(y − g)·v = 0 says that
y = g at the nodes. Where g jumps between cells, as a gradient or a normal does, y is its mean.
"""

from dataclasses import dataclass
from itertools import groupby

import basix.ufl
import numpy as np
import ufl
from ufl import classes

from fbcontrol.arrays import Floats
from fbcontrol.domain.domain import Region
from fbcontrol.domain.spaces import Component, Element, Mask
from fbcontrol.errors import InputError
from fbcontrol.model import forms
from fbcontrol.model.measures import Measure
from fbcontrol.model.operations import Equation, Term, Unknown
from fbcontrol.model.program import Program
from fbcontrol.model.variables import Expr, Field


@dataclass(frozen=True)
class Part:
    """A field or some of its components, as the user named them: `u`, `u[0]`, `split(up)[0]`."""

    field: Field
    indices: tuple[int, ...]
    shape: tuple[int, ...]

    @classmethod
    def of(cls, target: Expr, program: Program, where: str) -> "Part":
        """Find out which part of which field an expression names."""
        target = forms.as_expression(target, where)
        entries = [_entry(entry) for entry in _entries(target)]
        field = program.variables.get(entries[0][0])
        if not isinstance(field, Field) or any(of is not field.symbol for of, _ in entries):
            raise InputError(
                f"{where} acts on a field or a part of it. Write u, u[0] or ufl.split(u)[0], "
                "not u.sub(0)."
            )
        components = field.space.components
        if len(components) != np.prod(field.symbol.ufl_shape):
            raise InputError(
                f"{where} needs an element with one scalar per component, which {field.name!r} "
                "does not have. Impose the values weakly, in m.solve."
            )
        return cls(field, tuple(index for _, index in entries), target.ufl_shape)

    @property
    def components(self) -> list[Component]:
        """The scalar elements of the part."""
        return [self.field.space.components[index] for index in self.indices]

    def of_function(self, function: Expr) -> Expr:
        """The same components of a function like the field, as a vector."""
        entries = _entries(function)
        return ufl.as_vector([entries[index] for index in self.indices])

    def require_continuous(self, where: str) -> None:
        """Refuse elements whose values on facets are not those of their nodes there."""
        if not all(c.element in ufl.H1 and not c.element.is_real for c in self.components):
            raise InputError(
                f"{where} needs a continuous element on the boundary. Use a Lagrange element, "
                "or impose the condition weakly, with an m.ds term."
            )

    def entries(self, value: Expr, where: str) -> list[Expr]:
        """The scalar for each component. A single number stands for all of them."""
        value = forms.as_expression(value, where)
        if isinstance(value, classes.ConstantValue) and not value.ufl_shape:
            return [value] * len(self.components)
        if value.ufl_shape != self.shape:
            hint = " For values over time, write m.series(times, values)." * (not self.shape)
            raise InputError(
                f"{where} needs a value of shape {self.shape}, not {value.ufl_shape}.{hint}"
            )
        return _entries(value)


def _entries(expression: Expr) -> list[Expr]:
    shape = expression.ufl_shape
    return [expression[index] for index in np.ndindex(shape)] if shape else [expression]


def _entry(scalar: Expr) -> tuple[Expr, int]:
    """The operand of `u[i, j]`, and the flat index."""
    if not isinstance(scalar, classes.Indexed):
        return scalar, 0
    operand, index = scalar.ufl_operands
    return operand, int(np.ravel_multi_index([int(i) for i in index], operand.ufl_shape))


def trace_of(element: Element) -> tuple[int, basix.LagrangeVariant]:
    """The degree and variant of the Lagrange element that equals `element` on facets.

    It is the element itself, or, since a bubble vanishes there, its Lagrange part.
    """
    degree = len(element.entity_closure_dofs[1][0]) - 1
    unset = element.lagrange_variant == basix.LagrangeVariant.unset
    return degree, basix.LagrangeVariant.gll_warped if unset else element.lagrange_variant


def _is_nodal(element: Element) -> bool:
    """Whether the dofs are values at points. Into other elements, data are projected."""
    if element.is_real or element.is_quadrature:
        return element.is_real
    return element.basix_element.interpolation_is_identity


def at_nodes(measure: Measure, element: Element) -> Measure:
    """A measure whose quadrature points are the nodes of a scalar Lagrange element."""
    if measure.integral_type() == "cell":
        points = element.basix_element.points
    else:
        facet = basix.cell.subentity_types(element.cell_type)[-2][0]
        if facet == basix.CellType.point:
            return measure(degree=1)
        on_facet = basix.ufl.element("Lagrange", facet, *trace_of(element))
        points = on_facet.basix_element.points
    rule = {"quadrature_points": np.array(points), "quadrature_weights": np.ones(len(points))}
    return measure(metadata=rule, scheme="custom", degree=1)


def over_facets(
    program: Program, integrand: Expr, region: Region | None, element: Element
) -> ufl.Form:
    """The sum over the nodes of a boundary or an interface."""
    return program.on_facets(integrand, region, lambda measure: at_nodes(measure, element))


def interpolation(
    program: Program, field: Field, value: Expr, where: str, region: Region | None, facets: bool
) -> Equation:
    """The equation field = value, on facets or on cells. Its other dofs become zero."""
    space, element = field.space, field.space.components[0].element
    difference = ufl.inner(field.symbol - value, field.test)
    nodal = facets or _is_nodal(element)
    if facets:
        residual = over_facets(program, difference, region, element)
        free = space.facet_mask(program.domain.facets(region))
    else:
        dx = program.dx(region)
        residual = difference * (at_nodes(dx, element) if nodal and not element.is_real else dx)
        free = space.mask(region)
    residual = program.prepare(residual, where)
    forms.check_linear(residual, field.test, where)
    inputs = [variable for variable in program.inputs(residual) if variable is not field]
    return Equation(where, [Unknown(field, residual, free)], inputs, diagonal=nodal)


def numbers(program: Program, values: list[Expr], where: str) -> Equation:
    """The equation that gives an array of numbers the values of uniform expressions."""
    field = program.field(where, ("Real", 0, (len(values),)))
    difference = ufl.dot(field.symbol - ufl.as_vector(values), field.test)
    residual = program.prepare(program.at_one_cell(difference), where)
    inputs = [variable for variable in program.variables_in(residual) if variable is not field]
    free = np.ones(field.zero.size, dtype=bool)
    return Equation(where, [Unknown(field, residual, free)], inputs, diagonal=True)


def fill(
    program: Program,
    part: Part,
    value: Expr,
    dofs: Mask,
    where: str,
    region: Region | None,
    facets: bool,
) -> tuple[list[Term], Floats]:
    """Emit what gives `value` to those of a part's dofs that are in `dofs`.

    Returns:
        The terms and the offset of a `Combination` into the part's space.
    """
    space = part.field.space
    if facets:
        part.require_continuous(where)
    terms, offset = [], np.zeros(space.size)
    pairs = zip(part.components, part.entries(value, where), strict=True)
    for element, group in groupby(pairs, key=lambda pair: pair[0].element):
        components, entries = zip(*group, strict=True)
        numbers = all(isinstance(e, classes.Zero | classes.RealValue) for e in entries)
        nodal = facets or _is_nodal(element)
        if numbers and nodal:
            for component, entry in zip(components, entries, strict=True):
                offset[space.cell_dofs(component)] = float(entry)
            continue
        several = len(entries) > 1
        data = program.field(
            where, basix.ufl.blocked_element(element, (len(entries),)) if several else element
        )
        value = ufl.as_vector(entries) if several else entries[0]
        program.emit(interpolation(program, data, value, where, region, facets))
        source = np.full(space.size, -1)
        for component, own in zip(components, data.space.components, strict=True):
            source[space.cell_dofs(component)] = data.space.cell_dofs(own)
        into = np.flatnonzero(dofs & (source >= 0))
        terms.append(Term(1.0, data, source[into], into))
    return terms, offset * dofs
