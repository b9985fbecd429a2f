"""Find where a boundary or an interface runs into itself."""

from itertools import combinations_with_replacement

import numpy as np

from fbcontrol.arrays import Floats, Indices

# A vertex this close to a facet's line or plane, relative to the facet's size, has not crossed it.
_TOLERANCE = 1e-9
# Segments are swept along a direction that no straight side is likely to be normal to.
_SWEEP = np.exp(-0.6j)


def find_crossing(points: Floats, facets: Indices, closed: bool = False) -> Floats | None:
    """A position where two facets that share no vertex cut each other, or None.

    Args:
        points: Positions, (nodes, dimension).
        facets: Rows of `points`, in any order and orientation: segments in 2D, and triangles or
            quadrilaterals (vertices in Basix's order) in 3D.
        closed: Whether they include the whole boundary of a domain, which can save time.
    """
    if len(facets) < 2 or points.shape[1] == 1:
        return None
    in_plane = points.shape[1] == 2
    cuts = _segment_cuts(points, facets, closed) if in_plane else _surface_cuts(points, facets)
    return cuts[0] if len(cuts) else None


def _segment_cuts(points: Floats, segments: Indices, closed: bool) -> Floats:
    a, b = ((points[:, 0] + 1j * points[:, 1]) * _SWEEP)[segments.T]
    centre = a.sum() / len(a)
    turns = (b - centre) * (a - centre).conj()
    if closed and abs(np.abs(np.arctan2(turns.imag, turns.real)).sum() - 2 * np.pi) < 1e-12:
        return points[:0]  # Seen from its centre, the curve goes round once and never turns back.
    i, j = _overlaps(np.minimum(a.real, b.real), np.maximum(a.real, b.real))
    low, high = np.minimum(a.imag, b.imag), np.maximum(a.imag, b.imag)
    near = (low[i] <= high[j]) & (low[j] <= high[i])
    i, j = i[near], j[near]
    # Each segment in the frame where the other runs from 0 to 1. A shared vertex has height 0.
    i, j = np.concatenate([i, j]), np.concatenate([j, i])
    frame = (b[j] - a[j]).conj()
    start, end = ((a[i] - a[j]) * frame).imag, ((b[i] - a[j]) * frame).imag
    straddles = _straddles(start, end, np.abs(frame) ** 2)
    cut = np.flatnonzero(straddles.reshape(2, -1).all(axis=0))
    first, second = points[segments[i[cut]].T]
    return _zero_between(first, second, start[cut], end[cut])


def _overlaps(low: Floats, high: Floats) -> tuple[Indices, Indices]:
    """The pairs of intervals that overlap."""
    order = np.argsort(low)
    rank = np.arange(len(low))
    counts = np.searchsorted(low[order], high[order], side="right") - rank - 1
    first = np.repeat(rank, counts)
    second = np.arange(len(first)) + np.repeat(rank + 1 + counts - np.cumsum(counts), counts)
    return order[first], order[second]


def _surface_cuts(points: Floats, facets: Indices) -> Floats:
    i, j = _nearby(points[facets])
    columns = np.ascontiguousarray(facets.T)
    first, second = columns[:, i], columns[:, j]
    apart = ~np.any([u == v for u in first for v in second], axis=0)
    low, high = points[columns].min(axis=0), points[columns].max(axis=0)
    i, j = i[apart], j[apart]
    near = ((low[i] <= high[j]) & (low[j] <= high[i])).all(axis=1)
    i, j = np.concatenate([i[near], j[near]]), np.concatenate([j[near], i[near]])
    halves = [[0, 1, 2]] if facets.shape[1] == 3 else [[0, 1, 3], [0, 3, 2]]
    triangles = [points[columns[half]] for half in halves]
    return np.concatenate([_pierce(s[:, i], t[:, j]) for s in triangles for t in triangles])


def _nearby(corners: Floats) -> tuple[Indices, Indices]:
    """Pairs of facets whose bounding balls may meet. Facets of like size are searched together."""
    from scipy.spatial import KDTree

    centres = corners.mean(axis=1)
    radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
    levels = np.log2(radii.max() / np.maximum(radii, 1e-12 * radii.max())).astype(int)
    groups = [np.flatnonzero(levels == level) for level in np.unique(levels)]
    trees = [(rows, KDTree(centres[rows]), radii[rows].max()) for rows in groups]
    pairs = []
    for (rows, tree, r), (others, other_tree, s) in combinations_with_replacement(trees, 2):
        if tree is other_tree:
            pairs.append(rows[tree.query_pairs(r + s, output_type="ndarray").T])
        else:
            found = tree.sparse_distance_matrix(other_tree, r + s, output_type="ndarray")
            pairs.append(np.stack([rows[found["i"]], others[found["j"]]]))
    i, j = np.concatenate(pairs, axis=1)
    return i, j


def _pierce(first: Floats, second: Floats) -> Floats:
    """Where edges of the first triangles pass through the second. Both are (vertex, pair, axis)."""
    normal = np.cross(second[1] - second[0], second[2] - second[0])
    square = np.einsum("pa,pa->p", normal, normal)
    start = np.einsum("vpa,pa->vp", first - second[0], normal)
    end = np.roll(start, -1, axis=0)
    v, p = np.nonzero(_straddles(start, end, square**0.75))
    x = _zero_between(first[v, p], first[(v + 1) % 3, p], start[v, p], end[v, p])
    spokes = second[:, p] - x
    areas = np.einsum("vpa,pa->vp", np.cross(spokes, np.roll(spokes, -1, axis=0)), normal[p])
    return x[(areas >= -_TOLERANCE * square[p]).all(axis=0)]


def _straddles(start: Floats, end: Floats, scale: Floats) -> np.ndarray:
    return (start * end < 0) & (np.minimum(np.abs(start), np.abs(end)) > _TOLERANCE * scale)


def _zero_between(a: Floats, b: Floats, at_a: Floats, at_b: Floats) -> Floats:
    return a + (at_a / (at_a - at_b))[:, None] * (b - a)
