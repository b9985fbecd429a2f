"""Navier–Stokes and Stokes flow of one or more fluids, bounded by surfaces that move with it."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from ufl import div, dot, grad, inner, sym

from fbcontrol import Condition, Domain, Expr, InputError, Model, Region
from fbcontrol.physics.capillarity import surface_tension, wetting
from fbcontrol.physics.fluids import Boundary, Fluid, Inflow, Opening, Surface, Wall
from fbcontrol.physics.motion import Method, mesh_velocity
from fbcontrol.physics.rigid import free_motions
from fbcontrol.physics.stability import limit_by_surface
from fbcontrol.physics.terms import coefficient, is_zero

_DEGREE = 5
"""Integrates convection exactly on straight simplices, and hydrostatic pressure on curved ones."""


@dataclass(frozen=True)
class Flow:
    """The solution, for costs, constraints and further stages.

    Attributes:
        velocity: The field "u".
        pressure: The whole pressure, as an expression that jumps between fluids. With inertia,
            it is known from the first step on.
    """

    velocity: fem.Function
    pressure: Expr


def free_surface_flow(
    m: Model,
    fluids: Fluid | Sequence[Fluid],
    boundaries: Sequence[Boundary],
    *,
    gravity: Expr | None = None,
    acceleration: Expr | None = None,
    force: Expr | None = None,
    inertia: bool = True,
    initial: Expr | None = None,
    method: Method = "harmonic",
) -> Flow:
    """The stages: move the mesh with the surfaces, then solve for the flow on the moved mesh.

    Each step is linear, with Taylor–Hood elements and a pressure of its own for each fluid.

    Args:
        m: The model.
        fluids: They fill the mesh between them.
        boundaries: They cover the outer boundary, and the interfaces between fluids.
        gravity: A vector.
        acceleration: That of the frame in which the mesh is at rest, such as a tank's.
        force: Any other force per volume.
        inertia: False for Stokes flow. Rigid motions that no wall resists are then removed.
        initial: The velocity at time 0, with inertia. Default: rest.
        method: How the inner nodes follow. See `mesh_velocity`.
    """
    fluids = [fluids] if isinstance(fluids, Fluid) else fluids
    _check(m.domain, fluids, boundaries)
    if initial is not None and not inertia:
        raise InputError("Stokes flow has no initial velocity. Leave out initial= or inertia=.")
    g = _vector(m, gravity, "gravity") - _vector(m, acceleration, "acceleration")
    u, v = m.field("u", ("Lagrange", 2, (m.domain.dim,)), initial=initial)
    unknowns, residual, pressure, pressure_test = [u], ufl.Form([]), 0, 0

    for fluid in fluids:
        rho, mu = coefficient(m, fluid.density), coefficient(m, fluid.viscosity)
        name = "reduced pressure" if fluid.on is None else f"reduced pressure in {fluid.on}"
        reduced, q = m.field(name, ("Lagrange", 1), on=fluid.on)
        p = reduced + rho * dot(g, m.x)  # So that rest is exact on curved cells too.
        load = rho * g + _vector(m, force, "force")
        if inertia:
            load -= rho * _material_derivative(m, u)
        stokes = 2 * mu * inner(sym(grad(u)), grad(v)) - p * div(v) - q * div(u)
        residual += (stokes - dot(load, v)) * m.dx(fluid.on, degree=_DEGREE)
        unknowns.append(reduced)
        share = _share(m, fluid)
        pressure, pressure_test = pressure + share * p, pressure_test + share * q

    for boundary in boundaries:
        residual += _traction(m, u, v, boundary, fluids, _of(boundaries, Surface))
    if slippery := _union(wall for wall in _of(boundaries, Wall) if wall.slip):
        # On a curved wall, u·n vanishes only at the nodes. No pressure may push on the remainder.
        residual += dot(pressure * v + pressure_test * u, m.n) * m.ds(slippery, degree=_DEGREE + 1)

    # What the equations leave open is given a mean of zero.
    means = [(pressure, pressure_test)] if _is_closed(m.domain, boundaries) else []
    if not inertia and not any(_holds(boundary) for boundary in boundaries):
        means += [(dot(u, r), dot(v, r)) for r in free_motions(m, _union(_of(boundaries, Wall)))]
    if means:
        multiplier, test = m.field("flow multiplier", ("Real", 0, (len(means),)))
        values, variations = map(ufl.as_vector, zip(*means, strict=True))
        residual += (dot(values, test) + dot(multiplier, variations)) * m.dx(degree=_DEGREE)
        unknowns.append(multiplier)

    bcs = _conditions(m, u, boundaries)
    if not inertia:
        with m.at_start():
            m.solve(residual, unknowns, bcs)
    _follow_surfaces(m, u, boundaries, method)
    m.solve(residual, unknowns, bcs)
    for surface in _of(boundaries, Surface):
        limit_by_surface(m, u, surface, fluids, g, inertia)
    return Flow(u, pressure)


def _material_derivative(m: Model, u: Expr) -> Expr:
    """∂u/∂t + u·∇u, with the convection relative to the mesh implicit."""
    estimate, w = m.extrapolated(u), m.mesh_velocity
    return m.ddt(u) + grad(estimate) * w + grad(u) * (estimate - w)


def _traction(
    m: Model, u: Expr, v: Expr, on: Boundary, fluids: Sequence[Fluid], surfaces: list[Surface]
) -> ufl.Form:
    """What the stress on one boundary adds to the residual."""
    terms = ufl.Form([])
    if isinstance(on, Surface | Opening) and not is_zero(on.pressure):
        terms += coefficient(m, on.pressure) * dot(v, m.n) * m.ds(on.on, degree=_DEGREE)
    if isinstance(on, Surface) and not is_zero(on.tension):
        terms += surface_tension(m, u, v, coefficient(m, on.tension), on.on)
    if isinstance(on, Wall) and 0 < on.slip < math.inf:
        mu = sum(_share(m, fluid) * coefficient(m, fluid.viscosity) for fluid in fluids)
        terms += mu / coefficient(m, on.slip) * dot(u, v) * m.ds(on.on, degree=_DEGREE)
    if isinstance(on, Wall) and on.contact_angle is not None:
        if len(surfaces) != 1 or is_zero(surfaces[0].tension):
            raise InputError("A contact angle needs exactly one Surface, which has a tension.")
        tension = _share(m, fluids[0]) * coefficient(m, surfaces[0].tension)
        terms += wetting(m, v, tension, coefficient(m, on.contact_angle), on.on, surfaces[0].on)
    return terms


def _conditions(m: Model, u: Expr, boundaries: Sequence[Boundary]) -> list[Condition]:
    """Where they meet, a wall wins over an inflow."""
    inflows = [m.dirichlet(u, inflow.velocity, inflow.on) for inflow in _of(boundaries, Inflow)]
    walls = _of(boundaries, Wall)
    return inflows + [m.slip(u, w.on) if w.slip else m.dirichlet(u, 0, w.on) for w in walls]


def _follow_surfaces(m: Model, u: Expr, boundaries: Sequence[Boundary], method: Method) -> None:
    if surfaces := _of(boundaries, Surface):
        free, walls = _union(surfaces), _of(boundaries, Wall)
        sliding = _union([*_of(boundaries, Opening), *(wall for wall in walls if wall.slip)])
        fixed = _union([*_of(boundaries, Inflow), *(wall for wall in walls if not wall.slip)])
        m.move(mesh_velocity(m, u, free=free, sliding=sliding, fixed=fixed, method=method))


def _holds(boundary: Boundary) -> bool:
    """Whether a boundary resists every rigid motion."""
    return isinstance(boundary, Inflow) or (isinstance(boundary, Wall) and boundary.slip < math.inf)


def _is_closed(domain: Domain, boundaries: Sequence[Boundary]) -> bool:
    """Whether no outer boundary sets the level of the pressure."""
    loaded = [b for b in boundaries if isinstance(b, Surface | Opening)]
    return all(domain.is_interface(boundary.on) for boundary in loaded)


def _check(domain: Domain, fluids: Sequence[Fluid], boundaries: Sequence[Boundary]) -> None:
    if domain.dim == 1:
        raise InputError("A flow needs a mesh in 2D or 3D.")
    if not all(isinstance(b, Surface | Wall | Inflow | Opening) for b in boundaries):
        raise InputError("Give a flow's boundaries as a list of Surface, Wall, Inflow and Opening.")
    owned = np.arange(len(domain.owned_cells))
    filled = sum(np.isin(owned, owned if f.on is None else domain.cells(f.on)) for f in fluids)
    if domain.count(owned[filled != np.ones_like(owned)]):
        raise InputError(
            "Each cell needs exactly one fluid. "
            f"Share out the subdomains with on=: {', '.join(map(repr, domain.subdomains))}."
        )
    needed = [
        domain.exterior,
        *(domain.rim(domain.cells(f.on)) for f in fluids if f.on is not None),
    ]
    facets = np.unique(np.concatenate(needed))
    covered = sum(np.isin(facets, domain.facets(b.on)) for b in boundaries)
    if domain.count(wrong := facets[covered != np.ones_like(facets)]):
        names = [n for n, f in domain.boundaries.items() if domain.count(np.intersect1d(f, wrong))]
        raise InputError(
            "Each outer facet, and each one between fluids, needs exactly one Surface, Wall, "
            f"Inflow or Opening. Check {', '.join(map(repr, names)) or 'the facets with no name'}."
        )
    for boundary in (b for b in boundaries if domain.is_interface(b.on)):
        if len(fluids) == 1 or not isinstance(boundary, Surface):
            raise InputError(
                f"{boundary.on!r} lies inside the mesh. Make it a Surface between two Fluids."
            )


def _of[B](boundaries: Sequence[Boundary], kind: type[B]) -> list[B]:
    return [boundary for boundary in boundaries if isinstance(boundary, kind)]


def _union(boundaries: Iterable[Boundary]) -> Region:
    """One region for all of them."""
    regions = (boundary.on for boundary in boundaries)
    return [name for on in regions for name in ([on] if isinstance(on, str | int) else on)]


def _share(m: Model, fluid: Fluid) -> Expr:
    return 1 if fluid.on is None else m.indicator(fluid.on)


def _vector(m: Model, value: Expr | None, name: str) -> Expr:
    dim = m.domain.dim
    if value is None:
        return ufl.zero(dim)
    if isinstance(value, list | tuple | np.ndarray):
        value = ufl.as_vector([coefficient(m, entry) for entry in value])
    if getattr(value, "ufl_shape", None) != (dim,):
        example = (0,) * (dim - 1) + (-9.81,)
        raise InputError(f"{name} must be a vector of {dim} components, such as {example}.")
    return value
