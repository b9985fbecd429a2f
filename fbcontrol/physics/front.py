"""A melt front: its sides, its curvature, and the limit that it sets on the step."""

from collections.abc import Callable
from dataclasses import dataclass

import ufl
from dolfinx import fem
from ufl import dot, grad

from fbcontrol import Expr, InputError, Model, Region
from fbcontrol.physics.coordinates import Coordinates
from fbcontrol.physics.material import Material
from fbcontrol.physics.terms import coefficient, tangential


@dataclass(frozen=True)
class Front:
    """The front. Its normal points out of the solid; `sides` take values from each phase."""

    region: Region
    measure: ufl.Measure
    normal: Expr
    sides: list[Callable[[Expr], Expr]]

    def side(self, value: Expr) -> Expr:
        """The value in the solid, or in the only phase."""
        return self.sides[0](value)


def front_of(m: Model, material: Material, front: Region, solid: Region, degree: int) -> Front:
    """The front of a material, with a measure of this degree."""
    two_phases = material.solid is not None and material.liquid is not None
    (measure, side), *others = m.facet_measures(front)
    if others or m.domain.is_interface(front) != two_phases:
        raise InputError(
            f"The front {front!r} must be an interface if the Material has two phases, and an "
            "outer boundary if it has one. Give the Material just the phases that are meshed."
        )
    if two_phases:
        normal, sides = ufl.jump(m.indicator(solid), m.n), [side, lambda value: value("-")]
        return Front(front, measure(plus=solid, degree=degree), normal, sides)
    return Front(front, measure(degree=degree), m.n if material.solid else -m.n, [side])


def limit_by_front(
    m: Model, excess: Expr, k: Expr, latent: Expr, surface: Front, shares: list[Expr]
) -> None:
    """The front's explicit motion needs dt < ρLd² / (kΔT), for a layer of thickness ΔT / |∇T|."""
    rate, dx = 0, m.dx(degree=2)
    for share, side in zip(shares, surface.sides, strict=True):
        first, second = (m.integral(share * abs(excess) ** n * dx) for n in (1, 2))
        per_drop = first / ufl.max_value(1.5 * second, 1e-300)  # 1 / ΔT, for a linear profile.
        rate += side(k * dot(grad(excess), m.n) ** 2) / latent * per_drop
    m.limit_step(rate, "the explicit motion of the front", on=surface.region)


def gibbs_thomson(
    m: Model,
    T: fem.Function,
    V: fem.Function,
    material: Material,
    surface: Front,
    sliding: Region | None,
    space: Coordinates,
) -> Callable[[], ufl.Form]:
    """A function that emits the stage for the nodal normal ν, and gives T = Tₘ − Γκ in weak form.

    ∫κ s ν·n is the change in area under the displacement s ν. Since ν slides along the walls, the
    front meets them at right angles.
    """
    side, ds, dim = surface.side, surface.measure, m.domain.dim
    nu, z = m.field("front normal", ("Lagrange", m.domain.degree, (dim,)), on=surface.region)
    bcs = [m.slip(nu, sliding)] if m.domain.is_boundary(sliding) else []

    s, r = ufl.TestFunction(V.function_space), space.weight
    curvature = space.surface_div(s * nu)
    # The curvature that a change of speed adds within a step. It is of second order in dt, and
    # lifts the limit dt ~ h³ of an explicit curvature.
    damping = m.dt * dot(tangential(m) * grad(V - m.old(V)), grad(s)) * r
    excess = side(T - material.melting_temperature) * s * dot(nu, surface.normal) * r
    gamma = coefficient(m, material.gibbs_thomson)

    def condition() -> ufl.Form:
        m.solve(dot(nu - surface.normal, z) * ds, nu, bcs)
        return (excess + side(gamma * (curvature + damping))) * ds

    return condition
