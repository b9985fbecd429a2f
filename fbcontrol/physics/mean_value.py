"""A polygon's level set: −2 / ∮ dθ / r, as seen from a point.

This is the weight of mean value interpolation. It vanishes just on the polygon, with slope 1.
Unlike the distance, it has no ridges: it is smooth everywhere but at the corners.

A side from the corner a to b, which spans the angle α, adds tan(α / 2) (1 / |a − x| + 1 / |b − x|)
to the integral.
"""

from functools import lru_cache

import basix
import numpy as np
import ufl

from fbcontrol import Expr

_PAIRS = 30_000
"""Of points and corners, at a time. That many fit in the processor's cache."""


def as_expression(corners: Expr, x: Expr) -> Expr:
    """The level in UFL, for an array of corners. Its code grows with their number."""
    offsets = [(corners[i, 0] - x[0], corners[i, 1] - x[1]) for i in range(corners.ufl_shape[0])]
    ends = [(a, b, 1 / ufl.sqrt(a * a + b * b)) for a, b in offsets]
    total = 0
    for (x0, y0, near0), (x1, y1, near1) in zip(ends, ends[1:] + ends[:1], strict=True):
        half = ufl.atan2(x0 * y1 - y0 * x1, x0 * x1 + y0 * y1) / 2
        # UFL's derivative of tan cancels to 1 / 0 beside the polygon.
        total += ufl.sin(half) / ufl.cos(half) * (near0 + near1)
    return -2 / total


def at_points(polygon: np.ndarray, points: np.ndarray, order: int) -> np.ndarray:
    """The level, its gradient or its Hessian at some points, as `Model.data` takes them."""
    closed = np.vstack([polygon, polygon[:1]]) @ (1, 1j)
    batches = np.array_split(points @ (1, 1j), len(points) * len(closed) // _PAIRS + 1)
    parts = [_integral(closed - x[:, None], order) for x in batches]
    S, *derivatives = (np.concatenate(column) for column in zip(*parts, strict=True))
    if order == 0:
        return -2 / S
    gradient = np.column_stack([derivatives[0].real, derivatives[0].imag]) / S[:, None]
    if order == 1:
        return 2 * gradient / S[:, None]
    mean, (a, b) = derivatives[1], (derivatives[2].real, derivatives[2].imag)
    hessian = np.array([[mean + a, b], [b, mean - a]]).T / S[:, None, None]
    return (2 * hessian - 4 * gradient[:, :, None] * gradient[:, None]) / S[:, None, None]


def _integral(z: np.ndarray, order: int) -> list[np.ndarray]:
    """S = ∮ dθ / r and its derivatives, from the offsets z of the corners, (points, corners + 1).

    A gradient is the complex number Sₓ + i Sᵧ. A Hessian is two numbers: half its trace, and
    (Sₓₓ − Sᵧᵧ) / 2 + i Sₓᵧ.
    """
    near = 1 / np.abs(z)
    unit = z * near
    turn = unit[:, 1:] * unit[:, :-1].conj()
    is_acute = turn.real > 0  # Each form of tan(α / 2) cancels where the other does not.
    t = np.where(is_acute, turn.imag, 1 - turn.real) / np.where(is_acute, 1 + turn.real, turn.imag)
    w = _both_ends(near)
    sums = [np.vecdot(t, w)]
    if order > 0:
        pull = unit * near
        d_alpha, slope = -1j * np.diff(pull), (1 + t * t) / 2
        d_t, d_w = slope * d_alpha, _both_ends(pull * near)
        sums.append((d_t * w + t * d_w).sum(axis=1))
    if order > 1:
        trace = t * slope * np.abs(d_alpha) ** 2 * w + 2 * (d_t * d_w.conj()).real
        rest = (t * d_t * d_alpha - 2j * slope * np.diff(pull**2)) * w + 2 * d_t * d_w
        sums.append((trace + t * _both_ends(near**3)).sum(axis=1) / 2)
        sums.append((rest + 3 * t * _both_ends(pull**2 * near)).sum(axis=1) / 2)
    return sums


def _both_ends(values: np.ndarray) -> np.ndarray:
    return values[:, :-1] + values[:, 1:]


def own_integral(polygon: np.ndarray) -> float:
    """The integral of a polygon's level over it, by a fan of triangles with signed areas."""
    return _own_integral(polygon.tobytes())


@lru_cache(maxsize=64)  # Each new mesh asks again.
def _own_integral(corners: bytes) -> float:
    polygon = np.frombuffer(corners).reshape(-1, 2)
    spokes = polygon - polygon.mean(axis=0)
    edges = np.stack([spokes, np.roll(spokes, -1, axis=0)], axis=1)
    nodes, weights = basix.make_quadrature(basix.CellType.triangle, 20)
    if len(polygon) > len(nodes):  # The triangles are thin, and need few points across.
        (r, along), (s, across) = (
            basix.make_quadrature(basix.CellType.interval, degree)
            for degree in (19, 1 + 1000 // len(polygon))
        )
        nodes = (r[:, None] * np.hstack([s, 1 - s])).reshape(-1, 2)
        weights = np.outer(along * r[:, 0], across).ravel()
    points = np.einsum("qe,tea->tqa", nodes, edges)
    with np.errstate(divide="ignore"):  # On a side, the integral is infinite and the level 0.
        level = at_points(spokes, points.reshape(-1, 2), 0).reshape(len(polygon), -1)
    return float(np.linalg.det(edges) @ level @ weights)
