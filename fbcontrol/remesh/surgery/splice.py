"""Carry out surgery on an outline, and mesh what comes of it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import shapely
from scipy.spatial import Delaunay, KDTree

from fbcontrol.arrays import Floats, Indices
from fbcontrol.domain.crossing import find_crossing
from fbcontrol.errors import RunError
from fbcontrol.files.mesh_data import MeshData
from fbcontrol.remesh.mesher import Layout, limited, mesh_layout, require_room_for
from fbcontrol.remesh.skeleton import OUTSIDE, Skeleton
from fbcontrol.remesh.surgery.contacts import find_necks
from fbcontrol.remesh.surgery.drawing import Drawing
from fbcontrol.remesh.surgery.outline import Complex, Outline, as_points
from fbcontrol.remesh.surgery.patches import Patch

_SNAP = 0.1  # An arc that ends nearer to a vertex than this share of its radius ends there.
_TURN = 0.33  # Along one straight edge of a front, in radians.
_CORNER = 0.9  # A front that turns by more has a corner, which no finer mesh would resolve.
_ACROSS = 0.7  # The size of the cells in a neck, by its width.
_FINEST = 0.1  # The least that it asks for, as a share of the shortest length.


def spliced(drawing: Drawing, patches: Sequence[Patch]) -> Drawing:
    """The drawing after surgery, without its ghosts. Raises RunError if it is not sound."""
    outline = drawing.outline
    # For each edge, the one of `drawing` that it is a part of, and from where to where.
    spans = [(edge, 0.0, 1.0) for edge in range(len(outline.edges))]
    arcs = []
    for patch in patches:
        for arc in patch.arcs:
            edges, feet, _ = drawing.locate(arc[[0, -1]])
            outline, first = _cut(outline, spans, edges[0], feet[0], _SNAP * patch.radius)
            outline, last = _cut(outline, spans, edges[1], feet[1], _SNAP * patch.radius)
            own = [drawing.outline.names[e] if drawing.outline.moves[e] else None for e in edges]
            arcs.append((patch, arc, (first, last), [patch.names if n is None else n for n in own]))

    origins, starts, ends = np.array(spans).T
    middles = shapely.points(as_points(drawing.at(origins.astype(int), (starts + ends) / 2)))
    sides = outline.sides.copy()
    for patch in patches:
        borders = shapely.dwithin(middles, patch.shape, 1e-6 * patch.radius)
        sides[borders[:, None] & (outline.sides == patch.thin)] = patch.across
    outline = replace(outline, sides=sides)
    for patch, arc, nodes, names in arcs:
        outline = _with_arc(outline, patch, arc, nodes, names)
    divides = (outline.sides[:, 0] != outline.sides[:, 1]) | (outline.names.any(1) & ~outline.moves)
    return _checked(Drawing(outline.only(divides & (outline.sides.max(axis=1) > OUTSIDE))))


def _cut(
    outline: Outline, spans: list[tuple[int, float, float]], origin: int, s: float, snap: float
) -> tuple[Outline, int]:
    """With a vertex at the parameter s of an edge as it first was, and the number of that."""
    row = next(k for k, (edge, a, b) in enumerate(spans) if edge == origin and a <= s <= b)
    (_, a, b), nodes = spans[row], outline.edges[row]
    t = (s - a) / (b - a)
    z, before, after = outline.z[nodes] @ outline.basis(np.array([t, t / 2, (1 + t) / 2]))[0]
    if (gaps := np.abs(outline.z[nodes[:2]] - z)).min() < snap:
        return outline, int(nodes[gaps.argmin()])
    outline, node = outline.with_node(z)
    kind = outline.sides[row], outline.names[row], outline.moves[row]
    outline = outline.with_edge((nodes[0], node), before, *kind)
    outline = outline.with_edge((node, nodes[1]), after, *kind)
    spans += [(origin, a, s), (origin, s, b)]
    del spans[row]
    return outline.only(np.arange(len(outline.edges)) != row), node


def _with_arc(
    outline: Outline, patch: Patch, arc: Complex, ends: tuple[int, int], names: Sequence[np.ndarray]
) -> Outline:
    """Each half of the arc has the names of the front that it goes on from."""
    if ends[0] == ends[1]:
        return outline
    lengths = np.append(0, np.abs(np.diff(arc)).cumsum())
    count = int(np.ceil(lengths[-1] / (_TURN * patch.radius) / (1.5 if outline.is_curved else 1)))
    z = np.interp(np.linspace(0, lengths[-1], 2 * count + 1), lengths, arc)
    shifts = outline.z[list(ends)] - arc[[0, -1]]
    z += np.linspace(shifts[0], shifts[1], len(z))
    nodes = [ends[0], *range(len(outline.z), len(outline.z) + count - 1), ends[1]]
    outline, sides = replace(outline, z=np.append(outline.z, z[2:-1:2])), [patch.across, patch.thin]
    for k, middle in enumerate(z[1::2]):
        own = names[2 * k >= count]
        outline = outline.with_edge((nodes[k], nodes[k + 1]), middle, np.array(sides), own, True)
    return outline


def _checked(drawing: Drawing) -> Drawing:
    outline = drawing.outline
    if not len(outline.edges):
        return drawing
    is_open = (drawing.between < 0) & (outline.sides > OUTSIDE)
    is_open &= outline.sides != outline.sides[:, ::-1]
    crossing = find_crossing(as_points(drawing.z), drawing.segments)
    if is_open.any() or crossing is not None or any(f.region is None for f in drawing.faces):
        raise RunError("the cut would not close up")
    return drawing


def meshed(drawing: Drawing, old: MeshData, sizes: Floats, least: float) -> MeshData:
    """A mesh of a drawing's regions.

    Args:
        drawing: Its outline's names are those of `old`'s boundaries.
        old: The mesh before surgery.
        sizes: The wanted edge length at each of its nodes.
        least: The shortest length of the surgery.
    """
    require_room_for(old, sizes)
    outline, points = drawing.outline, as_points(drawing.outline.z)
    used = np.union1d(outline.edges, old.cells[:, :3])
    background = replace(old, points=points, cells=used[Delaunay(points[used]).simplices])
    sizes = sizes[KDTree(old.points).query(points)[1]]
    places, limits = _features(drawing, sizes[outline.edges].max(), least)
    if len(places):
        sizes = limited(sizes, points, as_points(places), limits)
    faces = [k for k, face in enumerate(drawing.faces) if face.region != OUTSIDE]
    sides = _parts(drawing, faces)
    shares = outline.volumes(is_round=False)[:, None] * [1, -1]
    layout = Layout(
        Skeleton(points, outline.edges, sides, outline.names),
        outline.inside[np.array([drawing.faces[k].region for k in faces])],
        np.bincount(sides[sides > OUTSIDE], shares[sides > OUTSIDE]),
        is_brief=True,
    )
    return mesh_layout(layout, background, sizes)


def _parts(drawing: Drawing, faces: list[int]) -> Indices:
    """Which of `faces` lie on either side of each edge."""
    outline, between = drawing.outline, drawing.between.copy()
    for edge in np.flatnonzero((between < 0).all(axis=1)):  # It ends inside a face.
        middle = shapely.points(as_points(outline.z[outline.edges[edge]].mean()))
        between[edge] = drawing.face_at(middle, outline.sides[edge, 0])
    numbers = np.full(len(drawing.faces) + 1, OUTSIDE)
    numbers[faces] = np.arange(len(faces))
    return numbers[between]


def _features(drawing: Drawing, reach: float, least: float) -> tuple[Complex, Floats]:
    """Places that need small cells, with their size: necks, and bends in straight edges."""
    outline, necks = drawing.outline, find_necks(drawing, reach / _ACROSS)
    a, b = (end[necks.regions > OUTSIDE] for end in necks.ends(drawing, drawing.z))
    turns, lengths = np.abs(outline.turns()), np.abs(outline.chords)
    bent = (turns > 1e-3) & (turns < _CORNER) & (not outline.is_curved)
    # To split a straight edge would not make its bend any smoother.
    widths = lengths[bent] * np.maximum(_TURN / turns[bent], 1)
    middles = outline.z[outline.edges[bent]].mean(axis=1)
    across = np.maximum(_ACROSS * np.abs(b - a), _FINEST * least)
    return np.concatenate([a, b, middles]), np.concatenate([across, across, widths])
