"""Expressions as they are within one cell: in derivatives by its reference coordinates."""

import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.apply_function_pullbacks import apply_function_pullbacks
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering

from fbcontrol.model import forms
from fbcontrol.model.variables import Expr


def integrand_of(form: ufl.Form) -> Expr:
    """That of a prepared form of one integral, lowered. A derivative brings new geometry."""
    lowered = ufl.zero() if form.empty() else form.integrals()[0].integrand()
    for rule in (apply_function_pullbacks, apply_geometry_lowering, apply_geometry_lowering):
        lowered = expand_derivatives(rule(lowered))
    return lowered


def reference(node: Expr) -> tuple[int, Expr]:
    """The order of a reference derivative, and what it is of."""
    order = 0
    while isinstance(node, classes.ReferenceGrad | classes.ReferenceValue):
        order, node = order + isinstance(node, classes.ReferenceGrad), node.ufl_operands[0]
    return order, node


def references(node: Expr) -> list[Expr]:
    """The outermost reference derivatives in an expression."""
    found: list[Expr] = []
    seen, stack = set(), [node]
    while stack:
        if (node := stack.pop()) not in seen:
            seen.add(node)
            is_reference = isinstance(node, classes.ReferenceGrad | classes.ReferenceValue)
            (found if is_reference else stack).extend([node] if is_reference else node.ufl_operands)
    return found


def replaced(node: Expr, known: dict[Expr, Expr]) -> Expr:
    """With what is `known` for whole subexpressions. It keeps each result there."""
    if node not in known and node.ufl_operands:
        known[node] = node._ufl_expr_reconstruct_(*(replaced(o, known) for o in node.ufl_operands))
    return known.get(node, node)


def is_polynomial(node: Expr, is_affine: bool) -> bool:
    """Whether a node is a polynomial in a cell's reference coordinates if its operands are."""
    match node:
        case classes.Division():
            return forms.is_uniform(node.ufl_operands[1])
        case classes.Power():
            exponent = node.ufl_operands[1]
            return isinstance(exponent, classes.IntValue) and int(exponent) > 0
        case classes.Conditional():
            return forms.is_uniform(node.ufl_operands[0])
        case classes.Derivative():
            return is_affine and isinstance(node.ufl_operands[0], classes.FormArgument)
        case classes.GeometricQuantity():
            return is_affine and isinstance(node, classes.SpatialCoordinate)
    return isinstance(node, _POLYNOMIAL)


_POLYNOMIAL = (
    *(classes.FormArgument, classes.Sum, classes.Product, classes.Conj, classes.Indexed),
    *(classes.IndexSum, classes.ComponentTensor, classes.ListTensor, classes.Dot, classes.Inner),
    *(classes.Outer, classes.Transposed, classes.Sym, classes.Trace),
)
