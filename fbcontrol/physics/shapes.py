"""Target shapes as level sets, and the costs of missing them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType

import basix
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from fbcontrol import Expr, InputError, Model, Region, checked_outline
from fbcontrol.physics.polygons import simplified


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
        corners: A longer outline is reduced to this many of its points. The time to compile
            grows in proportion.
    """
    if m.domain.dim != 2:
        raise InputError(f"An outline needs a 2D mesh. In {m.domain.dim}D, give a level set.")
    polygon = simplified(checked_outline(points), corners)
    # Nodes often lie exactly on an outline, where the formula for the level is 0 / 0.
    polygon += 1e-10 * np.ptp(polygon, axis=0) * (np.euler_gamma, 1 / np.pi)
    data = fem.Constant(m.mesh, polygon)
    offsets = [(data[i, 0] - m.x[0], data[i, 1] - m.x[1]) for i in range(len(polygon))]
    return Shape(_mean_value_level(offsets, ufl), fem.Constant(m.mesh, _own_integral(polygon)))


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


def _mean_value_level(offsets: list[tuple[Expr, Expr]], library: ModuleType) -> Expr:
    """−2 / ∮ dθ / r, as seen from a point, given the offsets of the corners from it.

    This is the weight of mean value interpolation. It vanishes just on the polygon, with slope 1.
    Unlike the distance, it has no ridges: it is smooth everywhere but at the corners.
    """
    corners = [(x, y, 1 / library.sqrt(x * x + y * y)) for x, y in offsets]
    total = 0
    for (x0, y0, near0), (x1, y1, near1) in zip(corners, corners[1:] + corners[:1], strict=True):
        half = library.atan2(x0 * y1 - y0 * x1, x0 * x1 + y0 * y1) / 2
        # UFL's derivative of tan cancels to 1 / 0 beside the polygon.
        total += library.sin(half) / library.cos(half) * (near0 + near1)
    return -2 / total


def _own_integral(polygon: np.ndarray) -> float:
    """The integral of a polygon's level over it, by a fan of triangles with signed areas."""
    spokes = polygon - polygon.mean(axis=0)
    edges = np.stack([spokes, np.roll(spokes, -1, axis=0)], axis=1)
    nodes, weights = basix.make_quadrature(basix.CellType.triangle, 20)
    x, y = np.einsum("qe,tea->atq", nodes, edges)
    level = _mean_value_level([(a - x, b - y) for a, b in spokes], np)
    return float(np.linalg.det(edges) @ level @ weights)
