"""Navier–Stokes and Stokes flow of one or more fluids, bounded by surfaces that move with it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from ufl import grad

from fbcontrol import Domain, Expr, InputError, Model
from fbcontrol.physics.coordinates import Coordinates
from fbcontrol.physics.fluids import (
    Boundary,
    Fluid,
    Inflow,
    Opening,
    Surface,
    TakeUp,
    Wall,
    of_kind,
    region_of,
)
from fbcontrol.physics.momentum import Momentum, with_axis
from fbcontrol.physics.motion import Method, mesh_velocity
from fbcontrol.physics.stability import limit_by_surface
from fbcontrol.physics.terms import coefficient, is_zero, vector
from fbcontrol.physics.transport import Carried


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
    axisymmetric: bool = False,
    carried: Sequence[Carried] = (),
) -> Flow:
    """The stages: move the mesh with the surfaces, then solve for the flow on the moved mesh.

    Without carried fields, each step is linear.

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
        axisymmetric: Whether x[0] is the distance from an axis. The flow has no swirl.
        carried: Fields that the flow carries. Its properties and forces may depend on them.
    """
    fluids = [fluids] if isinstance(fluids, Fluid) else fluids
    space = Coordinates(m, axisymmetric)
    boundaries = with_axis(space, boundaries)
    _check(m.domain, fluids, boundaries)
    if initial is not None and not inertia:
        raise InputError("Stokes flow has no initial velocity. Leave out initial= or inertia=.")
    surfaces = of_kind(boundaries, Surface)
    if m.domain.degree == 1 and not all(is_zero(surface.tension) for surface in surfaces):
        m.warn(
            "On straight cells, surface tension drives spurious currents, which can drain a "
            "meniscus at rest or grow without end. Curve the cells: domain = fb.curved(domain), "
            "or Mesh.ElementOrder = 2 in a .geo script.",
        )
    g = space.uniform(gravity, "gravity") - space.uniform(acceleration, "acceleration")
    flow = Momentum(space, fluids, boundaries, gravity=g, initial=initial, inertia=inertia)
    u, pushed = flow.u, vector(m, force, "force")
    per_mass = g - _material_derivative(m, u) if inertia else g
    residual = flow.residual([coefficient(m, f.density) * per_mass + pushed for f in fluids])

    bcs = flow.conditions()
    moving = [w for w in of_kind(boundaries, Wall) if w.velocity is not None]
    is_driven = moving or any(isinstance(boundary, Inflow | TakeUp) for boundary in boundaries)
    if is_driven or not inertia:
        with m.at_start():
            m.solve(flow.impulse() if inertia else residual, flow.unknowns, bcs)
    if surfaces or moving:
        _follow(space, u, boundaries, moving, method)
    m.solve(
        sum((own.residual(space, u, None) for own in carried), residual),
        [*flow.unknowns, *(own.field for own in carried)],
        [*bcs, *(condition for own in carried for condition in own.conditions(m))],
    )
    density = flow.blend([coefficient(m, fluid.density) for fluid in fluids])
    for k in range(axisymmetric, m.domain.dim) if inertia else ():
        m.conserve(f"momentum {k}", density * u[k] * space.volume * m.dx(degree=flow.degree), u[k])
    for surface in surfaces:
        limit_by_surface(m, u, surface, fluids, g, inertia)
    for inflow in of_kind(boundaries, Inflow):
        flow.watch_inflow(inflow)
    if is_driven:
        flow.watch_balance("Make the given velocities add up, or give it an Opening.")
    return Flow(u, flow.blend(flow.pressures))


def _material_derivative(m: Model, u: Expr) -> Expr:
    """∂u/∂t + u·∇u, with the convection relative to the mesh implicit."""
    estimate, w = m.extrapolated(u), m.mesh_velocity
    return m.ddt(u) + grad(estimate) * w + grad(u) * (estimate - w)


def _follow(
    space: Coordinates, u: Expr, boundaries: Sequence[Boundary], moving: list[Wall], method: Method
) -> None:
    """Moving walls follow the fluid beside them, as surfaces do, so that its volume is kept."""
    resting = [wall for wall in of_kind(boundaries, Wall) if wall.velocity is None]
    crossed = [b for b in boundaries if isinstance(b, Opening | TakeUp)]
    w = mesh_velocity(
        space.m,
        u,
        free=region_of(of_kind(boundaries, Surface)),
        sliding=region_of([*crossed, *(wall for wall in resting if wall.slip)]),
        fixed=region_of([*of_kind(boundaries, Inflow), *(w for w in resting if not w.slip)]),
        moving=region_of(moving),
        method=method,
        weight=space.weight,
    )
    space.m.move(w)


def _check(domain: Domain, fluids: Sequence[Fluid], boundaries: Sequence[Boundary]) -> None:
    if domain.dim == 1:
        raise InputError("A flow needs a mesh in 2D or 3D.")
    if not all(is_zero(fluid.expansion) for fluid in fluids):
        raise InputError(
            "expansion= is for a melt. Here, carry the temperature, and give its lift as force=."
        )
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
            "Inflow, Opening or TakeUp. "
            f"Check {', '.join(map(repr, names)) or 'the facets with no name'}."
        )
    for boundary in (b for b in boundaries if domain.is_interface(b.on)):
        if len(fluids) == 1 or not isinstance(boundary, Surface):
            raise InputError(
                f"{boundary.on!r} lies inside the mesh. Make it a Surface between two Fluids."
            )
