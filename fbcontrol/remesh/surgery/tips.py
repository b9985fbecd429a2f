"""Find the tips at which a front turns ever more sharply, and mark out their trims.

No remesh would remove a tip, and the steps and the cells would shrink with it.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import shapely

from fbcontrol.arrays import Indices
from fbcontrol.errors import RunError
from fbcontrol.remesh.skeleton import OUTSIDE
from fbcontrol.remesh.surgery import Contact, Rules
from fbcontrol.remesh.surgery.drawing import Drawing
from fbcontrol.remesh.surgery.outline import Complex, as_points
from fbcontrol.remesh.surgery.patches import Patch, arc

# All are shares of the length that applies on the inner side of a tip.
_SHARP, _BLUNT = 0.25, 0.5  # The radius at which a tip is due, and up to which it is found.
_REACHES = (1.5, 2.2, 3.3, 5.0)  # How far a trim may go along the front, either way.
_ROUND = 1.0  # The radius that it aims at.
_FLANK = 0.5  # The stretch beyond a trim that gives it its direction.


@dataclass(frozen=True)
class Tip:
    """An entry of the drawing's `z`, and the length that applies there."""

    point: int
    length: float


def _links(drawing: Drawing) -> tuple[Indices, Indices]:
    """The points before and after each on a front. They are -1 where that ends or branches."""
    starts, ends = drawing.segments[drawing.moves].T
    before, after = np.full((2, len(drawing.z)), -1)
    before[ends], after[starts] = starts, ends
    branches = np.bincount(drawing.segments.ravel(), minlength=len(drawing.z)) > 2
    return np.where(branches, -1, before), np.where(branches, -1, after)


def tip_contacts(drawing: Drawing, velocity: Complex, rules: Rules) -> Iterator[Contact]:
    """The tips that grow sharper. The width is the radius."""
    (before, after), z, w = _links(drawing), drawing.z, drawing.sample(velocity)
    points = np.flatnonzero((before >= 0) & (after >= 0))
    triples = np.array([before[points], points, after[points]])
    steps, rates = np.diff(z[triples], axis=0), np.diff(w[triples], axis=0)
    turns, rates = np.angle(steps[1] / steps[0]), rates / steps
    turns[turns == 0] = 1e-100
    radii = np.abs(steps).mean(axis=0) / np.abs(turns)
    sharpening = (rates[1] - rates[0]).imag / turns - rates.real.mean(axis=0)
    edges = np.empty(len(z), dtype=int)
    edges[drawing.segments[drawing.moves, 0]] = drawing.edge[drawing.moves]
    for k in np.flatnonzero((sharpening > 0) & (radii < _BLUNT * rules.most)):
        region = drawing.outline.sides[edges[points[k]], int(turns[k] < 0)]
        length = (rules.split if region != OUTSIDE else 0) or rules.merge or rules.least
        if radii[k] < _BLUNT * length:
            place, rate = as_points(z[points[k]]), sharpening[k] * radii[k]
            yield Contact("trim", place, radii[k], _SHARP * length, rate, Tip(points[k], length))


def trimmed(drawing: Drawing, contact: Contact) -> Patch:
    """The patch that puts one smooth arc in place of the front around a tip."""
    tip: Tip = contact.site
    far = (_REACHES[-1] + _FLANK) * tip.length
    back, ahead = (drawing.z[_walk(drawing, links, tip.point, far)] for links in _links(drawing))
    z = np.append(back[:0:-1], ahead)
    along = np.append(0, np.abs(np.diff(z)).cumsum())
    along -= along[len(back) - 1]
    for reach in (share * tip.length for share in _REACHES):
        marks = np.array([-reach - _FLANK * tip.length, -reach, reach, reach + _FLANK * tip.length])
        outer, start, end, onward = np.interp(marks, along, z)
        leaving, arriving = _directions(start - outer, end - start, onward - end)
        turn = abs(np.angle((end - start) / leaving)) + abs(np.angle(arriving / (end - start)))
        if abs(end - start) > 2 * _ROUND * tip.length * np.sin(min(turn, np.pi) / 2):
            break
    old = np.array([start, *z[np.abs(along) < reach], end])
    is_sharp = abs(end - start) < 2 * _BLUNT * tip.length * np.sin(min(turn, np.pi) / 2)
    if is_sharp or turn > 4 or len(np.unique(old)) < len(old) - 2:  # Or it goes round a loop.
        raise RunError("the piece is too small or too thin to be trimmed")
    new, shape = arc(start, end, leaving, arriving), shapely.linestrings(as_points(old))
    edge = drawing.locate(np.array([(ahead[0] + ahead[1]) / 2]))[0][0]
    (left, right), names = drawing.outline.sides[edge], drawing.outline.names[edge]
    return Patch(contact, shape, right, left, [new], _ROUND * tip.length, names)


def _walk(drawing: Drawing, links: Indices, point: int, far: float) -> list[int]:
    """The points from one on, until they have gone so far."""
    path, gone = [point], 0.0
    while gone < far and (point := links[point]) >= 0 and point != path[0]:
        gone += abs(drawing.z[point] - drawing.z[path[-1]])
        path.append(point)
    return path


def _directions(before: complex, chord: complex, after: complex) -> Complex:
    """Those at both ends of a trim. Where the front ends there, the trim is a circle's arc."""
    before, after = (0 if abs(flank) < 1e-9 * abs(chord) else flank for flank in (before, after))
    mirror = (chord / abs(chord)) ** 2
    given = [before or mirror * np.conj(after) or chord, after or mirror * np.conj(before) or chord]
    return np.sign(given)
