"""Raise the quality of the worst cells of a new mesh, leaving its skeleton alone."""

from itertools import product

import numpy as np

from fbcontrol.arrays import Floats, Indices
from fbcontrol.domain.quality import shape
from fbcontrol.remesh.skeleton import Skeleton, faces, match_rows, twins
from fbcontrol.remesh.slivers import remove_slivers

_GOOD = {2: 0.88, 3: 0.55}  # Better cells are left as they are.
_WIDE = np.cos(np.radians(73))  # A wider corner is shared between two triangles.
_STEPS = (0.2, 0.06, 0.02)  # Trial moves, relative to the cell size.
_ROUNDS, _SWEEPS = 4, 6


def polish(
    points: Floats, cells: Indices, parts: Indices, skeleton: Skeleton
) -> tuple[Floats, Indices, Indices]:
    """Move inner nodes and change inner edges. Returns points, positive cells and their parts."""
    points, cells = points.copy(), cells.copy()
    negative = _shape(points, cells)[0] < 0
    cells[negative, :2] = cells[negative, 1::-1]
    random = np.random.default_rng(0)
    for done in range(_ROUNDS):
        if points.shape[1] == 2:
            _flip(points, cells, skeleton)
        elif done:
            points, cells, parts = remove_slivers(points, cells, parts, skeleton.facets)
        for _ in range(_SWEEPS):
            _smooth(points, cells, len(skeleton.points), random)
    return points, cells, parts


def _shape(points: Floats, cells: Indices) -> tuple[Floats, Floats]:
    return shape(points, cells, "triangle" if points.shape[1] == 2 else "tetrahedron", 1)


def _smooth(points: Floats, cells: Indices, fixed: int, random: np.random.Generator) -> None:
    """Give nodes of poor cells, no two in one cell, the best of a few trial moves."""
    dim = points.shape[1]
    quality, size = _shape(points, cells)
    poor = np.unique(cells[quality < _GOOD[dim]])
    poor = poor[poor >= fixed]
    if not len(poor):
        return
    priority = np.zeros(len(points))
    priority[poor] = 1 + random.random(len(poor))
    around = cells[priority[cells].any(axis=1)]
    ranks = priority[around]
    priority[around[ranks < ranks.max(axis=1, keepdims=True)]] = 0
    cell, corner = np.nonzero(priority[cells])
    nodes, first, owner = np.unique(cells[cell, corner], return_index=True, return_inverse=True)

    directions = np.linalg.qr(random.normal(size=(dim, dim)))[0]
    trials = [sign * step * d for sign, step, d in product((1, -1), _STEPS, directions)]
    moves = np.array([np.zeros(dim), *trials])[:, None] * size[cell[first], None]
    corners = np.tile(points[cells[cell]], (len(moves), 1, 1, 1))
    corners[:, np.arange(len(cell)), corner] += moves[:, owner]
    corners = corners.reshape(-1, dim)
    moved = _shape(corners, np.arange(len(corners)).reshape(-1, dim + 1))[0]
    penalties = np.maximum(moved, 1e-6).reshape(len(moves), -1) ** -16
    best = np.argmin([np.bincount(owner, penalty) for penalty in penalties], axis=0)
    points[nodes] += moves[best, np.arange(len(nodes))]


def _flip(points: Floats, cells: Indices, skeleton: Skeleton) -> None:
    """Flip the edges where that improves the worse triangle, or divides a wide corner."""
    edges = faces(cells)
    twin = twins(edges)
    near = np.flatnonzero(edges[:, 1] < len(skeleton.points))
    kept = np.zeros(len(edges), dtype=bool)
    kept[near] = match_rows(edges[near], np.sort(skeleton.facets, axis=1)) >= 0
    rows = np.flatnonzero(~kept & (twin > np.arange(len(twin))))
    sides = np.stack([rows, twin[rows]])
    following, preceding = (sides - sides % 3 + (sides + k) % 3 for k in (1, 2))
    (c, d), (a, b) = cells.ravel()[sides], cells.ravel()[following]

    old = np.array([[c, a, b], [d, b, a]]).mT
    new = np.array([[a, d, c], [b, c, d]]).mT
    before = _score(points, old, kept[following] & kept[preceding])
    after = _score(points, new, kept[preceding] & kept[following[::-1]])
    touched: set[int] = set()
    better = np.flatnonzero(after > before + 1e-6)
    for k in better[np.argsort(before[better], kind="stable")]:
        pair = sides[:, k] // 3
        if touched.isdisjoint(pair):
            touched.update(pair)
            cells[pair] = new[:, k]


def _score(points: Floats, pairs: Indices, in_corner: np.ndarray) -> Floats:
    """The worse quality in each pair. A triangle that fills a wide corner counts as poor."""
    triangles = pairs.reshape(-1, 3)
    quality = _shape(points, triangles)[0]
    rows = np.flatnonzero(in_corner)
    u, v = (points[triangles[rows, k]] - points[triangles[rows, 0]] for k in (1, 2))
    wide = np.vecdot(u, v) < _WIDE * np.linalg.norm(u, axis=1) * np.linalg.norm(v, axis=1)
    quality[rows[wide]] *= 0.3
    return quality.reshape(2, -1).min(axis=0)
