"""Surface tension and wetting, as terms of a momentum balance. Neither needs a curvature."""

import ufl
from dolfinx import fem
from ufl import cos, grad, inner, outer, tr

from fbcontrol.domain.domain import Region
from fbcontrol.model.model import Model
from fbcontrol.model.variables import Expr
from fbcontrol.physics.facets import facet_measures

_DEGREE = 6


def surface_tension(m: Model, u: Expr, v: Expr, tension: Expr, on: Region) -> ufl.Form:
    """∫ σ ∇ₛ(x + τ(u − uⁿ)) : ∇ₛv over a free surface or an interface.

    The first part is the virtual work of the tension. The second is the move that the change in
    velocity will add. It is O(τ²), vanishes in a steady state, and lifts the capillary limit on τ.
    """
    P = _tangential(m)
    work = tension * inner(P + m.dt * (grad(u) - grad(m.old(u))) * P, grad(v))
    return sum(side(work) * ds(degree=_DEGREE) for ds, side in facet_measures(m, on))


def wetting(
    m: Model, v: Expr, tension: Expr, angle: Expr, wall: Region, surface: Region
) -> ufl.Form:
    """Young's force σ cos θ, which pulls the contact line along a wall on which v·n = 0.

    The divergence theorem turns the line integral into one over the wetted wall. A cut-off keeps
    the wall's other edges out of it. With two fluids, `tension` must vanish in the second.
    """
    pull = _hat(m, surface) * tension * cos(angle) * v
    return -tr(grad(pull) * _tangential(m)) * m.ds(wall, degree=_DEGREE)


def _tangential(m: Model) -> Expr:
    return ufl.Identity(m.domain.dim) - outer(m.n, m.n)


def _hat(m: Model, boundary: Region) -> fem.Function:
    """The piecewise linear function that is 1 on a boundary and 0 at all other vertices."""
    hat = fem.Function(fem.functionspace(m.mesh, ("Lagrange", 1)))
    facets = m.domain.facets(boundary)
    hat.x.array[fem.locate_dofs_topological(hat.function_space, m.domain.dim - 1, facets)] = 1
    return hat
