"""Plane and axisymmetric coordinates. About an axis, x[0] is the radius."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
import ufl

from fbcontrol import Expr, InputError, Model, Region
from fbcontrol.physics.terms import tangential, vector


@dataclass(frozen=True)
class Coordinates:
    """What the equations have to know of them."""

    m: Model
    is_round: bool

    def __post_init__(self) -> None:
        domain = self.m.domain
        x = domain.points[:, 0]
        behind = np.flatnonzero(x < -1e-8 * np.abs(x).max(initial=0))
        if self.is_round and (domain.dim == 3 or domain.count(behind)):
            raise InputError(
                "An axisymmetric problem needs a 1D or 2D mesh whose radius x[0] is ≥ 0."
            )

    @property
    def weight(self) -> Expr:
        """That of every integral."""
        return self.m.radius() if self.is_round else 1

    @property
    def volume(self) -> Expr:
        """The weight that gives a true volume."""
        return 2 * np.pi * self.weight if self.is_round else 1

    def hoop(self, v: Expr) -> Expr:
        """The rate at which a velocity stretches a ring."""
        return v[0] / self.m.x[0] if self.is_round else 0

    def div(self, v: Expr) -> Expr:
        """The divergence, times the weight."""
        return ufl.div(v) * self.weight + (v[0] if self.is_round else 0)

    def surface_div(self, v: Expr) -> Expr:
        """The same within a facet."""
        within = ufl.inner(tangential(self.m), ufl.grad(v))
        return within * self.weight + (v[0] if self.is_round else 0)

    def uniform(self, value: Expr | None, name: str) -> Expr:
        """A vector such as gravity, which about an axis must point along it."""
        is_listed = isinstance(value, list | tuple | np.ndarray)
        if self.is_round and is_listed and isinstance(value[0], Real) and value[0]:  # type: ignore[index]
            raise InputError(f"About an axis, {name} must point along it: x[0] is the radius.")
        return vector(self.m, value, name)

    def is_axis(self, boundary: Region) -> bool:
        """Whether a boundary lies on the axis."""
        if not self.is_round:
            return False
        radii, every = (self.m.domain.boundary_points(on)[:, 0] for on in (boundary, None))
        return bool(radii.size and np.abs(radii).max() <= 1e-8 * every.max())
