"""The parts of a flow: its fluids, and what happens on each boundary."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real

from fbcontrol import Expr, InputError, Region
from fbcontrol.physics.terms import joined


@dataclass(frozen=True)
class Fluid:
    """An incompressible fluid. Here and below, a value is a number or a UFL expression.

    Attributes:
        density: ρ.
        viscosity: The dynamic viscosity μ.
        on: Its subdomain. Default: the whole mesh, or the whole melt.
        expansion: β, by which a melt that is 1 K over its melting point is lighter.
    """

    density: Expr
    viscosity: Expr
    on: Region | None = None
    expansion: Expr = 0

    def __post_init__(self) -> None:
        _require(self.density, 0, math.inf, "A fluid's density must be finite and not negative")
        _require(self.viscosity, math.ulp(0), math.inf, "A fluid's viscosity must be positive")


@dataclass(frozen=True)
class Surface:
    """A boundary that moves with the flow: a free surface, or the interface between two fluids.

    Attributes:
        on: Where.
        tension: σ. If it varies along the surface, the Marangoni stress comes with it.
        pressure: That of the gas outside a free surface.
    """

    on: Region
    tension: Expr = 0
    pressure: Expr = 0

    def __post_init__(self) -> None:
        _require(self.tension, 0, math.inf, "The surface tension must be finite and not negative")


@dataclass(frozen=True)
class Wall:
    """A wall that no fluid crosses.

    Attributes:
        on: Where.
        slip: Navier's slip length, a number: 0 for no slip, which pins a contact line, and
            `math.inf` for no friction.
        contact_angle: In radians, measured through the first fluid. Default: a right angle.
        velocity: A vector. The mesh follows its normal part. Default: at rest.
    """

    on: Region
    slip: float = 0.0
    contact_angle: Expr | None = None
    velocity: Expr | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.slip, Real) or not self.slip >= 0:
            raise InputError(f"A slip length is a number from 0 to math.inf, not {self.slip}.")
        _require(self.contact_angle, 0, math.pi, "A contact angle is in radians, from 0 to π")
        if self.contact_angle is not None and not self.slip:
            raise InputError(
                "A wall without slip pins the contact line, whatever its contact angle. "
                "Give it a slip length too, or slip=math.inf."
            )


@dataclass(frozen=True)
class Inflow:
    """A boundary with a given velocity: an inlet, a pump's outlet, or a belt.

    Attributes:
        on: Where.
        velocity: A vector, which may depend on position, normal, time and controls.
    """

    on: Region
    velocity: Expr


@dataclass(frozen=True)
class Opening:
    """A boundary that fluid crosses freely, against a given normal stress.

    Attributes:
        on: Where.
        pressure: The pressure outside, with its hydrostatic part.
    """

    on: Region
    pressure: Expr = 0


@dataclass(frozen=True)
class TakeUp:
    """A boundary through which fluid is drawn, as by a roll. A surface ends on it where it will.

    Attributes:
        on: Where.
        speed: The normal speed, outwards. There is no shear stress.
    """

    on: Region
    speed: Expr


type Boundary = Surface | Wall | Inflow | Opening | TakeUp


def of_kind[B](boundaries: Iterable[Boundary], kind: type[B]) -> list[B]:
    """Those boundaries that are of one kind."""
    return [boundary for boundary in boundaries if isinstance(boundary, kind)]


def region_of(boundaries: Iterable[Boundary]) -> list[str | int]:
    """One region for all of them."""
    return joined(boundary.on for boundary in boundaries)


def _require(value: Expr, lower: float, upper: float, rule: str) -> None:
    if isinstance(value, Real) and not (lower <= float(value) <= upper and math.isfinite(value)):
        raise InputError(f"{rule}, not {value}.")
