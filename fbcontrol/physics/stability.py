"""The limits on the time step of a flow whose surface moves explicitly."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
import ufl
from ufl import dot, max_value, min_value, sqrt

from fbcontrol import Expr, Model
from fbcontrol.physics.fluids import Fluid, Surface
from fbcontrol.physics.terms import coefficient, tangential


def limit_by_surface(
    m: Model, u: Expr, surface: Surface, fluids: Sequence[Fluid], g: Expr, inertia: bool
) -> None:
    """Declare the limits that flow along a surface sets, and its gravity waves."""
    h = 1.5 * m.h  # About the length of an edge.
    along = tangential(m) * (u - m.mesh_velocity)
    (_, side), *others = m.facet_measures(surface.on)
    if others:  # It is partly inside the mesh and partly outside, and has no one side.
        return
    m.limit_step(side(5 * sqrt(dot(along, along)) / h), "the flow along the surface", surface.on)
    if isinstance(g, ufl.classes.Zero):
        return
    densities = [coefficient(m, fluid.density) for fluid in fluids]
    heaviest = reduce(max_value, densities)
    lightest = 0 if m.domain.is_outer(surface.on) else reduce(min_value, densities)
    weight = max_value((heaviest - lightest) * sqrt(dot(g, g)), 1e-100)
    viscosity = reduce(max_value, [coefficient(m, fluid.viscosity) for fluid in fluids])
    extent = coefficient(m, np.ptp(m.domain.boundary_points(), axis=0).max())

    rate = weight * extent / viscosity  # At which the longest wave creeps back.
    if inertia:
        # The implicit surface tension holds the waves that are shorter than the capillary length.
        shortest = h + sqrt(coefficient(m, surface.tension) / weight)
        critical = (weight**2 / (viscosity * heaviest)) ** (1 / 3)  # Shorter waves only creep.
        rate = min_value(rate, min_value(critical, 2 * sqrt(weight / (heaviest * shortest))))
    m.limit_step(side(rate), "gravity waves", surface.on)
