"""A skeleton in 3D that can be edited locally without losing its shape or its volumes."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from itertools import count, pairwise
from math import cos, dist, hypot, radians

import numpy as np

from fbcontrol.arrays import Floats, Indices
from fbcontrol.domain.locate import Locator
from fbcontrol.domain.pieces import components
from fbcontrol.remesh.skeleton import Budget, Skeleton, faces, twins

type Point = list[float]
type Edge = tuple[int, int]
# The patch of each triangle on a sharp edge, or a patch alone for its inside.
type Home = tuple[int, ...] | int

_SHARP = cos(radians(39))  # A larger turn makes a sharp edge or a corner.
_TILT = cos(radians(29))  # No change turns a triangle further.


class Triangulation:
    """Triangles in smooth patches, which meet in sharp curves, which meet in corners.

    Attributes:
        points: Positions. A vertex that moves or goes leaves its entry unused.
        sizes: The wanted edge length at each point.
        triangles: The vertices of each triangle, by a number that is never used again.
        quality: The quality of each triangle.
        around: The triangles at each vertex.
        sharp: The vertices that sharp edges join to each vertex.
        corners: The vertices that must stay.
        homes: The patches and sharp curves as they were at the start.
    """

    def __init__(self, skeleton: Skeleton, sizes: Floats, budget: Budget) -> None:
        self.points: list[Point] = skeleton.points.tolist()
        self.sizes: list[float] = sizes.tolist()
        self.triangles: dict[int, list[int]] = {}
        self.quality: dict[int, float] = {}
        self.around: dict[int, set[int]] = defaultdict(set)
        self.sharp: dict[int, set[int]] = defaultdict(set)
        self._old, self._budget, self._numbers = skeleton, budget, count()
        self._source: dict[int, int] = {}
        self._sides = skeleton.sides.tolist()
        for row, vertices in enumerate(skeleton.facets.tolist()):
            self._add(vertices, row, self._measure(vertices)[0])

        patches, sharp_edges = _patches(skeleton)
        self._patches = patches.tolist()
        for a, b in sharp_edges.tolist():
            self.reroute([], [a, b])
        members: dict[Home, list[list[int]]] = defaultdict(list)
        for t, vertices in self.triangles.items():
            members[self._patches[t]].append(vertices)
        for a, b in sharp_edges.tolist():
            members[self.home((a, b))].append([a, b])
        self.homes = {
            home: Locator(skeleton.points[rows], len(rows[0]) - 1) for home, rows in members.items()
        }
        self.corners = set(filter(self._is_corner, self.around))

    def skeleton(self) -> Skeleton:
        """The triangles as they now stand."""
        rows = [self._source[t] for t in self.triangles]
        facets = np.array(list(self.triangles.values()))
        return Skeleton(np.array(self.points), facets, self._old.sides[rows], self._old.names[rows])

    def edges(self) -> list[tuple[float, Edge]]:
        """All edges with their relative lengths, shortest first."""
        ordered = map(sorted, self.triangles.values())
        edges = {edge for a, b, c in ordered for edge in ((a, b), (b, c), (a, c))}
        return sorted((self.length(*edge), edge) for edge in edges)

    def length(self, a: int, b: int) -> float:
        """The distance between two vertices, relative to the wanted size."""
        return round(2 * dist(self.points[a], self.points[b]) / (self.sizes[a] + self.sizes[b]), 7)

    def centre(self, vertices: Collection[int]) -> Point:
        """The mean position of some vertices."""
        return [sum(self.points[v][axis] for v in vertices) / len(vertices) for axis in range(3)]

    def on_edge(self, a: int, b: int) -> list[int]:
        """The triangles that hold both vertices."""
        return sorted(self.around[a] & self.around[b])

    def neighbours(self, vertex: int) -> set[int]:
        """The vertices one edge away."""
        return {v for t in self.around[vertex] for v in self.triangles[t]} - {vertex}

    def worst(self, triangles: Iterable[int]) -> float:
        """The lowest quality among some triangles."""
        return min(self.quality[t] for t in triangles)

    def home(self, edge: Edge) -> Home:
        """The patch or sharp curve that an edge lies in."""
        patches = sorted(self._patches[self._source[t]] for t in self.on_edge(*edge))
        return tuple(patches) if edge[1] in self.sharp[edge[0]] else patches[0]

    def add_point(self, point: Point, size: float) -> int:
        """Number a new vertex, which no triangle holds yet."""
        self.points.append(point)
        self.sizes.append(size)
        return len(self.points) - 1

    def reroute(self, old: list[int], new: list[int]) -> None:
        """Replace one path of sharp edges with another."""
        for a, b in pairwise(old):
            self.sharp[a].remove(b)
            self.sharp[b].remove(a)
        for a, b in pairwise(new):
            self.sharp[a].add(b)
            self.sharp[b].add(a)

    def change(
        self, old: list[int], new: list[tuple[int, int, int]], floor: float, share: float = 1.0
    ) -> bool:
        """Replace triangles, unless quality, shape or volume forbid it. Returns whether it did.

        Args:
            old: The triangles to remove.
            new: Each is an old triangle, one of its vertices, and the vertex to put in its place.
            floor: The lowest quality allowed for a new triangle.
            share: The fraction of the volume budget that may be used.
        """
        added = []
        for t, gone, vertex in new:
            vertices = [vertex if v == gone else v for v in self.triangles[t]]
            quality, normal = self._measure(vertices)
            if quality <= floor or _cosine(normal, self._measure(self.triangles[t])[1]) < _TILT:
                return False
            added.append((vertices, self._source[t], quality))
        apex = self.points[new[0][1]]
        moves = [(self._sides[row], self._cone(vertices, apex)) for vertices, row, _ in added]
        moves += [(self._sides[self._source[t]], -self._cone(self.triangles[t], apex)) for t in old]
        if not self._budget.spend(moves, share):
            return False
        for t in old:
            for v in self.triangles.pop(t):
                self.around[v].remove(t)
            del self.quality[t], self._source[t]
        for triangle in added:
            self._add(*triangle)
        return True

    def _add(self, vertices: list[int], source: int, quality: float) -> None:
        t = next(self._numbers)
        self.triangles[t], self._source[t], self.quality[t] = vertices, source, quality
        for v in vertices:
            self.around[v].add(t)

    def _measure(self, vertices: list[int]) -> tuple[float, Point]:
        """The quality of a triangle, rounded so that ties stay ties, and twice its vector area."""
        a, b, c = (self.points[v] for v in vertices)
        u, v = _minus(b, a), _minus(c, a)
        normal = [u[1] * v[2] - u[2] * v[1], u[2] * v[0] - u[0] * v[2], u[0] * v[1] - u[1] * v[0]]
        squares = _dot(u, u) + _dot(v, v) + dist(b, c) ** 2
        return round(12**0.5 * hypot(*normal) / squares, 7), normal

    def _cone(self, vertices: list[int], apex: Point) -> float:
        return _dot(_minus(self.points[vertices[0]], apex), self._measure(vertices)[1]) / 6

    def _is_corner(self, v: int) -> bool:
        x = self.points[v]
        if not self.sharp[v]:  # The tip of a cone has its neighbours all to one side.
            spokes = np.array([_minus(self.points[w], x) for w in self.neighbours(v)])
            spokes /= np.linalg.norm(spokes, axis=1, keepdims=True)
            normal = np.linalg.svd(spokes - spokes.mean(axis=0))[2][-1]
            return abs(spokes.mean(axis=0) @ normal) > (1 - _SHARP) ** 0.5
        if len(self.sharp[v]) != 2:
            return True
        a, b = self.sharp[v]
        turn = _cosine(_minus(x, self.points[a]), _minus(self.points[b], x))
        return turn < _SHARP or self.home((v, a)) != self.home((v, b))


def _patches(skeleton: Skeleton) -> tuple[Indices, Indices]:
    """The patch of each triangle, and the sharp edges: creases, rims, and where groups meet."""
    edges = faces(skeleton.facets)
    twin, triangle = twins(edges), np.arange(len(edges)) // 3
    a, b = skeleton.points[edges.T]
    normals = np.cross(b - a, skeleton.points[skeleton.facets.ravel()] - a)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    kinds = skeleton.kinds()[triangle]
    smooth = (twin >= 0) & (kinds == kinds[twin]) & (-np.vecdot(normals, normals[twin]) > _SHARP)
    patches = components(len(skeleton.facets), triangle[smooth], triangle[twin[smooth]])
    return patches, np.unique(edges[~smooth], axis=0)


def _minus(a: Point, b: Point) -> Point:
    return [a[0] - b[0], a[1] - b[1], a[2] - b[2]]


def _dot(a: Point, b: Point) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def _cosine(a: Point, b: Point) -> float:
    return _dot(a, b) / (hypot(*a) * hypot(*b))
