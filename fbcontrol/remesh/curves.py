"""Split and merge the edges of a skeleton in 2D."""

import heapq
from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from fbcontrol.arrays import Floats, Indices
from fbcontrol.remesh.skeleton import Budget, Skeleton

# Thresholds avoid round values, at which round-off would decide on a regular mesh.
_CORNER = np.radians(34)  # A sharper turn is a corner.
_SHORT = 0.6513  # An edge under this fraction of the wanted length is merged.
ROUND_UP = 0.5871
_SAMPLES = 8  # Per old edge, to measure lengths.


class _Curve:
    """Edges from one corner to the next, as complex positions of a parameter t.

    Old vertices are at whole t. A straight edge is a parabola with its middle node on the chord.
    """

    def __init__(self, nodes: np.ndarray, sizes: Floats, curved: bool, bend: float) -> None:
        self._nodes, self._curved = nodes, curved
        self.count = len(nodes)
        self._t = np.arange(self.count * _SAMPLES + 1) / _SAMPLES
        steps = np.diff(self.at(self._t))
        h = np.interp(self._t[1:] - 0.5 / _SAMPLES, np.arange(self.count + 1), sizes)
        start, end = _tangents(nodes)
        self._bends = np.abs(np.angle(end / start))
        self._kinks = np.abs(np.angle(start[1:] / end[:-1]))
        units = np.maximum(np.abs(steps) / h, self._bends.repeat(_SAMPLES) / _SAMPLES / bend)
        self._arc = np.append(0, np.abs(steps).cumsum())
        self._units = np.append(0, units.cumsum())

    def at(self, t: Floats) -> np.ndarray:
        edge = np.minimum(t.astype(int), self.count - 1)
        s = t - edge
        a, b, middle = self._nodes[edge].T
        return (1 - s) * a + s * b + 4 * s * (1 - s) * (middle - (a + b) / 2)

    def length(self, a: int, b: int) -> float:
        """The length between two old vertices, in wanted edges."""
        return round(float(self._units[b * _SAMPLES] - self._units[a * _SAMPLES]), 7)

    def shape_vertices(self) -> list[int]:
        """The old vertices, without those inside straight stretches."""
        needed = self._kinks + self._bends[1:] + self._bends[:-1] > 1e-9
        return [0, *(np.flatnonzero(needed) + 1).tolist(), self.count]

    def divide(self, a: int, b: int) -> np.ndarray:
        """The nodes of new edges between two old vertices, (edges, 3)."""
        count = max(1, int(self.length(a, b) + ROUND_UP))
        if count == 1 and b == a + 1 and not self._curved:
            return self._nodes[a:b]
        units = np.linspace(self._units[a * _SAMPLES], self._units[b * _SAMPLES], count + 1)
        t = np.interp(units, self._units, self._t)
        ends = self.at(t)
        middles = (ends[1:] + ends[:-1]) / 2
        if self._curved:
            arc = np.interp(t, self._t, self._arc)
            middles = self.at(np.interp((arc[1:] + arc[:-1]) / 2, self._arc, self._t))
        return np.column_stack([ends[:-1], ends[1:], middles])

    def gain(self, a: int, b: int) -> float:
        """The area that the left side gains when the stretch from a to b is divided anew."""
        origin = self._nodes[a, 0]
        return _area(self.divide(a, b) - origin) - _area(self._nodes[a:b] - origin)


def adapt_curves(skeleton: Skeleton, sizes: Floats, budget: Budget, bend: float) -> Skeleton:
    """A skeleton with its nodes on the old one, and edges of about the wanted sizes and `bend`."""
    curved = skeleton.facets.shape[1] == 3
    z = skeleton.points[:, 0] + 1j * skeleton.points[:, 1]
    nodes = z[skeleton.facets]
    if not curved:
        nodes = np.column_stack([nodes, nodes.mean(axis=1)])
    chains = list(_chains(skeleton, nodes))
    curves = []
    for path, edges in chains:
        along = np.column_stack([z[path[:-1]], z[path[1:]], nodes[edges, 2]])
        curves.append(_Curve(along, sizes[path], curved, bend))
    first = np.array([edges[0] for _, edges in chains])
    forward = skeleton.facets[first, 0] == [path[0] for path, _ in chains]
    sides = np.where(forward[:, None], skeleton.sides[first], skeleton.sides[first, ::-1])

    points, facets = list(z), []
    kept = _merge(curves, sides.tolist(), budget)
    for (path, _), curve, vertices in zip(chains, curves, kept, strict=True):
        new = np.vstack([curve.divide(a, b) for a, b in pairwise(vertices)])
        rows = len(points) + np.arange(2 * len(new) - 1)
        points += [*new[:, 2], *new[1:, 0]]
        ends = [path[0], *rows[len(new) :], path[-1]]
        facets.append(np.column_stack([ends[:-1], ends[1:], rows[: len(new)]]))
    counts = [len(rows) for rows in facets]
    return Skeleton(
        np.column_stack([np.real(points), np.imag(points)]),
        np.vstack(facets)[:, : skeleton.facets.shape[1]],
        sides.repeat(counts, axis=0),
        skeleton.names[first].repeat(counts, axis=0),
    )


def _merge(curves: list[_Curve], sides: list[list[int]], budget: Budget) -> list[list[int]]:
    """The old vertices that each curve keeps. The shortest edges are merged first."""
    kept = [curve.shape_vertices() for curve in curves]
    queue = [(c.length(*ab), i, *ab) for i, c in enumerate(curves) for ab in pairwise(kept[i])]
    heapq.heapify(queue)
    while queue and queue[0][0] < _SHORT:
        _, i, a, b = heapq.heappop(queue)
        curve, vertices = curves[i], kept[i]
        if a not in vertices or b not in vertices:
            continue
        k = vertices.index(a)
        options = [vertices[j - 1 : j + 2] for j in (k, k + 1) if 0 < j < len(vertices) - 1]
        for left, middle, right in sorted(options, key=lambda v: curve.length(v[0], v[2])):
            gain = curve.gain(left, right) - curve.gain(left, middle) - curve.gain(middle, right)
            if budget.spend([(sides[i], gain)]):
                vertices.remove(middle)
                heapq.heappush(queue, (curve.length(left, right), i, left, right))
                break
    return kept


def _chains(skeleton: Skeleton, nodes: np.ndarray) -> Iterator[tuple[Indices, Indices]]:
    """The vertices and edges from corner to corner, and then those of each smooth loop."""
    ends, kinds = skeleton.vertices.tolist(), skeleton.kinds()
    start, end = _tangents(nodes)
    leaving = defaultdict(list)
    for edge, (a, b) in enumerate(ends):
        leaving[a].append((edge, start[edge]))
        leaving[b].append((edge, -end[edge]))

    def is_corner(vertex: int) -> bool:
        if len(leaving[vertex]) != 2:
            return True
        (e, u), (f, v) = leaving[vertex]
        return kinds[e] != kinds[f] or abs(np.angle(-u / v)) > _CORNER

    corners = set(filter(is_corner, leaving))
    unused = set(range(len(ends)))
    for vertex in [*sorted(corners), *sorted(leaving)]:
        for edge, _ in leaving[vertex]:
            path, edges = [vertex], []
            while edge in unused:
                unused.remove(edge)
                edges.append(edge)
                path.append(sum(ends[edge]) - path[-1])
                if path[-1] not in corners:
                    edge = sum(e for e, _ in leaving[path[-1]]) - edge
            if edges:
                yield np.array(path), np.array(edges)


def _tangents(nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    a, b, middle = nodes.T
    return 4 * (middle - a) - (b - a), 4 * (b - middle) - (b - a)


def _area(nodes: np.ndarray) -> float:
    """The signed area swept from the origin along parabolic edges."""
    a, b, middle = nodes.T
    return float((a.conj() * b / 2 + 2 / 3 * (middle - a).conj() * (b - a)).imag.sum())
