"""Checks on the user's UFL, and the rewriting that makes all its derivatives exact."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch, check_integrand_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.algorithms.replace import Replacer
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import unique_pre_traversal

from fbcontrol.errors import InputError
from fbcontrol.model.measures import Regions
from fbcontrol.model.variables import Expr, Function

# What UFL expresses through x and the Jacobian. It takes all other geometry to stand still.
_DIFFERENTIABLE = (
    classes.SpatialCoordinate,
    classes.FacetNormal,
    classes.CellVolume,
    classes.FacetArea,
    classes.Jacobian,
    classes.JacobianDeterminant,
    classes.JacobianInverse,
    classes.FacetJacobian,
    classes.FacetJacobianDeterminant,
    classes.FacetJacobianInverse,
    classes.ReferenceCellVolume,
    classes.ReferenceFacetVolume,
)

_MAX_POINTS = 20_000


def as_expression(value: Expr, where: str) -> Expr:
    """`value` as UFL: an expression, a number, or nested sequences of them."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return ufl.as_tensor([as_expression(entry, where) for entry in value])
    if isinstance(value, int | float | classes.Expr):
        return ufl.as_ufl(value)
    raise InputError(
        f"{where} needs a UFL expression or a number, not {type(value).__name__}. "
        "Write it with m.x, m.t, fields and controls."
    )


def shaped(entries: list[Expr], shape: tuple[int, ...]) -> Expr:
    """The tensor with these entries, row by row."""
    if not shape:
        return entries[0]
    size = int(np.prod(shape[1:]))
    return ufl.as_tensor([shaped(entries[k * size :], shape[1:]) for k in range(shape[0])])


def nodes(operand: Expr | ufl.Form) -> Iterator[Expr]:
    """The distinct nodes of an expression, or of a form's integrands."""
    if not isinstance(operand, ufl.Form):
        yield from unique_pre_traversal(operand)
        return
    for integral in operand.integrals():
        yield from unique_pre_traversal(integral.integrand())


def map_integrands(function: Callable[[Expr], Expr], form: ufl.Form) -> ufl.Form:
    """Rewrite each integrand, and drop those that become zero."""
    integrals = (i.reconstruct(function(i.integrand())) for i in form.integrals())
    return ufl.Form([i for i in integrals if not isinstance(i.integrand(), classes.Zero)])


def substitute[T](operand: T, mapping: Mapping[Expr, Expr]) -> T:
    """`ufl.replace`, also for a form that holds the test functions of several fields."""
    replacer = Replacer(mapping)
    if isinstance(operand, ufl.Form):
        return map_integrands(lambda integrand: map_expr_dag(replacer, integrand), operand)
    return map_expr_dag(replacer, operand)


def is_uniform(expression: Expr) -> bool:
    """Whether an expression has one value for the whole mesh."""
    return not any(
        isinstance(node, classes.GeometricQuantity)
        or (isinstance(node, classes.FormArgument) and not node.ufl_element().is_real)
        for node in nodes(expression)
    )


def prepare(form: ufl.Form, regions: Regions, where: str) -> ufl.Form:
    """Check a form, expand it, and fix its quadrature.

    A derivative is exact only if it is integrated by the same rule as the form that it comes from.
    """
    if not isinstance(form, ufl.Form):
        raise InputError(
            f"{where} needs a form, not {type(form).__name__}. Multiply by m.dx, m.ds or m.dS."
        )
    integrals = []
    for integral in form.integrals():
        _check(integral, regions, where)
        integrand = remove_complex_nodes(expand_derivatives(integral.integrand()))
        if isinstance(integrand, classes.Zero):
            continue
        if integral.integral_type() == "interior_facet":
            integrand = _restricted(integrand, where, {})
        metadata = dict(integral.metadata())
        if "quadrature_degree" not in metadata:
            metadata["quadrature_degree"] = _degree(integral.reconstruct(integrand))
        if (np.max(metadata["quadrature_degree"]) / 2) ** regions.domain.dim > _MAX_POINTS:
            raise InputError(
                f"{where} asks for a quadrature of degree {metadata['quadrature_degree']}, which "
                "has too many points. Give its measure a lower one, as in m.dx(degree=4)."
            )
        integrals.append(integral.reconstruct(integrand, metadata=metadata, subdomain_data=regions))
    return ufl.Form(integrals)


def check_linear(form: ufl.Form, test: ufl.Argument, where: str) -> None:
    """Refuse a residual with a term that is not linear in its test function."""
    for integral in form.integrals():
        try:
            check_integrand_arity(integral.integrand(), (test,))
        except ArityMismatch:
            raise InputError(
                f"{where} has a term of the wrong rank. "
                "Each term of a residual must hold exactly one test function, as a factor."
            ) from None


def _check(integral: ufl.Integral, regions: Regions, where: str) -> None:
    mesh = regions.domain.mesh.ufl_domain()
    if integral.integral_type() not in ("cell", "exterior_facet", "interior_facet"):
        raise InputError(
            f"{where} has a {integral.integral_type()} integral. Use m.dx, m.ds, m.dS."
        )
    foreign = integral.subdomain_id() != "everywhere" and integral.subdomain_data() is not regions
    if foreign or integral.ufl_domain() != mesh:
        raise InputError(
            f"{where} has a measure of another mesh, or with tags of its own. "
            'Use m.dx("name"), m.ds("name") and m.dS("name").'
        )
    for node in nodes(integral.integrand()):
        _check_numbers(node, where)
        if isinstance(node, classes.CoordinateDerivative | classes.BaseFormOperator):
            raise InputError(
                f"{where} holds a {type(node).__name__}, which cannot be differentiated. "
                "Write the term out in plain UFL."
            )
        if isinstance(node, classes.GeometricQuantity) and not isinstance(node, _DIFFERENTIABLE):
            raise InputError(
                f"{where} uses {type(node).__name__}, which UFL differentiates wrongly when the "
                "mesh moves. Use m.h for the size of a cell."
            )
        if isinstance(node, Function) and not node.is_field:
            raise InputError(
                f"{where} uses a view or a copy of a field, which cannot be differentiated. Write "
                "u[0] or ufl.split(u) for u.sub(0) or u.split(), and m.old(u) for u.copy()."
            )
        if isinstance(node, classes.GeometricFacetQuantity) and integral.integral_type() == "cell":
            raise InputError(
                f"{where} uses {type(node).__name__} inside cells, but it exists only on facets. "
                "Solve for a field that equals it on the boundary: m.dirichlet(w, speed * m.n)."
            )
        if (
            isinstance(node, classes.CellVolume | classes.FacetArea)
            and not mesh.is_piecewise_linear_simplex_domain()
        ):
            raise InputError(
                f"{where} uses {type(node).__name__} on cells that are not affine. Use m.h."
            )
        if node._ufl_is_terminal_ and any(d != mesh for d in ufl.domain.extract_domains(node)):
            raise InputError(
                f"{where} uses {node}, which belongs to another mesh. Create it inside the "
                "problem's function, with m.field or on m.mesh."
            )


def _check_numbers(node: Expr, where: str) -> None:
    if isinstance(node, classes.ScalarValue) and not abs(node.value()) < np.inf:
        raise InputError(
            f"{where} holds the number {node}. Look for a division by zero or a gap in the data "
            "where its Python numbers are computed, and give finite ones."
        )
    if not isinstance(node, classes.Condition | classes.Conditional) and any(
        isinstance(operand, classes.Condition) for operand in node.ufl_operands
    ):
        raise InputError(
            f"{where} uses a comparison as a number. "
            "Write ufl.conditional(a > b, 1, 0) in place of (a > b)."
        )


def _degree(integral: ufl.Integral) -> int:
    """The degree that UFL estimates, raised by that of det J on cells that are not affine."""
    degree = int(np.max(estimate_total_polynomial_degree(integral.integrand())))
    mesh = integral.ufl_domain()
    if mesh.is_piecewise_linear_simplex_domain():
        return degree
    dim = mesh.topological_dimension - (integral.integral_type() != "cell")
    order = mesh.ufl_coordinate_element().degree
    extra = max(dim * order - (dim if mesh.ufl_cell().is_simplex else 1), 0)
    # The measure of a curved facet is a square root, and no polynomial.
    return degree + (extra if integral.integral_type() == "cell" else 3 * extra)


def _restricted(node: Expr, where: str, done: dict[Expr, Expr]) -> Expr:
    """Take what is continuous from the side "+".

    UFL does the same, but only after differentiating, when it is too late for the test functions.
    """
    if isinstance(node, classes.Restricted):
        return node
    if isinstance(node, classes.Constant | classes.SpatialCoordinate | classes.FacetArea):
        return node("+")
    if isinstance(node, classes.FormArgument):
        element = node.ufl_element()
        if element.is_real or element in ufl.H1:
            return node("+")
    if isinstance(node, classes.FormArgument | classes.Grad | classes.GeometricQuantity):
        raise InputError(
            f"{where} uses {node} in an m.dS term, where it has two values. "
            'Choose one with ("+") or ("-"), or use ufl.avg or ufl.jump.'
        )
    if node._ufl_is_terminal_:
        return node
    if node not in done:
        operands = (_restricted(operand, where, done) for operand in node.ufl_operands)
        done[node] = node._ufl_expr_reconstruct_(*operands)
    return done[node]
