"""Mark out the patch at a neck or a gap: the part of it that a rolling circle cannot reach.

This is the morphological opening. Only fronts keep the circle in, so it meets a wall squarely.
"""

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
from fbcontrol.remesh.surgery.patches import Patch, arc, swept

_RADII = (1.5, 2.0, 3.0, 4.5, 7.0)
"""Circles to try, by the contact's own. A larger one makes a thicker bridge or a wider break."""

_THICK, _THIN = 1.5, 0.4  # By the same: a bridge that is thick enough, and one that will do.
_OVERLAP = 1.03  # The circle cuts the fronts at a small angle, since round-off would blur a touch.
_KINK = 0.6  # Up to this angle, an arc is then turned to go on smoothly from the front.


def opened(drawing: Drawing, contact: Contact, is_round: bool) -> Patch:
    """The patch at a contact. Raises RunError if there is no clean one."""
    site: Site = contact.site
    if site.face is not None:
        return _patch(drawing, contact, drawing.faces[site.face].polygon, site.radius, is_round)
    fallback, fault = None, RunError("the place is too narrow for a clean cut")
    for radius in (factor * site.radius for factor in _RADII):
        try:
            patch = _patch(drawing, contact, _unreached(drawing, contact, radius), radius, is_round)
        except RunError as error:
            fault = error
            continue
        if (thickness := _thickness(drawing, patch) / site.radius) >= _THICK:
            return patch
        if thickness >= _THIN:
            fallback = fallback or patch
    if fallback is None:
        raise fault
    return fallback


def _unreached(drawing: Drawing, contact: Contact, radius: float) -> Shape:
    region, place = contact.site.region, shapely.Point(contact.place)
    borders = (drawing.outline.sides == region).any(axis=1)[drawing.edge]
    fronts = shapely.line_merge(shapely.multilinestrings(drawing.lines[borders & drawing.moves]))
    room = _room(drawing, region, place, radius)
    centres = room.difference(fronts.buffer(radius))
    parts = shapely.get_parts(room.difference(centres.buffer(_OVERLAP * radius)))
    distances = shapely.distance(parts, place)
    if not np.any(distances < 0.2 * contact.width):
        raise RunError("the place is too short for a clean cut")
    polygon = parts[np.nanargmin(distances)]
    corners = shapely.get_coordinates(polygon)
    cut = corners[drawing.locate(as_complex(corners))[2] > 1e-6 * radius]
    if not np.all(shapely.dwithin(shapely.points(cut), centres, 1.1 * radius)):
        raise RunError("the cut would run past the end of a wall")
    return polygon


def _room(drawing: Drawing, region: int, place: Shape, radius: float) -> Shape:
    """The face of a region at a place. For OUTSIDE, all that is not meshed or behind a ghost."""
    if region != OUTSIDE:
        return drawing.faces[drawing.face_at(place, region)].polygon
    is_ghost = (drawing.outline.sides == [OUTSIDE, BEYOND]).all(axis=1)[drawing.edge]
    ghosts = shapely.multilinestrings(drawing.lines[is_ghost])
    ghosts = shapely.get_parts(shapely.line_merge(ghosts, directed=True))
    behind = shapely.buffer(ghosts, -1.5 * radius, single_sided=True, join_style="mitre")
    meshed = [face.polygon for face in drawing.faces if face.region != OUTSIDE]
    frame = shapely.envelope(shapely.multilinestrings(drawing.lines)).buffer(5 * radius)
    return frame.difference(shapely.union_all([*meshed, *behind]))


def _patch(
    drawing: Drawing, contact: Contact, polygon: Shape, radius: float, is_round: bool
) -> Patch:
    outline, thin, arcs, old, volume = drawing.outline, contact.site.region, [], [], 0.0
    for ring in shapely.get_rings(shapely.orient_polygons(polygon)):
        z = as_complex(np.array(ring.coords))
        edges, _, gaps = drawing.locate((z[1:] + z[:-1]) / 2)
        if (is_new := gaps > 1e-6 * radius).all():
            raise RunError("the cut would leave an island")
        old += edges[~is_new].tolist()
        volume += swept(z, is_round)
        steps, order = np.diff(z), np.roll(np.arange(len(edges)), -is_new.argmin()).tolist()
        for rows in ([*run] for new, run in groupby(order, key=is_new.__getitem__) if new):
            path, beside = z[[*rows, rows[-1] + 1]], [rows[0] - 1, (rows[-1] + 1) % len(steps)]
            arcs.append(_smoothed(path, -steps[beside]))
            volume += swept(arcs[-1], is_round) - swept(path, is_round)
    fronts = [edge for edge in old if outline.moves[edge]]
    if len(arcs) == 1 and fronts == old:
        contact = replace(contact, kind="trim")
    if len(across := set(outline.sides[fronts].ravel().tolist()) - {thin}) != 1:
        raise RunError(
            "different regions would meet there, and the new boundary between them has no name. "
            "Give pieces that are to merge the same subdomain"
        )
    return Patch(
        contact, polygon, thin, across.pop(), arcs, radius, outline.names[fronts[0]], volume
    )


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
