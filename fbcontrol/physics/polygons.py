"""Outlines as plain arrays: reducing one, and measuring how far a boundary is from one."""

from bisect import bisect
from itertools import pairwise
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from fbcontrol import Domain, InputError, Region, checked_outline

_RESOLUTION = 1e-4
"""The spacing of the points between which distances are taken, relative to a curve's extent."""


def outline_error(domain: Domain, points: ArrayLike, on: Region | None = None) -> float:
    """The largest distance between a boundary and an outline, over the outline's diameter.

    It is measured in both directions, so that a part of the outline that is missed counts too.
    """
    from scipy.spatial import KDTree

    if domain.dim != 2:
        raise InputError(f"An outline needs a 2D mesh, not one in {domain.dim}D.")
    polygon = checked_outline(points)
    nodes = domain.points[domain.facet_nodes(domain.facets(on))]
    sides = nodes if domain.degree == 1 else np.vstack([nodes[:, [0, 2]], nodes[:, [2, 1]]])
    boundary = _sampled(np.vstack(domain.comm.allgather(sides)))
    target = _sampled(np.stack([polygon, np.roll(polygon, -1, axis=0)], axis=1))
    there, back = KDTree(target).query(boundary)[0], KDTree(boundary).query(target)[0]
    angles = np.linspace(0, np.pi, 360, endpoint=False)
    diameter = max(np.ptp(polygon @ (np.cos(angle), np.sin(angle))) for angle in angles)
    return float(max(there.max(), back.max()) / diameter)


def simplified(polygon: np.ndarray, corners: int) -> tuple[np.ndarray, float]:
    """At most `corners` of a polygon's corners: the one that is missed most is added in turn.

    Returns:
        Those corners, and by how much of the polygon's extent they miss the others.
    """
    if not isinstance(corners, Integral) or corners < 3:
        raise InputError(f"An outline needs at least 3 corners, a whole number, not {corners}.")
    first = np.argmax(np.linalg.norm(polygon - polygon.mean(axis=0), axis=1))
    closed = polygon[(first + np.arange(len(polygon) + 1)) % len(polygon)]
    extent, kept = np.ptp(polygon, axis=0).max(), [0, len(polygon)]
    misses = _distance(closed, closed[0], closed[0]) / extent
    while len(kept) <= corners and misses.max() > 1e-6:
        new = int(misses.argmax())
        place = bisect(kept, new)
        kept.insert(place, new)
        for start, end in pairwise(kept[place - 1 : place + 2]):
            misses[start:end] = _distance(closed[start:end], closed[start], closed[end]) / extent
    try:
        return checked_outline(closed[kept]), float(misses.max())
    except InputError:
        raise InputError(
            f"The outline has too much detail for {corners} corners. Smooth it, or raise corners=."
        ) from None


def _distance(points: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Of each point from a segment."""
    along, offset = end - start, points - start
    share = np.vecdot(offset, along) / np.maximum(np.vecdot(along, along), np.finfo(float).tiny)
    return np.linalg.norm(offset - share.clip(0, 1)[:, None] * along, axis=1)


def _sampled(sides: np.ndarray) -> np.ndarray:
    """Closely spaced points on segments, which are given as (segment, end, axis)."""
    spacing = _RESOLUTION * np.ptp(sides, axis=(0, 1)).max()
    counts = 2 + np.linalg.norm(sides[:, 1] - sides[:, 0], axis=1) // spacing
    return np.vstack([np.linspace(a, b, int(n)) for (a, b), n in zip(sides, counts, strict=True)])
