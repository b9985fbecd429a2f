"""Mesh a drawing after surgery, and give back the volume that has changed sides.

Each front first regains what the new mesh took off it. Then the fronts beside each patch retreat by
the patch's volume. That also holds to first order in any displacement of the old nodes. Otherwise a
derivative would miss the volume by which a control narrows a gap before it closes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import shapely
from scipy.spatial import KDTree

from fbcontrol.arrays import Floats
from fbcontrol.domain.crossing import find_crossing
from fbcontrol.domain.quality import shape
from fbcontrol.files.mesh_data import MeshData
from fbcontrol.remesh.skeleton import OUTSIDE
from fbcontrol.remesh.surgery import Healed, Rules, wound_of, wound_reach
from fbcontrol.remesh.surgery.drawing import Drawing
from fbcontrol.remesh.surgery.following import Neighbours, follow
from fbcontrol.remesh.surgery.outline import Complex, Outline, as_complex, as_points
from fbcontrol.remesh.surgery.patches import Patch
from fbcontrol.remesh.surgery.splice import meshed

_NEAR = 6.0  # Fronts retreat within at least so many radii of a patch's arcs.
_WORSE = 0.6  # No retreat leaves a cell with less than this share of its quality.


@dataclass(frozen=True)
class _Retreat:
    """A way to move new fronts, which is to keep a volume under any displacement of the old nodes.

    Attributes:
        signs: Those of the new edges in that volume.
        share: How much of it is this retreat's, at each new node.
        had: The derivative of that share by the old nodes, on the old mesh.
    """

    direction: Complex
    signs: Floats
    share: Floats | float
    had: Complex


def heal(
    old: MeshData,
    before: Outline,
    after: Drawing,
    patches: Sequence[Patch],
    rules: Rules,
    sizes: Floats,
) -> Healed:
    """The mesh for the drawing `after` surgery on the outline of `old`."""
    body, retreats, changes = _Body(old, after, sizes, rules), [], []
    bare, volumes = body.mesh, after.outline.volumes(rules.is_round)
    for curve in range(body.curves.max() + 1):
        source, own = (1.0 * (numbers == curve) for numbers in (body.sources, body.curves))
        direction = body.direction(own, np.ones(len(bare.points)))
        body.advance(own, direction, volumes @ source - body.volume(own))
        if not patches:  # Theirs serve all curves.
            retreats.append(
                _Retreat(direction, own, 1.0, after.outline.gradient(source, rules.is_round))
            )

    old_gaps, new_gaps = (_distances(patches, mesh.points) for mesh in (old, bare))
    for k, patch in enumerate(patches):
        gaining = np.bincount(body.sources + 1, _signs(after.outline, patch)).clip(-1, 1)
        signs = gaining[body.curves + 1]
        own = signs * np.isin(body.curves, body.sources[_givers(after, patch, rules)])
        reach = max(patch.extent, _NEAR * patch.radius) if patch.arcs else np.inf
        direction = body.direction(own, np.exp(-((new_gaps[k] / reach) ** 2)))
        changes.append(patch.change(patch.volume + body.advance(own, direction, -patch.volume)))
        had = (
            before.gradient(_signs(before, patch), rules.is_round)[: len(old.points)]
            * _shares(old_gaps)[k]
        )
        retreats.append(_Retreat(direction, signs, _shares(new_gaps)[k], had))

    weights, spreads, gauges = follow(old, bare, body.neighbours, 0.01 * rules.least), [], []
    for retreat in (retreat for retreat in retreats if retreat.direction.any()):
        has = body.outline.gradient(retreat.signs, rules.is_round)
        spreads.append(as_points(retreat.direction / (has @ retreat.direction.conj()).real))
        gauges.append(as_points(retreat.had[: len(old.points)] - weights.T @ (has * retreat.share)))
    return Healed(
        replace(bare, points=as_points(body.outline.z)),
        bare.points,
        weights,
        np.reshape(spreads, (-1, *bare.points.shape)),
        np.reshape(gauges, (-1, *old.points.shape)),
        _wound(body.outline, patches, new_gaps, [sizes[gaps.argmin()] for gaps in old_gaps]),
        changes,
    )


def _wound(outline: Outline, patches: Sequence[Patch], gaps: Floats, sizes: list[float]) -> Floats:
    """From the distance of the nodes from each patch, and the size of the cells there."""
    wound = np.zeros(len(outline.z))
    if any(patch.across == OUTSIDE and not patch.arcs for patch in patches):
        return wound  # What a whole piece of the mesh held has gone with it.
    for patch, own, size in zip(patches, gaps, sizes, strict=True):
        wound = np.maximum(wound, wound_of(own, wound_reach(2 * patch.radius, size)))
    wound[outline.edges[outline.moves]] = 0  # A front's own values are mostly given.
    return wound


class _Body:
    """The new mesh, whose fronts can be pushed.

    Attributes:
        mesh: As it was made.
        outline: As it stands.
        sources: The curve of each edge of the drawing that it was made from.
        curves: The same numbers for the edges of `outline`.
    """

    def __init__(self, old: MeshData, drawing: Drawing, sizes: Floats, rules: Rules) -> None:
        self._is_round, self.sources = rules.is_round, drawing.outline.curves()
        # The curves pass through the mesher as further boundaries, under names that no user has.
        tags = self.sources[:, None] == np.arange(self.sources.max() + 1)
        names = old.boundaries | {f"\0{k}": old.cells[:0, :2] for k in range(tags.shape[1])}
        tagged = replace(drawing.outline, names=np.hstack([drawing.outline.names, tags]))
        mesh = meshed(
            Drawing(tagged.smoothed()), replace(old, boundaries=names), sizes, rules.least
        )
        outline = Outline.of(mesh)
        self.curves = outline.names[:, len(old.boundaries) :] @ np.arange(1, tags.shape[1] + 1) - 1
        self.outline = outline = outline.with_fronts(self.curves >= 0)
        self.mesh = replace(mesh, boundaries={n: mesh.boundaries[n] for n in old.boundaries})

        walls, fronts = outline.edges[~outline.moves], outline.edges[outline.moves]
        self.neighbours = Neighbours(mesh, walls, fronts)
        self._inner = np.setdiff1d(mesh.cells, outline.edges)
        self._quality = self._qualities(outline.z)
        self._freedom = np.ones(len(mesh.points))  # A front's ends on walls stay where they are.
        for edge in np.flatnonzero(outline.moves & np.isin(outline.edges, walls).any(axis=1)):
            end = outline.z[np.intersect1d(outline.edges[edge], walls)[0]]
            away = np.abs(outline.z - end) / (3 * abs(outline.chords[edge]))
            self._freedom *= 1 - wound_of(away, 1)
        self._freedom[walls] = 0

    def _qualities(self, z: Complex) -> Floats:
        return shape(as_points(z), self.mesh.cells, self.mesh.cell_type, self.mesh.degree)[0]

    def volume(self, signs: Floats, z: Complex | None = None) -> float:
        """The sum of the edges' shares of the volume on their left, each times a sign."""
        outline = self.outline if z is None else replace(self.outline, z=z)
        return float(outline.volumes(self._is_round) @ signs)

    def direction(self, signs: Floats, weights: Floats) -> Complex:
        """A displacement of these edges along their normals, which adds 1 to `volume`, or zeros."""
        outline = self.outline
        normals = np.sign(outline.gradient(signs, is_round=False))
        own = (normals * weights * self._freedom).astype(complex)
        gain = (outline.gradient(signs, self._is_round) @ own.conj()).real
        if not gain > 0:
            return 0 * own
        return as_complex(self.neighbours.extended(as_points(own / gain), self._inner))

    def advance(self, signs: Floats, direction: Complex, gain: float) -> float:
        """Add to `volume` along a direction, as far as the cells allow. Returns how much it did."""
        first = self.volume(signs)
        for share in (1, 0.5, 0.25):
            z = self.outline.z
            for _ in range(3):
                z = z + (first + share * gain - self.volume(signs, z)) * direction
            is_sound = (self._qualities(z) / self._quality).min() > _WORSE
            if is_sound and find_crossing(as_points(z), self.outline.edges[:, :2]) is None:
                self.outline = replace(self.outline, z=z)
                break
        return self.volume(signs) - first


def _signs(outline: Outline, patch: Patch) -> Floats:
    """For fronts between the patch's regions: 1 if the one that gains is on the left, else -1."""
    left = (outline.sides == [patch.across, patch.thin]).all(axis=1)
    return outline.moves * (1.0 * left - (outline.sides == [patch.thin, patch.across]).all(axis=1))


def _givers(after: Drawing, patch: Patch, rules: Rules) -> np.ndarray:
    """Edges of the curves that give a patch's volume back."""
    if patch.arcs:
        return after.locate(np.array([arc[len(arc) // 2] for arc in patch.arcs]))[0]
    if not rules.keeps_volume or patch.across == OUTSIDE:
        return after.edge[:0]
    return after.edge[after.faces[after.face_at(patch.shape, patch.across)].segments]


def _distances(patches: Sequence[Patch], points: Floats) -> Floats:
    """About those of the points from each patch."""
    rims = [shapely.get_coordinates(p.shape.segmentize(p.radius / 4)) for p in patches]
    return np.array([KDTree(rim).query(points)[0] for rim in rims])


def _shares(distances: Floats) -> Floats:
    """For each patch, a smooth function that is 1 near it and 0 near the others."""
    nearness = (distances.min(axis=0) + 1e-100) / (distances + 1e-100)
    return nearness**4 / (nearness**4).sum(axis=0)
