"""Surface tension and wetting, as terms of a momentum balance. Neither needs a curvature."""

import ufl
from ufl import cos, grad, inner

from fbcontrol import Expr, Region
from fbcontrol.physics.coordinates import Coordinates
from fbcontrol.physics.terms import tangential

_DEGREE = 6


def surface_tension(space: Coordinates, u: Expr, v: Expr, tension: Expr, on: Region) -> ufl.Form:
    """∫ σ ∇ₛ(x + τ(u − uⁿ)) : ∇ₛv over a free surface or an interface.

    The first part is the virtual work of the tension. The second is the move that the change in
    velocity will add. It is O(τ²), vanishes in a steady state, and lifts the capillary limit on τ.
    """
    m = space.m
    change = m.dt * inner((grad(u) - grad(m.old(u))) * tangential(m), grad(v))
    work = tension * (space.surface_div(v) + change * space.weight)
    return sum(side(work) * ds(degree=_DEGREE) for ds, side in m.facet_measures(on))


def wetting(
    space: Coordinates, v: Expr, tension: Expr, angle: Expr, wall: Region, surface: Region
) -> ufl.Form:
    """Young's force σ cos θ, which pulls the contact line along a wall on which v·n = 0.

    The divergence theorem turns the line integral into one over the wetted wall. A cut-off keeps
    the wall's other edges out of it. With two fluids, `tension` must vanish in the second.
    """
    pull = space.m.hat(surface) * tension * cos(angle) * v
    return -space.surface_div(pull) * space.m.ds(wall, degree=_DEGREE)
