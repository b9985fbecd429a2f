"""Target shapes as level sets, and the costs of missing them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from fbcontrol import Expr, InputError, Model, Region, checked_outline
from fbcontrol.physics import mean_value
from fbcontrol.physics.polygons import simplified

_MOST_COMPILED = 48
_FAIR = 0.01


@dataclass(frozen=True)
class Shape:
    """A target.

    Attributes:
        level: Negative inside, positive outside, and about the distance near the boundary.
        least: The integral of `level` over the target itself.
    """

    level: Expr
    least: Expr = 0.0


def ellipsoid(m: Model, semi_axes: Sequence[Expr], centre: Sequence[Expr] | None = None) -> Shape:
    """An interval, ellipse or ellipsoid along the axes. Its numbers may depend on time.

    The level is r (Σ (xᵢ − cᵢ)² / aᵢ² − 1) / 2, where r is the geometric mean of the semi-axes.
    """
    dim = m.domain.dim
    centre = [0.0] * dim if centre is None else centre
    if len(semi_axes) != dim or len(centre) != dim:
        raise InputError(f"An ellipsoid in {dim}D needs {dim} semi-axes, and a centre of as many.")
    if not all(isinstance(a, ufl.classes.Expr) or 0 < a < np.inf for a in semi_axes):
        raise InputError(f"The semi-axes of an ellipsoid must be positive, not {semi_axes}.")
    radius = math.prod(semi_axes) ** (1 / dim)
    squares = sum(((x - c) / a) ** 2 for x, c, a in zip(m.x, centre, semi_axes, strict=True))
    volume = math.pi ** (dim / 2) / math.gamma(dim / 2 + 1) * radius**dim
    return Shape(radius * (squares - 1) / 2, -radius * volume / (dim + 2))


def outline(m: Model, points: ArrayLike, corners: int = 48) -> Shape:
    """A polygon, convex or not, in either direction.

    Args:
        m: A model in 2D.
        points: Its corners, (n, 2).
        corners: A longer outline is reduced to this many of its points. Up to 48, the level is
            compiled into the forms. With more, it is interpolated on the mesh by `m.data`.
    """
    if m.domain.dim != 2:
        raise InputError(f"An outline needs a 2D mesh. In {m.domain.dim}D, give a level set.")
    polygon, miss = simplified(checked_outline(points), corners)
    if miss > _FAIR:
        m.warn(
            f"With {corners} corners, the outline is missed by {miss:.1%} of its extent. "
            "Raise corners= to follow it closely.",
        )
    # Nodes often lie exactly on an outline, where the formula for the level is 0 / 0.
    polygon += 1e-10 * np.ptp(polygon, axis=0) * (np.euler_gamma, 1 / np.pi)
    if len(polygon) <= _MOST_COMPILED:
        level = mean_value.as_expression(fem.Constant(m.mesh, polygon), m.x)
    else:
        level = m.data(partial(mean_value.at_points, polygon))
    return Shape(level, fem.Constant(m.mesh, mean_value.own_integral(polygon)))


def boundary_misfit(
    m: Model, target: Shape | Expr, on: Region | None = None, *, degree: int = 4
) -> ufl.Form:
    """½ ∮ level², over a boundary or an interface: for a front that is near its target.

    Args:
        m: The model.
        target: A shape, or any level set in `m.x`, `m.t` and series.
        on: The front. Default: the whole outer boundary.
        degree: Of the quadrature.
    """
    level = _as_shape(target).level
    parts = [side(level) ** 2 / 2 * ds(degree=degree) for ds, side in m.facet_measures(on)]
    return sum(parts[1:], parts[0])


def region_misfit(
    m: Model, target: Shape | Expr, inside: Region | None = None, *, degree: int = 4
) -> Expr:
    """∫ |level| over all that lies in just one of a region and its target.

    Near the target it is ½ ∮ distance². It also steers from afar, and shrinking does not lower it.

    Args:
        m: The model.
        target: A shape, or any level set, which leaves out the constant `Shape.least`.
        inside: The subdomain that is to fill the target. Default: the whole mesh.
        degree: Of the quadrature.
    """
    shape = _as_shape(target)
    return m.integral(shape.level * m.dx(inside, degree=degree)) - shape.least


def _as_shape(target: Shape | Expr) -> Shape:
    if isinstance(target, Shape):
        return target
    if getattr(target, "ufl_shape", None) != ():
        raise InputError(
            "A target is a scalar level set in m.x, or a shape. "
            "Make one from points with physics.outline."
        )
    return Shape(target)
