"""An outline as straight segments, and the faces that they enclose, for `shapely`."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import shapely

from fbcontrol.arrays import Floats, Indices
from fbcontrol.remesh.skeleton import OUTSIDE
from fbcontrol.remesh.surgery.outline import Complex, Outline, as_points

type Shape = Any
"""A geometry of `shapely`, or an array of them."""

_PER_CURVED_EDGE = 4


@dataclass(frozen=True)
class Face:
    """A piece of the plane between edges.

    Attributes:
        segments: Those around it.
        sides: For each, 0 if the face is on its left, and 1 if on its right.
        region: The one that it lies in, or None if its edges do not agree on that.
    """

    polygon: Shape
    segments: Indices
    sides: Indices
    region: int | None


class Drawing:
    """The segments of an outline.

    Attributes:
        z: The outline's nodes, and then the points that divide its curved edges.
        segments: Entries of `z`, edge after edge.
        edge: The edge of each segment.
        moves: Whether that is a front's.
    """

    def __init__(self, outline: Outline) -> None:
        self.outline, edges = outline, outline.edges
        self._count = count = _PER_CURVED_EDGE if outline.is_curved else 1
        self.z = self.sample(outline.z)
        inner = np.arange(len(outline.z), len(self.z)).reshape(len(edges), count - 1)
        paths = np.column_stack([edges[:, 0], inner, edges[:, 1]])
        self.segments = np.stack([paths[:, :-1], paths[:, 1:]], axis=-1).reshape(-1, 2)
        self.edge = np.arange(len(edges)).repeat(count)
        self.moves = outline.moves[self.edge]

    def sample(self, values: Complex) -> Complex:
        """Values at the outline's nodes, at all of `z`."""
        weights = self.outline.basis(np.arange(1, self._count) / self._count)[0]
        return np.append(values, values[self.outline.edges] @ weights)

    @cached_property
    def lines(self) -> Shape:
        """One for each segment."""
        return shapely.linestrings(as_points(self.z[self.segments]))

    @cached_property
    def tree(self) -> Shape:
        """A search among `lines`."""
        return shapely.STRtree(self.lines)

    def feet(self, z: Complex, segments: Indices) -> Floats:
        """The parameter of the nearest point on each segment."""
        a, b = self.z[self.segments[segments].T]
        return ((z - a) / (b - a)).real.clip(0, 1)

    def locate(self, z: Complex) -> tuple[Indices, Floats, Floats]:
        """For each point the nearest edge, the parameter along that, and the distance."""
        points = shapely.points(as_points(z))
        (_, found), gaps = self.tree.query_nearest(points, return_distance=True, all_matches=False)
        return self.edge[found], (found % self._count + self.feet(z, found)) / self._count, gaps

    def at(self, edges: Indices, s: Floats) -> Complex:
        """The inverse of `locate`."""
        within = np.minimum((s * self._count).astype(int), self._count - 1)
        a, b = self.z[self.segments[edges * self._count + within].T]
        return a + (s * self._count - within) * (b - a)

    @cached_property
    def faces(self) -> list[Face]:
        """All that are bounded."""
        # A third coordinate carries the number of each point through shapely.
        numbered = np.column_stack([as_points(self.z), np.arange(len(self.z))])
        found = shapely.polygonize(shapely.linestrings(numbered[self.segments]))
        keys = np.append(self.segments @ [len(self.z), 1], self.segments @ [1, len(self.z)])
        order, faces = np.argsort(keys), []
        for polygon in shapely.orient_polygons(shapely.get_parts(found)):
            rings = [np.array(ring.coords)[:, 2].astype(int) for ring in shapely.get_rings(polygon)]
            wanted = np.concatenate([ring[:-1] * len(self.z) + ring[1:] for ring in rings])
            sides, own = np.divmod(order[np.searchsorted(keys[order], wanted)], len(self.segments))
            labels = np.unique(self.outline.sides[self.edge[own], sides].clip(OUTSIDE))
            region = int(labels[0]) if len(labels) == 1 else None
            faces.append(Face(shapely.force_2d(polygon), own, sides, region))
        return faces

    @cached_property
    def between(self) -> Indices:
        """The faces on the left and on the right of each edge, or -1."""
        numbers = np.full((len(self.outline.edges), 2), -1)
        for number, face in enumerate(self.faces):
            numbers[self.edge[face.segments], face.sides] = number
        return numbers

    def face_at(self, place: Shape, region: int) -> int:
        """The number of the nearest face in a region."""
        own = [k for k, face in enumerate(self.faces) if face.region == region]
        return min(own, key=lambda k: self.faces[k].polygon.distance(place))
