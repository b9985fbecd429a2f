"""Melting and freezing: heat conduction in one or two phases, with a sharp front."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import ufl
from dolfinx import fem
from ufl import dot, grad, inner

from fbcontrol import Expr, InputError, Model, Region
from fbcontrol.physics.material import Material, Phase
from fbcontrol.physics.motion import Method, mesh_equation
from fbcontrol.physics.terms import coefficient, is_zero, tangential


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
    source: Expr = 0,
    axisymmetric: bool = False,
    method: Method = "harmonic",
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
        source: The heat that is released, in W/m³.
        axisymmetric: Whether x[0] is the distance from an axis.
        method: How the inner nodes follow. See `mesh_velocity`.

    Returns:
        The field "speed" on the front: the normal speed at which the solid grows.
    """
    degree, temperatures, fluxes = _degree_of(T, m), temperatures or {}, fluxes or {}
    _check_walls(m, [front, *temperatures, *fluxes])
    if axisymmetric:
        _check_axis(m)
    r = m.x[0] if axisymmetric else 1
    quadrature = 2 * degree + m.domain.dim * (m.domain.degree - 1) + axisymmetric
    dx, ds = m.dx(degree=quadrature), m.ds(degree=quadrature)
    surface = _surface(m, material, front, solid, quadrature)
    phases = _phases(m, material, solid)
    specific = sum(share * coefficient(m, phase.heat_capacity) for phase, share in phases)
    k = sum(share * coefficient(m, phase.conductivity) for phase, share in phases)
    capacity = coefficient(m, material.density) * specific
    latent = surface.side(coefficient(m, material.density) * coefficient(m, material.latent_heat))
    walls = [m.dirichlet(T, value, wall) for wall, value in temperatures.items()]

    v = ufl.TestFunction(T.function_space)
    V, s = m.field("speed", ("Lagrange", min(degree, m.domain.degree)), on=front)
    motion = mesh_equation(
        m, V * surface.normal, free=front, sliding=sliding, fixed=fixed, method=method, weight=r
    )

    def heat(dT_dt: Expr, test: Expr) -> ufl.Form:
        bulk = (capacity * dT_dt - source) * test + k * dot(grad(T), grad(test))
        inflows = [-q * test * r * ds(wall) for wall, q in fluxes.items()]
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
        gibbs_thomson = _gibbs_thomson(m, T, V, material, surface, sliding, axisymmetric)

    def conduct(dT_dt: Expr) -> None:
        if is_flat:
            m.solve(heat(dT_dt, v), T, walls)
        else:
            m.solve(heat(dT_dt, v) - released(v, m.old(T)) + gibbs_thomson(), [T, V], walls)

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

    motion.solve(m)
    m.move(motion.w)
    conduct(m.ddt(T))
    if is_flat:
        solve_for_speed(m.ddt(T))
    excess = T - material.melting_temperature
    _limit_step(m, excess, k, latent, surface, [share for _, share in phases])
    return V


@dataclass(frozen=True)
class _Surface:
    """The front. Its normal points out of the solid; `sides` take values from each phase."""

    region: Region
    measure: ufl.Measure
    normal: Expr
    sides: list[Callable[[Expr], Expr]]

    def side(self, value: Expr) -> Expr:
        """The value in the solid, or in the only phase."""
        return self.sides[0](value)


def _surface(m: Model, material: Material, front: Region, solid: Region, degree: int) -> _Surface:
    two_phases = material.solid is not None and material.liquid is not None
    (measure, side), *others = m.facet_measures(front)
    if others or m.domain.is_interface(front) != two_phases:
        raise InputError(
            f"The front {front!r} must be an interface if the Material has two phases, and an "
            "outer boundary if it has one. Give the Material just the phases that are meshed."
        )
    if two_phases:
        normal, sides = ufl.jump(m.indicator(solid), m.n), [side, lambda value: value("-")]
        return _Surface(front, measure(plus=solid, degree=degree), normal, sides)
    return _Surface(front, measure(degree=degree), m.n if material.solid else -m.n, [side])


def _phases(m: Model, material: Material, solid: Region) -> list[tuple[Phase, Expr]]:
    """Those that are meshed, each with the function that is 1 in it."""
    phases = [phase for phase in (material.solid, material.liquid) if phase is not None]
    in_solid = m.indicator(solid) if len(phases) == 2 else 1
    return list(zip(phases, (in_solid, 1 - in_solid), strict=False))


def _limit_step(
    m: Model, excess: Expr, k: Expr, latent: Expr, surface: _Surface, shares: list[Expr]
) -> None:
    """The front's explicit motion needs dt < ρLd² / (kΔT), for a layer of thickness ΔT / |∇T|."""
    rate, dx = 0, m.dx(degree=2)
    for share, side in zip(shares, surface.sides, strict=True):
        first, second = (m.integral(share * abs(excess) ** n * dx) for n in (1, 2))
        per_drop = first / ufl.max_value(1.5 * second, 1e-300)  # 1 / ΔT, for a linear profile.
        rate += side(k * dot(grad(excess), m.n) ** 2) / latent * per_drop
    m.limit_step(rate, "the explicit motion of the front", on=surface.region)


def _smoothing(m: Model, surface: _Surface, speeds: list[Expr]) -> Expr:
    """ℓ², where the speed is spread over a length ℓ along the front. It is O(h² + dt²).

    The part in the facet's width lumps the mass matrix, and that in the cell's height offsets the
    stiffness of tall cells: without them, ripples of the size of a cell grow or decay several
    times too fast. The part in `speeds`, which each phase alone would give the front, keeps a
    decaying ripple from overshooting in a long step.
    """
    if m.domain.dim == 1:
        return 0
    facet = abs(ufl.classes.FacetJacobianDeterminant(m.mesh))
    width, height = facet ** (1 / (m.domain.dim - 1)), abs(ufl.JacobianDeterminant(m.mesh)) / facet
    travel = len(speeds) * sum((m.dt * speed) ** 2 for speed in speeds)
    return surface.side(width**2 / 6 + height**2 / 4) + travel / 2


def _gibbs_thomson(
    m: Model,
    T: fem.Function,
    V: fem.Function,
    material: Material,
    surface: _Surface,
    sliding: Region | None,
    axisymmetric: bool,
) -> Callable[[], ufl.Form]:
    """A function that emits the stage for the nodal normal ν, and gives T = Tₘ − Γκ in weak form.

    ∫κ s ν·n is the change in area under the displacement s ν. Since ν slides along the walls, the
    front meets them at right angles.
    """
    side, ds, dim = surface.side, surface.measure, m.domain.dim
    nu, z = m.field("front normal", ("Lagrange", m.domain.degree, (dim,)), on=surface.region)
    bcs = [m.slip(nu, sliding)] if m.domain.count(m.domain.facets(sliding)) else []

    s, r = ufl.TestFunction(V.function_space), m.x[0] if axisymmetric else 1
    curvature = inner(tangential(m), grad(s * nu)) * r + (s * nu[0] if axisymmetric else 0)
    # The curvature that a change of speed adds within a step. It is of second order in dt, and
    # lifts the limit dt ~ h³ of an explicit curvature.
    damping = m.dt * dot(tangential(m) * grad(V - m.old(V)), grad(s)) * r
    excess = side(T - material.melting_temperature) * s * dot(nu, surface.normal) * r
    gamma = coefficient(m, material.gibbs_thomson)

    def condition() -> ufl.Form:
        m.solve(dot(nu - surface.normal, z) * ds, nu, bcs)
        return (excess + side(gamma * (curvature + damping))) * ds

    return condition


def _degree_of(T: fem.Function, m: Model) -> int:
    element = T.ufl_element() if isinstance(T, fem.Function) and T.ufl_shape == () else None
    if element is None or element.sobolev_space != ufl.H1 or element.degree < 1:
        raise InputError(
            'The temperature must be a continuous scalar field: T, _ = m.field("T", '
            f'("Lagrange", {m.domain.degree}), initial=...).'
        )
    return element.degree


def _check_walls(m: Model, walls: list[Region]) -> None:
    for first, second in combinations(walls, 2):
        if m.domain.count(np.intersect1d(m.domain.facets(first), m.domain.facets(second))):
            raise InputError(
                f"{first!r} and {second!r} overlap. Give each boundary one thermal condition: "
                "it is the front, or has a temperature, or a flux."
            )


def _check_axis(m: Model) -> None:
    x = m.domain.points[:, 0]
    behind = np.flatnonzero(x < -1e-8 * np.abs(x).max(initial=0))
    if m.domain.dim == 3 or m.domain.count(behind):
        raise InputError("An axisymmetric problem needs a 1D or 2D mesh whose radius x[0] is ≥ 0.")
