"""A melt that flows, in the Boussinesq approximation."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real

import numpy as np
import ufl
from dolfinx import fem
from ufl import dot, grad

from fbcontrol import Condition, Domain, Expr, InputError, Region
from fbcontrol.physics.coordinates import Coordinates
from fbcontrol.physics.fluids import Boundary, Fluid, Inflow, Surface, of_kind, region_of
from fbcontrol.physics.front import Front
from fbcontrol.physics.material import Material
from fbcontrol.physics.momentum import Momentum, with_axis
from fbcontrol.physics.terms import coefficient, joined, vector
from fbcontrol.physics.transport import Carried, upwinding


@dataclass(frozen=True)
class Melt:
    """A liquid phase that flows, with all that acts on it but heat and gravity.

    Attributes:
        fluid: Its density is that at the melting point.
        boundaries: Where it meets anything but the front, the axis or a wall at rest without slip.
            A pressure is that beyond the hydrostatic one.
        force: Any further force per volume, such as stirring.
        initial: The velocity at the start. Default: rest.
        carried: Solutes and the like. The force and the properties may depend on them.
    """

    fluid: Fluid
    boundaries: Sequence[Boundary] = ()
    _: KW_ONLY
    force: Expr | None = None
    initial: Expr | None = None
    carried: Sequence[Carried] = ()

    def __post_init__(self) -> None:
        if not isinstance(self.fluid, Fluid):
            raise InputError(f"A melt is a Fluid, or a Melt with one, not {self.fluid!r}.")
        if not isinstance(self.boundaries, Sequence):
            raise InputError("Give a Melt's boundaries as a list, even if there is only one.")
        if any(isinstance(boundary, Surface) for boundary in self.boundaries):
            raise InputError("A melt has no free surface. Take a Wall with slip=math.inf for it.")


class Convection:
    """The equations of a melt, which are solved together with that of the heat.

    Attributes:
        u: Its velocity.
        unknowns: The fields to solve for.
    """

    def __init__(
        self,
        space: Coordinates,
        melt: Melt,
        material: Material,
        front: Front,
        solid: Region,
        speed: fem.Function,
        pull: Expr,
    ) -> None:
        m, fluid = space.m, melt.fluid
        if material.liquid is None:
            raise InputError("A melt that flows must be meshed. Give the Material a liquid phase.")
        on = _liquid(m.domain, fluid, solid) if material.solid else None
        self._space, self._melt, self._front, self._on = space, melt, front, on
        ratio = coefficient(m, material.density) / coefficient(m, fluid.density)
        self._freezing = ratio * m.extrapolated(speed)  # At which the liquid crosses the front.
        shrinks = not (isinstance(fluid.density, Real) and fluid.density == material.density)
        feed = (m.extrapolated(speed) - self._freezing) * front.normal if shrinks else 0 * pull
        self._may_leak = shrinks or not isinstance(pull, ufl.classes.Zero) or bool(melt.boundaries)
        self._at_front = Inflow(front.region, pull + feed)
        boundaries = with_axis(space, melt.boundaries)
        self._walls = _other_walls(m.domain, [front.region, region_of(boundaries)])
        self._flow = Momentum(
            space,
            [replace(fluid, on=on)],
            [self._at_front, *boundaries],
            gravity=ufl.zero(m.domain.dim),
            initial=melt.initial,
        )
        self.u = self._flow.u
        self.unknowns = [*self._flow.unknowns, *(own.field for own in melt.carried)]

    def residual(self, excess: Expr, gravity: Expr) -> ufl.Form:
        """With `excess` for the temperature over the melting point."""
        space, melt, flow, u = self._space, self._melt, self._flow, self.u
        m, rho = space.m, coefficient(space.m, melt.fluid.density)
        lift = -coefficient(m, melt.fluid.expansion) * excess * gravity
        load = rho * (lift - m.ddt(u) - grad(u) * u) + vector(m, melt.force, "force")
        ahead = upwinding(m, flow.v, m.old(u), coefficient(m, melt.fluid.viscosity) / rho, 2)
        stabilising = dot(grad(flow.pressures[0]) - load, ahead) * space.weight
        terms = flow.residual([load]) + stabilising * m.dx(self._on, degree=flow.degree)
        for own in melt.carried:
            rejected = (1 - coefficient(m, own.partition)) * self._freezing * own.field
            test = ufl.TestFunction(own.field.function_space)
            terms += own.residual(space, u, self._on)
            terms -= self._front.side(rejected * test) * space.weight * self._front.measure
        return terms

    def conditions(self) -> list[Condition]:
        """Those of the flow and of what it carries."""
        carried = (own.conditions(self._space.m) for own in self._melt.carried)
        return [*self._on_flow(), *(condition for own in carried for condition in own)]

    def _on_flow(self) -> list[Condition]:
        walls = [self._space.m.dirichlet(self.u, 0, self._walls)] if self._walls != [] else []
        return [*walls, *self._flow.conditions(self._at_front)]

    def start(self) -> None:
        """The stage that makes the first velocity fit the front and the boundaries."""
        if self._may_leak:
            self._space.m.solve(self._flow.impulse(), self._flow.unknowns, self._on_flow())

    def watch(self, heated: Region) -> None:
        """Warn of flows that do not add up, and of melt that enters where it is not `heated`."""
        m, u = self._space.m, self.u
        for inflow in of_kind(self._melt.boundaries, Inflow):
            self._flow.watch_inflow(inflow)
            if m.domain.count(np.setdiff1d(m.domain.facets(inflow.on), m.domain.facets(heated))):
                ds = m.ds(inflow.on, degree=4)
                entering = m.integral(ufl.max_value(-dot(u, m.n), 0) * ds)
                m.warn_if(
                    entering / m.integral((ufl.sqrt(dot(u, u)) + 1e-100) * ds),
                    0.01,
                    f"melt enters through {inflow.on!r} at no given temperature, so its heat is "
                    "arbitrary. Add that boundary to temperatures=.",
                )
        if self._may_leak:
            self._flow.watch_balance(
                "Give the Melt an Opening, or the melt and the Material the same density."
            )


def _liquid(domain: Domain, fluid: Fluid, solid: Region) -> Region:
    """The name of all cells that are not solid."""
    owned = np.arange(len(domain.owned_cells))
    cells = np.setdiff1d(owned, domain.cells(solid))
    apart = [
        name
        for name in domain.subdomains
        if name not in joined([solid])  # Which may have vanished.
        and not domain.count(np.intersect1d(domain.cells(name), domain.cells(solid)))
    ]
    on = (apart[0] if len(apart) == 1 else apart) if fluid.on is None else fluid.on
    if domain.count(np.setxor1d(cells, np.intersect1d(owned, domain.cells(on)))):
        raise InputError("The melt needs a subdomain of all cells that are not solid. Name one.")
    return on


def _other_walls(domain: Domain, taken: list[Region]) -> Region | None:
    """The outer boundary but for the front, which comes first in `taken`, and the others there."""
    rest = np.setdiff1d(domain.exterior, domain.facets(joined(taken)))
    if not taken[1]:
        return None if domain.count(rest) else []
    own = {name: np.intersect1d(domain.facets(name), domain.exterior) for name in domain.boundaries}
    names = [
        n for n, f in own.items() if domain.count(f) and not domain.count(np.setdiff1d(f, rest))
    ]
    if domain.count(np.setdiff1d(rest, domain.facets(names))):
        raise InputError(
            "Beside an axis or the boundaries of a Melt, all other walls need names of their own."
        )
    return names
