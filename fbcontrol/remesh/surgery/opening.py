"""Mark out the patch at a neck or a gap: the part of it that a rolling circle cannot reach.

This is the morphological opening. Only fronts keep the circle in, so it meets a wall squarely.
"""

from contextlib import suppress
from dataclasses import replace
from itertools import combinations, groupby

import numpy as np
import shapely

from fbcontrol.errors import RunError
from fbcontrol.remesh.skeleton import OUTSIDE
from fbcontrol.remesh.surgery import Contact
from fbcontrol.remesh.surgery.contacts import Site
from fbcontrol.remesh.surgery.drawing import Drawing, Shape
from fbcontrol.remesh.surgery.outline import BEYOND, Complex, as_complex, as_points
from fbcontrol.remesh.surgery.patches import Patch, arc

# These are multiples of the radius at which a contact is due.
_CIRCLE, _SMALL_CIRCLE = 1.5, 1.1  # The second, where the first would take all or too much.
_LONG = 8.0  # That is a patch longer than this.
_MARGINS = (0.0, 1.0, 2.0, 3.2)  # By which it keeps off the neck itself, until the cut is wide.
_THICK, _THIN = 2.8, 0.4  # A cut too wide to be undone at once, and one that will do.

_OVERLAP = 1.03  # The circle cuts the fronts at a small angle, since round-off would blur a touch.
_KINK = 0.6  # Up to this angle, an arc is then turned to go on smoothly from the front.


def opened(drawing: Drawing, contact: Contact) -> Patch:
    """The patch at a contact. Raises RunError if there is no clean one."""
    site: Site = contact.site
    if site.face is not None:
        return _patch(drawing, contact, drawing.faces[site.face].polygon, site.radius)
    patch = _widest(drawing, contact, _CIRCLE * site.radius)
    if not patch.arcs or patch.extent > _LONG * site.radius:
        with suppress(RunError):
            return _widest(drawing, contact, _SMALL_CIRCLE * site.radius)
    return patch


def _widest(drawing: Drawing, contact: Contact, radius: float) -> Patch:
    """The first patch that is wide enough, or else the last that will do."""
    site: Site = contact.site
    borders = (drawing.outline.sides == site.region).any(axis=1)[drawing.edge]
    fronts = shapely.line_merge(shapely.multilinestrings(drawing.lines[borders & drawing.moves]))
    room = _room(drawing, site.region, shapely.Point(contact.place), radius)
    centres, neck = room.difference(fronts.buffer(radius)), shapely.linestrings(site.ends)
    fallback, fault = None, RunError("the place is too narrow for a clean cut")
    for margin in _MARGINS:
        own = centres.difference(neck.buffer(radius + margin * site.radius)) if margin else centres
        try:
            polygon = _unreached(drawing, contact, room, own, radius)
            patch = _patch(drawing, contact, polygon, radius)
        except RunError as error:
            fault = error
            continue
        if (thickness := _thickness(drawing, patch) / site.radius) >= _THICK:
            return patch
        if thickness >= _THIN:
            fallback = patch
    if fallback is None:
        raise fault
    return fallback


def _unreached(
    drawing: Drawing, contact: Contact, room: Shape, centres: Shape, radius: float
) -> Shape:
    """The part of a room at a contact that no circle about these centres covers."""
    parts = shapely.get_parts(room.difference(centres.buffer(_OVERLAP * radius)))
    distances = shapely.distance(parts, shapely.Point(contact.place))
    if not np.any(distances < 0.2 * contact.width):
        raise RunError("the place is too short for a clean cut")
    polygon = parts[np.nanargmin(distances)]
    corners = shapely.get_coordinates(polygon)
    cut = corners[drawing.locate(as_complex(corners))[2] > 1e-6 * radius]
    if not np.all(shapely.dwithin(shapely.points(cut), centres, 1.1 * radius)):
        raise RunError("the cut would run past the end of a wall")
    return polygon


def _room(drawing: Drawing, region: int, place: Shape, radius: float) -> Shape:
    """The face of a region at a place. For OUTSIDE, all that is not meshed or behind a wall."""
    if region != OUTSIDE:
        return drawing.faces[drawing.face_at(place, region)].polygon
    walls = drawing.lines[drawing.outline.sides[drawing.edge, 1] == BEYOND]
    walls = shapely.get_parts(shapely.line_merge(shapely.multilinestrings(walls), directed=True))
    behind = shapely.buffer(walls, -1.5 * radius, single_sided=True, join_style="mitre")
    meshed = [face.polygon for face in drawing.faces if face.region != OUTSIDE]
    frame = shapely.envelope(shapely.multilinestrings(drawing.lines)).buffer(5 * radius)
    return frame.difference(shapely.union_all([*meshed, *behind]))


def _patch(drawing: Drawing, contact: Contact, polygon: Shape, radius: float) -> Patch:
    outline, thin, arcs, old, on_walls = drawing.outline, contact.site.region, [], [], 0
    for ring in shapely.get_rings(shapely.orient_polygons(polygon)):
        z = as_complex(np.array(ring.coords))
        edges, _, gaps = drawing.locate((z[1:] + z[:-1]) / 2)
        if (is_new := gaps > 1e-6 * radius).all():
            raise RunError("the cut would leave an island")
        old += edges[~is_new].tolist()
        steps, order = np.diff(z), np.roll(np.arange(len(edges)), -is_new.argmin()).tolist()
        for rows in ([*run] for new, run in groupby(order, key=is_new.__getitem__) if new):
            path, beside = z[[*rows, rows[-1] + 1]], [rows[0] - 1, (rows[-1] + 1) % len(steps)]
            arcs.append(_smoothed(path, -steps[beside]))
            on_walls += int(np.sum(~outline.moves[edges[beside]]))
    fronts = [edge for edge in old if outline.moves[edge]]
    walls = np.unique(outline.names[[edge for edge in old if not outline.moves[edge]]], axis=0)
    is_end = len(arcs) == 1 and len(walls) == on_walls <= 1  # That of a slit, or of a wedge.
    if is_end and shapely.minimum_bounding_radius(polygon) < 2.5 * radius:
        contact = replace(contact, kind="trim")
    if len(across := set(outline.sides[fronts].ravel().tolist()) - {thin}) != 1:
        raise RunError(
            "different regions would meet there, and the new boundary between them has no name. "
            "Give pieces that are to merge the same subdomain"
        )
    return Patch(contact, polygon, thin, across.pop(), arcs, radius, outline.names[fronts[0]])


def _smoothed(path: Complex, flanks: Complex) -> Complex:
    """An arc in place of a path, given the directions of the old edges at both ends."""
    own = np.diff(path)[[0, -1]]
    return arc(
        *path[[0, -1]], *np.sign(np.where(np.abs(np.angle(flanks / own)) < _KINK, flanks, own))
    )


def _thickness(drawing: Drawing, patch: Patch) -> float:
    """The least distance across the patch: between arcs, or from one to a wall that it misses."""
    arcs = [shapely.linestrings(as_points(own)) for own in patch.arcs]
    gaps = [first.distance(second) for first, second in combinations(arcs, 2)]
    walls, slack = shapely.multilinestrings(drawing.lines[~drawing.moves]), 1e-5 * patch.radius
    if not (wetted := walls.intersection(patch.shape.buffer(slack))).is_empty:
        gaps += [gap for gap in shapely.distance(arcs, wetted) if gap > slack]
    return min(gaps, default=np.inf)
