"""The balance of mass and momentum of incompressible fluids, for a flow or for a melt."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import ufl
from ufl import dot, grad, inner, sym

from fbcontrol import Condition, Expr, InputError
from fbcontrol.physics.capillarity import surface_tension, wetting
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
from fbcontrol.physics.pieces import Piece, pieces_of
from fbcontrol.physics.rigid import free_motions
from fbcontrol.physics.terms import coefficient, is_zero, joined, vector

_IMBALANCE = 0.01  # The part of all that crosses a closed vessel's boundary that may go missing.


class Momentum:
    """Taylor–Hood elements, with a pressure of its own for each fluid.

    Attributes:
        u: The velocity, with its test function `v`.
        pressures: For each fluid, the whole pressure.
        unknowns: The fields to solve for.
        degree: Of quadrature. It integrates convection exactly on straight simplices, and
            hydrostatic pressure on curved ones.
    """

    def __init__(
        self,
        space: Coordinates,
        fluids: Sequence[Fluid],
        boundaries: Sequence[Boundary],
        *,
        gravity: Expr,
        initial: Expr | None,
        inertia: bool = True,
    ) -> None:
        self._space, self._m, self._fluids, self._boundaries = space, space.m, fluids, boundaries
        m, self.degree = space.m, 5 + space.is_round
        regions = [fluid.on for fluid in fluids if fluid.on is not None]
        self._on = joined(regions) if len(regions) == len(fluids) == 1 else None
        self.u, self.v = m.field(
            "u", ("Lagrange", 2, (m.domain.dim,)), initial=initial, on=self._on
        )
        self.unknowns, self.pressures, self._tests = [self.u], [], []
        for fluid in fluids:
            name = "reduced pressure" if fluid.on is None else f"reduced pressure in {fluid.on}"
            reduced, q = m.field(name, ("Lagrange", 1), on=fluid.on)
            # With the hydrostatic part in the ansatz, rest is exact on curved cells too.
            self.pressures.append(reduced + coefficient(m, fluid.density) * dot(gravity, m.x))
            self.unknowns.append(reduced)
            self._tests.append(q)
        self._pieces = pieces_of(m, self._on)
        self._means = self._open_means(inertia)

    def blend(self, values: Sequence[Expr]) -> Expr:
        """The expression that has one value in each fluid."""
        shares = (1 if f.on is None else self._m.indicator(f.on) for f in self._fluids)
        return sum(share * value for share, value in zip(shares, values, strict=True))

    def residual(self, loads: Sequence[Expr]) -> ufl.Form:
        """The whole, given the force per volume on each fluid. That includes its inertia."""
        m, u, v, space = self._m, self.u, self.v, self._space
        terms = self._incompressibility()
        for fluid, load in zip(self._fluids, loads, strict=True):
            strain = inner(sym(grad(u)), grad(v)) + space.hoop(u) * space.hoop(v)
            work = 2 * coefficient(m, fluid.viscosity) * strain - dot(load, v)
            terms += work * space.weight * m.dx(fluid.on, degree=self.degree)
        return sum(map(self._traction, self._boundaries), terms)

    def impulse(self) -> ufl.Form:
        """The residual for the nearest velocity that fits the boundaries, as after a jolt."""
        m, density = self._m, self.blend([coefficient(self._m, f.density) for f in self._fluids])
        change = density * dot(self.u - m.old(self.u), self.v) / (1e-6 * m.dt)
        return (
            change * self._space.weight * m.dx(self._on, degree=self.degree)
            + self._incompressibility()
        )

    def conditions(self, front: Inflow | None = None) -> list[Condition]:
        """Where they meet, a wall wins over an inflow. A `front` keeps its whole flux."""
        m, u, boundaries = self._m, self.u, self._boundaries
        walls, inflows = of_kind(boundaries, Wall), of_kind(boundaries, Inflow)
        bcs = [m.dirichlet(u, self._velocity(b), b.on) for b in inflows if b is not front]
        bcs += [m.slip(u, b.on, velocity=self._velocity(b)) for b in of_kind(boundaries, TakeUp)]
        bcs += [m.dirichlet(u, self._velocity(wall), wall.on) for wall in walls if not wall.slip]
        bcs += [m.dirichlet(u, front.velocity, front.on)] if front else []
        for wall in (wall for wall in walls if wall.slip):
            velocity = None if wall.velocity is None else self._velocity(wall)
            bcs.append(m.slip(u, wall.on, velocity=velocity))
        return bcs

    def watch_inflow(self, inflow: Inflow) -> None:
        """Warn if the walls that it meets take much of its flow away."""
        m, given = self._m, self._velocity(inflow)
        if getattr(given, "ufl_shape", ()):
            weight, ds = self._space.weight, m.ds(inflow.on, degree=4)
            whole = m.integral((ufl.sqrt(dot(given, given)) + 1e-100) * weight * ds)
            m.warn_if(
                abs(m.integral(dot(self.u - given, m.n) * weight * ds)) / whole,
                _IMBALANCE,
                f"the flow through {inflow.on!r} is over 1% off what is given, since a wall wins "
                "where they meet. Give it a profile that vanishes at the wall, or the wall a slip.",
            )

    def watch_balance(self, remedy: str) -> None:
        """In a closed vessel, a uniform source takes up what the boundaries leave over. Say so."""
        for piece in filter(self._is_closed, self._pieces):
            self._watch_balance(piece, remedy)

    def _watch_balance(self, piece: Piece, remedy: str) -> None:
        m, u, dx = self._m, piece.share * self.u, self._m.dx(self._on, degree=self.degree)
        crossing = [
            side(abs(dot(u, m.n))) * self._space.weight * ds(degree=4)
            for boundary in self._boundaries
            if not isinstance(boundary, Surface)
            for ds, side in m.facet_measures(boundary.on)
        ]
        churning = ufl.sqrt(inner(grad(u), grad(u))) * self._space.weight * dx
        # If nothing crosses, round-off is no news.
        whole = m.integral(sum(crossing, 1e-4 * churning))
        m.warn_if(
            abs(m.integral(self._space.div(u) * dx)) / ufl.max_value(whole, 1e-300),
            _IMBALANCE,
            "what enters the closed vessel does not balance what leaves it, so fluid is made or "
            f"lost all over it. {remedy}",
        )

    def _velocity(self, boundary: Wall | Inflow | TakeUp) -> Expr:
        if isinstance(boundary, TakeUp):
            return coefficient(self._m, boundary.speed) * self._m.n
        if isinstance(boundary, Inflow) and not isinstance(boundary.velocity, list | tuple):
            return boundary.velocity
        return vector(self._m, boundary.velocity, f"The velocity on {boundary.on!r}")

    def _incompressibility(self) -> ufl.Form:
        m, u, v, space, terms = self._m, self.u, self.v, self._space, self._means
        for fluid, p, q in zip(self._fluids, self.pressures, self._tests, strict=True):
            terms -= (p * space.div(v) + q * space.div(u)) * m.dx(fluid.on, degree=self.degree)
        # On a curved wall, u·n is right only at the nodes. No pressure may push on the remainder.
        p, q = self.blend(self.pressures), self.blend(self._tests)
        slippery = [wall for wall in of_kind(self._boundaries, Wall) if wall.slip]
        resting = region_of(wall for wall in slippery if wall.velocity is None)
        parts = [(w.on, u - self._velocity(w)) for w in slippery if w.velocity is not None]
        for on, relative in [*parts, (resting, u)] if resting else parts:
            terms += (
                dot(p * v + q * relative, m.n) * space.weight * m.ds(on, degree=self.degree + 1)
            )
        return terms

    def _open_means(self, inertia: bool) -> ufl.Form:
        """What the equations leave open in each piece of the fluid is given a mean of zero."""
        m = self._m
        means = [
            (piece.share * value, piece.share * variation)
            for piece in self._pieces
            for value, variation in self._left_open(piece, inertia)
        ]
        if not means:
            if m.changes_topology:  # A later mesh may need it, and all have the same fields.
                m.field("flow multiplier", ("Real", 0, (1,)), initial=0)
            return ufl.Form([])
        multiplier, test = m.field("flow multiplier", ("Real", 0, (len(means),)))
        self.unknowns.append(multiplier)
        values, variations = map(ufl.as_vector, zip(*means, strict=True))
        work = dot(values, test) + dot(multiplier, variations)
        return work * self._space.weight * m.dx(self._on, degree=self.degree)

    def _left_open(self, piece: Piece, inertia: bool) -> Iterator[tuple[Expr, Expr]]:
        if self._is_closed(piece):
            yield self.blend(self.pressures), self.blend(self._tests)
        if not inertia and not piece.touches(region_of(filter(_holds, self._boundaries))):
            walls = region_of(b for b in self._boundaries if isinstance(b, Wall | TakeUp))
            for motion in free_motions(piece, walls, self._space.is_round):
                yield dot(self.u, motion), dot(self.v, motion)

    def _is_closed(self, piece: Piece) -> bool:
        """Whether no outer boundary sets the level of the pressure."""
        loaded = (b for b in self._boundaries if isinstance(b, Surface | Opening))
        return not piece.touches(region_of(loaded))

    def _traction(self, on: Boundary) -> ufl.Form:
        """What the stress on one boundary adds to the residual."""
        m, u, v, space, terms = self._m, self.u, self.v, self._space, ufl.Form([])
        if isinstance(on, Surface | Opening) and not is_zero(on.pressure):
            push = coefficient(m, on.pressure) * dot(v, m.n)
            terms += push * space.weight * m.ds(on.on, degree=self.degree)
        if isinstance(on, Surface) and not is_zero(on.tension):
            terms += surface_tension(space, u, v, coefficient(m, on.tension), on.on)
        if isinstance(on, Wall) and 0 < on.slip < math.inf:
            mu = self.blend([coefficient(m, fluid.viscosity) for fluid in self._fluids])
            friction = mu / coefficient(m, on.slip) * dot(u - self._velocity(on), v)
            terms += friction * space.weight * m.ds(on.on, degree=self.degree)
        if isinstance(on, Wall) and on.contact_angle is not None:
            surfaces = of_kind(self._boundaries, Surface)
            if len(surfaces) != 1 or is_zero(surfaces[0].tension):
                raise InputError("A contact angle needs exactly one Surface, which has a tension.")
            first = [coefficient(m, surfaces[0].tension), *[0] * (len(self._fluids) - 1)]
            angle = coefficient(m, on.contact_angle)
            terms += wetting(space, v, self.blend(first), angle, on.on, surfaces[0].on)
        return terms


def with_axis(space: Coordinates, boundaries: Sequence[Boundary]) -> list[Boundary]:
    """The boundaries, and a mirror on any named part of the axis that they leave out."""
    if not all(isinstance(b, Surface | Wall | Inflow | Opening | TakeUp) for b in boundaries):
        raise InputError(
            "Give a flow's boundaries as a list of Surface, Wall, Inflow, Opening and TakeUp."
        )
    domain, listed = space.m.domain, [*boundaries]
    for boundary in (b for b in boundaries if space.is_axis(b.on)):
        if not isinstance(boundary, Wall) or not boundary.slip:
            raise InputError(f"{boundary.on!r} is the axis. Leave it out of the boundaries.")
    for name in filter(space.is_axis, domain.boundaries):
        taken = domain.facets(region_of(listed))
        if not domain.count(np.intersect1d(domain.facets(name), taken)):
            listed.append(Wall(name, slip=math.inf))
    return listed


def _holds(boundary: Boundary) -> bool:
    """Whether a boundary resists every rigid motion."""
    return isinstance(boundary, Inflow) or (isinstance(boundary, Wall) and boundary.slip < math.inf)
