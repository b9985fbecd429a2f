"""The flux through a boundary with given values, from the residual of the equation there."""

import ufl
from dolfinx import fem
from ufl import dot, grad

from fbcontrol import Expr, InputError, Model, Region
from fbcontrol.physics.terms import facet_size, tangential


def flux(
    m: Model, residual: ufl.Form, on: Region, *, name: str = "flux", weight: Expr = 1
) -> fem.Function:
    """The stage: find what leaves through a boundary, per area, such as −k ∂T/∂n.

    It sums to exactly what the equation loses there. Unlike the gradient of the field, it keeps a
    front that moves with it smooth on any mesh. On an interface, it is the sum from both sides.

    Args:
        m: The model.
        residual: That of a scalar field which has just been solved for, with values given on `on`.
        on: The boundary.
        name: Of the field that is returned.
        weight: That of the integrals in the residual: the radius, in an axisymmetric problem.
    """
    tests = [*residual.arguments()] if isinstance(residual, ufl.Form) else []
    if len(tests) != 1 or tests[0].ufl_shape or tests[0].ufl_element().sobolev_space != ufl.H1:
        raise InputError("flux needs the residual of one continuous scalar field, as for m.solve.")
    degree = min(tests[0].ufl_element().degree, m.domain.degree)
    q, s = m.field(name, ("Lagrange", degree), on=on)
    leaving = [
        side(q * s + spread(m) * dot(tangential(m) * grad(q), grad(s)))
        * weight
        * ds(degree=3 * degree)
        for ds, side in m.facet_measures(on)
    ]
    m.solve(sum(leaving, ufl.replace(residual, {tests[0]: s})), q)
    return q


def spread(m: Model) -> Expr:
    """ℓ², where a flux is spread over a length ℓ along its boundary. It is O(h²).

    The part in the facet's width lumps the mass matrix, and that in the cell's height offsets the
    stiffness of tall cells: without them, ripples of the size of a cell grow or decay several
    times too fast.
    """
    if m.domain.dim == 1:
        return 0
    facet = facet_size(m)
    width, height = facet ** (1 / (m.domain.dim - 1)), abs(ufl.JacobianDeterminant(m.mesh)) / facet
    return width**2 / 6 + height**2 / 4
