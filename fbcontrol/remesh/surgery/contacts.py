"""Find the thin places of a drawing: necks, gaps and small pieces."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import shapely

from fbcontrol.arrays import Floats, Indices
from fbcontrol.errors import TangleError, position
from fbcontrol.remesh.skeleton import OUTSIDE
from fbcontrol.remesh.surgery import Contact, Kind, Rules
from fbcontrol.remesh.surgery.drawing import Drawing
from fbcontrol.remesh.surgery.ghosts import on_axis
from fbcontrol.remesh.surgery.outline import BEYOND, Complex, as_points

_SQUARE = 1e-6  # The cosine up to which a segment counts as square to a neck.
_SPECK = 0.5  # A piece has gone once its rim is this share of the shortest length.


@dataclass(frozen=True)
class Site:
    """Where a contact is.

    Attributes:
        region: The one that is thin.
        radius: That of the circle which just no longer fits there when the contact is due.
        face: The number of the face, if all of it is to go.
        ends: Otherwise, those of the line across the neck.
    """

    region: int
    radius: float
    face: int | None = None
    ends: Floats | None = None


@dataclass(frozen=True)
class Necks:
    """Places where the distance between a front and another edge has a local minimum.

    Attributes:
        points: An entry of the drawing's `z` at one end of each.
        segments: The segment at its other end.
        feet: The parameter along that.
        edges: The edges at both ends.
        regions: The region that it crosses.
    """

    points: Indices
    segments: Indices
    feet: Floats
    edges: Indices
    regions: Indices

    def ends(self, drawing: Drawing, values: Complex) -> tuple[Complex, Complex]:
        """Values at the drawing's points, at both ends."""
        a, b = values[drawing.segments[self.segments].T]
        return values[self.points], a + self.feet * (b - a)


def find_necks(drawing: Drawing, reach: float) -> Necks:
    """Those that are no wider than `reach`. From neither end does its own curve lead nearer."""
    z, segments, kinds = drawing.z, drawing.segments, drawing.moves.astype(int)
    spokes, edge_of = _spokes(drawing)
    kind, point = np.nonzero(edge_of[:, :, 0] >= 0)
    rows, segment = drawing.tree.query(shapely.points(as_points(z[point])), "dwithin", reach)
    kind, point = kind[rows], point[rows]
    foot, (start, end) = drawing.feet(z[point], segment), segments[segment].T
    along = z[end] - z[start]
    back = np.sign(z[point] - z[start] - foot * along)

    def leads(spoke: Complex, way: Complex) -> Floats:
        return np.nanmax((spoke * way.conj()[:, None]).real, axis=1)

    at_vertex = leads(spokes[kinds[segment], np.where(foot < 0.5, start, end)], back)
    own = leads(np.sign(np.where(foot < 0.5, along, -along))[:, None], back)
    # At a vertex, the segment that points most nearly across the neck tells the side.
    is_least = ((foot > 0) & (foot < 1)) | ((at_vertex <= _SQUARE) & (own >= at_vertex - 1e-12))
    is_least &= leads(spokes[kind, point], -back) <= _SQUARE
    sides, near = drawing.outline.sides, edge_of[kind, point]
    regions = sides[drawing.edge[segment], ((back / along).imag < 0).astype(int)]
    borders = (near >= 0) & (sides[near] == regions[:, None, None]).any(axis=2)
    edges = np.column_stack(
        [near[np.arange(len(near)), borders.argmax(axis=1)], drawing.edge[segment]]
    )
    is_neck = is_least & (kind + kinds[segment] > 0) & (point != start) & (point != end)
    is_neck &= (regions != BEYOND) & borders.any(axis=1)
    return Necks(*(array[is_neck] for array in (point, segment, foot, edges, regions)))


def _spokes(drawing: Drawing) -> tuple[Complex, Indices]:
    """For walls and for fronts: the directions that leave each point, or NaN, and their edges."""
    count, origins = len(drawing.z), drawing.segments.ravel()
    keys = drawing.moves.repeat(2) * count + origins
    order = np.argsort(keys)
    slots = np.empty_like(order)
    slots[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    spokes, edges = (np.full((2 * count, slots.max() + 1), none) for none in (np.nan + 0j, -1))
    spokes[keys, slots] = np.sign(drawing.z[drawing.segments[:, ::-1].ravel()] - drawing.z[origins])
    edges[keys, slots] = drawing.edge.repeat(2)
    return spokes.reshape(2, count, -1), edges.reshape(2, count, -1)


def neck_contacts(
    drawing: Drawing, velocity: Complex, rules: Rules, reach: float
) -> Iterator[Contact]:
    """The necks and gaps that narrow. At the axis, the width is the diameter."""
    necks, outline = find_necks(drawing, reach), drawing.outline
    (a, b), (u, v) = necks.ends(drawing, drawing.z), necks.ends(drawing, drawing.sample(velocity))
    rates, axis = ((u - v) * np.sign(b - a).conj()).real, on_axis(outline) & rules.is_round
    on_wall = np.zeros(len(drawing.z), dtype=bool)
    on_wall[drawing.segments[~drawing.moves]] = True
    for k in np.flatnonzero(rates > 1e-7 * np.abs(velocity).max()):
        edges, region = necks.edges[k], int(necks.regions[k])
        mirrors, is_wall = 1 + axis[edges].any(), not outline.moves[edges].all()
        far = (outline.sides[edges, 0] == region).astype(int)
        is_outer = (outline.sides[edges, far] == OUTSIDE).any()
        kind: Kind
        if is_wall:
            kind = "split" if mirrors == 2 and region != OUTSIDE else "attach"
            is_gap = kind == "attach" and not is_outer
        else:
            pieces = drawing.between[edges, far]
            is_gap = region == OUTSIDE or (not is_outer and pieces[0] != pieces[1])
            kind = "merge" if is_gap else "split"
            if on_wall[necks.points[k]] and pieces[0] == pieces[1]:
                kind = "detach"
        length, other = (rules.merge, rules.split)[:: 1 if is_gap else -1]
        if region != OUTSIDE and (is_wall or not is_outer):  # A gap of one is a neck of the other.
            length = length or other
        if length:
            ends, width = as_points(np.array([a[k], b[k]])), mirrors * abs(b[k] - a[k])
            site = Site(region, length / mirrors if is_wall else length / 2, ends=ends)
            yield Contact(kind, ends.mean(axis=0), width, length, mirrors * rates[k], site)


def piece_contacts(drawing: Drawing, velocity: Complex, rules: Rules) -> Iterator[Contact]:
    """The pieces and holes that shrink. The width is that of the largest circle inside."""
    steps = np.diff(drawing.z[drawing.segments]).ravel()
    gains = (1j * drawing.sample(velocity)[drawing.segments].mean(axis=1) * steps.conj()).real
    axis = (on_axis(drawing.outline) & rules.is_round)[drawing.edge]
    for number, face in enumerate(drawing.faces):
        polygon, front = face.polygon, drawing.moves[face.segments]
        loss = gains[face.segments[front]] @ (2 * face.sides[front] - 1)
        if face.region is None or loss <= 0:
            continue
        width, place = 4 * polygon.area / polygon.length, np.array(polygon.centroid.coords[0])
        if not rules.vanish and polygon.length < _SPECK * rules.least:
            raise TangleError(
                f"A piece or a hole at {position(place)} shrinks to nothing. "
                "Give fb.Remeshing a vanish=."
            )
        if width < 6 * rules.vanish:  # Otherwise that estimate will do.
            if axis[face.segments].any():
                polygon = polygon.union(shapely.transform(polygon, lambda x: x * [-1, 1]))
                polygon = polygon.buffer(1e-6 * rules.vanish)
            circle = shapely.maximum_inscribed_circle(polygon, 1e-3 * np.sqrt(polygon.area))
            width, place = 2 * circle.length, np.array(circle.coords[0])
        if rules.vanish:
            rate = 2 * loss / np.abs(steps[face.segments[front]]).sum()
            site = Site(face.region, rules.vanish / 2, number)
            yield Contact("vanish", place, width, rules.vanish, rate, site)
