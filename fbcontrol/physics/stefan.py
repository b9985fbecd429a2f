"""Melting and freezing: heat conduction in one or two phases, with a sharp front."""

from collections.abc import Callable, Mapping
from itertools import combinations

import numpy as np
import ufl
from dolfinx import fem
from ufl import dot, grad

from fbcontrol import Expr, InputError, Model, Region
from fbcontrol.physics.coordinates import Coordinates
from fbcontrol.physics.fluids import Fluid
from fbcontrol.physics.fluxes import spread
from fbcontrol.physics.front import Front, front_of, gibbs_thomson, limit_by_front
from fbcontrol.physics.material import Material, Phase
from fbcontrol.physics.melt import Convection, Melt
from fbcontrol.physics.motion import Method, mesh_equation
from fbcontrol.physics.terms import coefficient, is_zero, joined, tangential
from fbcontrol.physics.transport import degree_of, upwinding


def stefan(
    m: Model,
    T: fem.Function,
    material: Material,
    *,
    front: Region = "front",
    solid: Region = "solid",
    sliding: Region | None = (),
    fixed: Region | None = (),
    temperatures: Mapping[Region, Expr] | None = None,
    fluxes: Mapping[Region, Expr] | None = None,
    source: Expr | Callable[[Expr], ufl.Form] = 0,
    axisymmetric: bool = False,
    method: Method = "harmonic",
    melt: Fluid | Melt | None = None,
    gravity: Expr | None = None,
    pull: Expr | None = None,
) -> fem.Function:
    """The stages of a Stefan problem: move the front, conduct heat, and find the new speed.

    The speed comes from the residual of the heat equation at the front, not from the gradient of
    `T`. So the heat that leaves the phases is exactly the latent heat that the speed stands for.

    Args:
        m: The model.
        T: The temperature: a Lagrange field on the whole mesh, with its initial value.
        material: Its properties may depend on position, time, controls and `T`.
        front: An outer boundary with one phase, an interface with two.
        solid: With two phases, the solid's subdomain. The rest is liquid.
        sliding: The walls along which the nodes and the front slide. None is all of them.
        fixed: The walls whose nodes stay.
        temperatures: The given temperatures, by wall.
        fluxes: The heat that enters, in W/m², by wall. All other walls are insulated.
        source: The heat that is released, in W/m³. Or its form, as a function of a test function.
        axisymmetric: Whether x[0] is the distance from an axis.
        method: How the inner nodes follow. See `mesh_velocity`.
        melt: Makes the liquid flow, as the field "u". The material's density is then the solid's.
        gravity: A vector, for the buoyancy of the melt.
        pull: The velocity of the solid, a vector; and that of the liquid, unless it is a `melt`.

    Returns:
        The field "speed" on the front: the normal speed at which the solid grows.
    """
    degree, temperatures, fluxes = degree_of(T, "The temperature"), temperatures or {}, fluxes or {}
    _check_walls(m, [front, *temperatures, *fluxes])
    space = Coordinates(m, axisymmetric)
    r, drift = space.weight, space.uniform(pull, "pull")
    melt = melt if melt is None or isinstance(melt, Melt) else Melt(melt)
    if gravity is not None and melt is None:
        raise InputError("Gravity acts only on a liquid that flows. Give melt=Fluid(...) too.")
    quadrature = 2 * degree + m.domain.dim * (m.domain.degree - 1) + axisymmetric
    dx, ds = m.dx(degree=quadrature), m.ds(degree=quadrature)
    surface = front_of(m, material, front, solid, quadrature)
    phases = _phases(m, material, solid)
    densities = [material.density] * (len(phases) - 1) + [
        (melt.fluid if melt else material).density
    ]
    capacity = sum(
        share * coefficient(m, density) * coefficient(m, phase.heat_capacity)
        for (phase, share), density in zip(phases, densities, strict=True)
    )
    k = sum(share * coefficient(m, phase.conductivity) for phase, share in phases)
    latent = surface.side(coefficient(m, material.density) * coefficient(m, material.latent_heat))
    walls = [m.dirichlet(T, value, wall) for wall, value in temperatures.items()]

    v = ufl.TestFunction(T.function_space)
    V, s = m.field("speed", ("Lagrange", min(degree, m.domain.degree)), on=front)
    motion = mesh_equation(
        m,
        V * surface.normal + surface.side(drift),
        free=front,
        sliding=sliding,
        fixed=fixed,
        method=method,
        weight=r,
    )
    _warn_if_pinned(m, front, fixed)
    flow = Convection(space, melt, material, surface, solid, V, drift) if melt else None
    excess, liquid = T - material.melting_temperature, phases[-1][1]

    is_weak = callable(source) and not isinstance(source, ufl.classes.Expr)

    def heat(dT_dt: Expr, test: Expr) -> ufl.Form:
        weight = test
        if flow or pull is not None:
            velocity, estimate = drift, drift
            if flow:
                velocity, estimate = (drift + liquid * (u - drift) for u in (flow.u, m.old(flow.u)))
            dT_dt += dot(velocity, grad(T))
            weight += upwinding(m, test, estimate, k, degree, capacity)
        bulk = (capacity * dT_dt - (0 if is_weak else source)) * weight + k * dot(
            grad(T), grad(test)
        )
        inflows = [-q * test * r * ds(wall) for wall, q in fluxes.items()]
        inflows += [-source(test)] if is_weak else []
        return sum(inflows, bulk * r * dx)

    def released(test: Expr, known_T: Expr) -> ufl.Form:
        speeds = [side(k * dot(grad(known_T), m.n)) / latent for side in surface.sides]
        ripples = surface.side(dot(tangential(m) * grad(V), grad(test)))
        return latent * (V * test + _smoothing(m, surface, speeds) * ripples) * r * surface.measure

    def solve_for_speed(dT_dt: Expr) -> None:
        # Where the front meets a wall of given temperature, the residual holds that wall's flux.
        inflows = [-k * dot(grad(T), m.n) * s * r * ds(wall) for wall in temperatures]
        m.solve(sum(inflows, heat(dT_dt, s) - released(s, T)), V)

    is_flat = is_zero(material.gibbs_thomson)
    if is_flat:
        walls.append(m.dirichlet(T, material.melting_temperature, front))
    else:
        curvature = gibbs_thomson(m, T, V, material, surface, sliding, space)

    def conduct(dT_dt: Expr, flow: Convection | None = None) -> None:
        residual, unknowns, bcs = heat(dT_dt, v), [T], walls
        if not is_flat:
            residual, unknowns = residual - released(v, m.old(T)) + curvature(), [T, V]
        if flow:  # In turn, the run would look sound, and its derivatives grow without bound.
            residual += flow.residual(excess, space.uniform(gravity, "gravity"))
            unknowns, bcs = unknowns + flow.unknowns, bcs + flow.conditions()
            flow.watch(joined([*temperatures, *fluxes]))
        m.solve(residual, unknowns, bcs)

    with m.at_start():  # A phase without heat capacity has no state but what its boundaries give.
        steady = [share for phase, share in phases if is_zero(phase.heat_capacity)]
        if len(steady) == len(phases):
            conduct(0)
        elif steady:
            kept = (1 - steady[0]) * k / m.h**2 * (T - m.old(T)) * v * dx
            held = [] if is_flat else [m.dirichlet(T, m.old(T), front)]
            m.solve(heat(0, steady[0] * v) + kept, T, walls + held)

    # At the start there is no past. But T stays the same along the front's path, so near the front
    # ∂T/∂t = −w·∇T. The first pass finds w, and the second then has second order.
    with m.at_start():
        solve_for_speed(-dot(motion.w, grad(T)))
        motion.solve(m)
        solve_for_speed(-dot(motion.w, grad(T)))
        if flow:
            flow.start()

    motion.solve(m)
    m.move(motion.w)
    conduct(m.ddt(T), flow)
    if is_flat:
        solve_for_speed(m.ddt(T))
    if len(steady) == len(phases):
        m.conserve_volume()
    else:
        melted = 1 - phases[0][1] if len(phases) == 2 else 1 if material.liquid else -1
        held = coefficient(m, material.density) * coefficient(m, material.latent_heat) * melted
        m.conserve("heat", (capacity * excess + held) * space.volume * dx, T)
    limit_by_front(m, excess, k, latent, surface, [share for _, share in phases])
    return V


def _phases(m: Model, material: Material, solid: Region) -> list[tuple[Phase, Expr]]:
    """Those that are meshed, each with the function that is 1 in it."""
    phases = [phase for phase in (material.solid, material.liquid) if phase is not None]
    in_solid = m.indicator(solid) if len(phases) == 2 else 1
    return list(zip(phases, (in_solid, 1 - in_solid), strict=False))


def _smoothing(m: Model, surface: Front, speeds: list[Expr]) -> Expr:
    """ℓ², where the speed is spread over a length ℓ along the front. It is O(h² + dt²).

    The part in `speeds`, which each phase alone would give the front, keeps a decaying ripple
    from overshooting in a long step.
    """
    if m.domain.dim == 1:
        return 0
    travel = len(speeds) * sum((m.dt * speed) ** 2 for speed in speeds)
    return surface.side(spread(m)) + travel / 2


def _check_walls(m: Model, walls: list[Region]) -> None:
    for first, second in combinations(walls, 2):
        if m.domain.count(np.intersect1d(m.domain.facets(first), m.domain.facets(second))):
            raise InputError(
                f"{first!r} and {second!r} overlap. Give each boundary one thermal condition: "
                "it is the front, or has a temperature, or a flux."
            )


def _warn_if_pinned(m: Model, front: Region, fixed: Region | None) -> None:
    on_front, on_walls = (m.hat(boundary).x.array for boundary in (front, fixed))
    if m.domain.count((on_front * on_walls).nonzero()[0]):
        m.warn(
            "The front ends on a wall in fixed=, so its end cannot move, whatever heat arrives "
            "there. List that wall under sliding= instead."
        )
