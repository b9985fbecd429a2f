"""Derivatives of prepared forms with respect to fields, parameters and node positions."""

from collections.abc import Iterable

import basix.ufl
import ufl
from dolfinx import fem

from fbcontrol.assembly import templates
from fbcontrol.errors import InputError
from fbcontrol.model import forms
from fbcontrol.model.variables import Expr, Field, Parameter, Positions, Variable


def argument(variable: Variable, number: int) -> ufl.Argument:
    """The test (0) or trial (1) function that varies a variable."""
    if isinstance(variable, Field):
        return ufl.Argument(variable.symbol.function_space, number)
    if isinstance(variable, Positions):
        return ufl.Argument(variable.space.V, number)
    assert isinstance(variable, Parameter)
    mesh = variable.domain.mesh
    element = basix.ufl.real_element(mesh.basix_cell(), variable.symbol.ufl_shape)
    return ufl.Argument(fem.functionspace(mesh, element), number)


def derivative(form: ufl.Form, variable: Variable, direction: Expr) -> ufl.Form:
    """The Gateaux derivative. One for the positions must be taken last; FFCx expands it."""
    if form.empty():
        return form
    if isinstance(variable, Positions):
        _refuse_second_derivatives(form, variable)
        return ufl.derivative(form, variable.symbol, direction)
    return templates.derivative(form, variable.symbol, direction)


def _refuse_second_derivatives(form: ufl.Form, positions: Positions) -> None:
    if positions.space.domain.mesh.ufl_domain().is_piecewise_linear_simplex_domain():
        return
    for node in forms.nodes(form):
        is_gradient = isinstance(node, ufl.classes.Grad | ufl.classes.ReferenceGrad)
        if is_gradient and not isinstance(node.ufl_operands[0], ufl.classes.FormArgument):
            raise InputError(
                f"UFL has no shape derivative of {node} on curved, quadrilateral or hexahedral "
                "cells. Integrate it by parts, or m.assign the inner derivative to a field."
            )


def total(terms: Iterable[ufl.Form]) -> ufl.Form:
    """The sum of forms, of which there may be none."""
    return ufl.Form([integral for term in terms for integral in term.integrals()])


def change(form: ufl.Form, variables: Iterable[Variable]) -> ufl.Form:
    """The derivative along the `direction` of each variable, summed."""
    return total(derivative(form, v, v.direction.symbol) for v in variables)


def curvature(form: ufl.Form, variable: Variable, variables: list[Variable]) -> ufl.Form:
    """The derivative of `change(form, variables)` with respect to one variable, as a vector."""
    test = argument(variable, 0)
    if isinstance(variable, Positions):
        return derivative(change(form, variables), variable, test)
    return change(derivative(form, variable, test), variables)


def is_linear(
    residuals: list[ufl.Form], jacobians: Iterable[ufl.Form], unknowns: list[Expr]
) -> bool:
    """Whether residuals are affine in the unknowns. A jump in one does not show in its Jacobian."""
    switches = [
        n for f in residuals for n in forms.nodes(f) if isinstance(n, ufl.classes.Condition)
    ]
    named = {node for part in [*jacobians, *switches] for node in forms.nodes(part)}
    return named.isdisjoint(unknowns)
