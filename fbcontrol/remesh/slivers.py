"""Remove flat tetrahedra that no motion of the inner nodes can mend."""

from collections import Counter
from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from fbcontrol.arrays import Floats, Indices
from fbcontrol.domain.quality import shape

type Face = frozenset[int]

_POOR = 0.42
_MOST = 0.02  # Of the cells. More poor ones than that need smaller sizes instead.
_GROWTH = 6  # The most cells that a cavity gains beyond those around its edge.
# The faces of a positive cell, ordered so that an apex inside, put first, makes a positive cell.
_FACES = [[1, 2, 3], [0, 3, 2], [0, 1, 3], [0, 2, 1]]


class _Star(NamedTuple):
    """Cells that join an apex to the faces of a cavity, and would replace the cavity's own."""

    quality: float
    cavity: list[int]
    faces: Indices
    apex: int | Floats


def remove_slivers(
    points: Floats, cells: Indices, parts: Indices, facets: Indices
) -> tuple[Floats, Indices, Indices]:
    """Replace the cells around an edge of each poor cell, where that helps.

    Args:
        points: Node positions. New nodes are appended.
        cells: Positive tetrahedra.
        parts: A number for each cell, which its replacements inherit.
        facets: The triangles to keep.
    """
    quality = shape(points, cells, "tetrahedron", 1)[0]
    poor = np.flatnonzero(quality < _POOR)
    walls = set(map(frozenset, facets.tolist()))
    worst = poor[np.argsort(quality[poor], kind="stable")][: 10 + int(_MOST * len(cells))]
    for cell in cells[worst]:
        near = np.flatnonzero(np.isin(cells, cell).any(axis=1))
        if not (cells[near] == cell).all(axis=1).any():
            continue
        local = cells[near]
        old = shape(points, local, "tetrahedron", 1)[0]
        stars = _stars(points, local, cell, walls)
        better = [star for star in stars if star.quality > old[star.cavity].min() + 0.01]
        if not better:
            continue
        _, cavity, faces, apex = max(better, key=lambda star: star.quality)
        if not isinstance(apex, int):
            points, apex = np.vstack([points, apex]), len(points)
        gone = near[cavity]
        cells = np.vstack([np.delete(cells, gone, axis=0), np.insert(faces, 0, apex, axis=1)])
        parts = np.append(np.delete(parts, gone), np.full(len(faces), parts[gone[0]]))
    return points, cells, parts


def _stars(points: Floats, cells: Indices, cell: Indices, walls: set[Face]) -> Iterator[_Star]:
    """Ways to do without an edge of a cell, with an old node or a new one as the apex."""
    for a, b in combinations(cell.tolist(), 2):
        cavity = np.flatnonzero((cells == a).any(axis=1) & (cells == b).any(axis=1)).tolist()
        ring = sorted(set(cells[cavity].ravel().tolist()) - {a, b})
        hull = _hull(cells[cavity], walls)
        if hull is None or len(ring) != len(cavity):
            continue
        for apex in ring:
            faces = hull[(hull != apex).all(axis=1)]
            yield _Star(_qualities(points, faces, points[apex]).min(), cavity, faces, apex)
        yield from _grown_stars(points, cells, cavity, walls)


def _grown_stars(
    points: Floats, cells: Indices, cavity: list[int], walls: set[Face]
) -> Iterator[_Star]:
    """Stars about the centre of a cavity, which grows each time across its worst open face."""
    for _ in range(_GROWTH):
        if (faces := _hull(cells[cavity], walls)) is None:
            return
        centre = points[np.unique(faces)].mean(axis=0)
        quality = _qualities(points, faces, centre)
        yield _Star(quality.min(), cavity, faces, centre)
        for face in faces[np.argsort(quality, kind="stable")]:
            beyond = set(np.flatnonzero(np.isin(cells, face).sum(axis=1) == 3)) - set(cavity)
            if beyond and frozenset(face.tolist()) not in walls:
                cavity = [*cavity, int(beyond.pop())]
                break
        else:
            return


def _hull(cells: Indices, walls: set[Face]) -> Indices | None:
    """The outer faces of some cells, or None if they enclose a node or a facet to keep."""
    faces = cells[:, _FACES].reshape(-1, 3)
    keys = list(map(frozenset, faces.tolist()))
    counts = Counter(keys)
    hull = faces[[counts[key] == 1 for key in keys]]
    if any(counts[key] == 2 and key in walls for key in keys):
        return None
    return hull if len(np.unique(hull)) == len(np.unique(cells)) else None


def _qualities(points: Floats, faces: Indices, apex: Floats) -> Floats:
    corners = np.insert(points[faces], 0, apex, axis=1).reshape(-1, 3)
    return shape(corners, np.arange(len(corners)).reshape(-1, 4), "tetrahedron", 1)[0]
