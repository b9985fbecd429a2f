"""Split, merge, flip and smooth the triangles of a skeleton in 3D."""

from collections import defaultdict
from math import dist

import numpy as np

from fbcontrol.arrays import Floats
from fbcontrol.remesh.skeleton import Budget, Skeleton
from fbcontrol.remesh.triangulation import Edge, Home, Point, Triangulation

# Lengths are relative to the wanted size. Thresholds avoid the values that regular meshes have.
_LONG, _SHORT = 1.4371, 0.6913
_GOOD = 0.8713  # A triangle of this quality needs no smoothing.
_FAIR = 0.5913  # A merge may lower the quality to this.
_ROUNDS, _HALVINGS = 5, 8


def adapt_surfaces(skeleton: Skeleton, sizes: Floats, budget: Budget) -> Skeleton:
    """A skeleton with well-shaped triangles of about the wanted sizes, its nodes on the old one."""
    surface = Triangulation(skeleton, sizes, budget)
    for _ in range(_ROUNDS):
        for _ in range(_HALVINGS):
            if not _split(surface):
                break
            _flip(surface)
        _merge(surface)
        _flip(surface)
        _smooth(surface)
    _flip(surface)
    return surface.skeleton()


def _share(quality: float) -> float:
    """The part of the volume budget open to a change. The rest is saved for worse triangles."""
    return min(1.0, max(0.2, 2 * (0.9 - quality)))


def _project(surface: Triangulation, targets: list[tuple[Home, Point]]) -> list[Point]:
    """Bring each point onto its patch or sharp curve of the old surface."""
    rows = defaultdict(list)
    for row, (home, _) in enumerate(targets):
        rows[home].append(row)
    points = np.array([point for _, point in targets])
    for home, group in rows.items():
        points[group] = surface.homes[home].project(points[group])
    return points.tolist()


def _split(surface: Triangulation) -> bool:
    """Halve the long edges, longest first. Returns whether any was."""
    edges = [edge for length, edge in reversed(surface.edges()) if length > _LONG]
    targets = [(surface.home(edge), surface.centre(edge)) for edge in edges]
    done = False
    for (a, b), point in zip(edges, _project(surface, targets), strict=True):
        middle = surface.add_point(point, (surface.sizes[a] + surface.sizes[b]) / 2)
        old = surface.on_edge(a, b)
        if surface.change(old, [(t, end, middle) for t in old for end in (a, b)], floor=0):
            done = True
            if b in surface.sharp[a]:
                surface.reroute([a, b], [a, middle, b])
    return done


def _merge(surface: Triangulation) -> None:
    """Collapse the short edges, shortest first, onto one of their ends."""
    for length, (a, b) in surface.edges():
        if length < _SHORT and surface.on_edge(a, b) and not _collapse(surface, a, b):
            _collapse(surface, b, a)


def _collapse(surface: Triangulation, gone: int, kept: int) -> bool:
    curve = surface.sharp[gone]
    if gone in surface.corners or (curve and kept not in curve):
        return False
    old, lost = sorted(surface.around[gone]), surface.on_edge(gone, kept)
    ring = surface.neighbours(gone) - {kept}
    wings = {v for t in lost for v in surface.triangles[t]}
    if not ring & surface.neighbours(kept) <= wings or curve & wings - {kept}:
        return False  # The surface would be pinched.
    if len(old) == len(lost) or any(surface.length(kept, v) > _LONG for v in ring - wings):
        return False
    quality = surface.worst(old)
    new = [(t, gone, kept) for t in old if t not in lost]
    if not surface.change(old, new, min(quality, _FAIR), max(0.6, _share(quality))):
        return False
    if curve:
        (other,) = curve - {kept}
        surface.reroute([other, gone, kept], [other, kept])
    return True


def _flip(surface: Triangulation) -> None:
    """Flip the edges where that improves the worse triangle, worst first."""
    for _, t in sorted((q, t) for t, q in surface.quality.items() if q < _GOOD):
        if t in surface.triangles:
            a, b, c = surface.triangles[t]
            any(_flip_edge(surface, edge) for edge in ((a, b), (b, c), (c, a)))


def _flip_edge(surface: Triangulation, edge: Edge) -> bool:
    a, b = edge
    if b in surface.sharp[a]:
        return False
    old = surface.on_edge(a, b)
    c, d = (sum(surface.triangles[t]) - a - b for t in old)
    if surface.on_edge(c, d) or surface.length(c, d) > max(_LONG, surface.length(a, b)):
        return False
    quality = surface.worst(old)
    return surface.change(old, [(old[0], b, d), (old[1], a, c)], quality + 1e-3, _share(quality))


def _smooth(surface: Triangulation) -> None:
    """Move the vertices of poor triangles towards the centre of their neighbours, worst first."""
    poor = {v for t, q in surface.quality.items() if q < _GOOD for v in surface.triangles[t]}
    order = sorted((surface.worst(surface.around[v]), v) for v in poor - surface.corners)
    targets = []
    for _, v in order:
        ring = sorted(surface.sharp[v] or surface.neighbours(v))
        targets.append((surface.home((v, ring[0])), surface.centre(ring)))
    for (_, v), point in zip(order, _project(surface, targets), strict=True):
        if dist(point, surface.points[v]) < 0.01 * surface.sizes[v]:
            continue
        old = sorted(surface.around[v])
        quality = surface.worst(old)
        moved = surface.add_point(point, surface.sizes[v])
        done = surface.change(old, [(t, v, moved) for t in old], quality + 1e-3, _share(quality))
        if done and surface.sharp[v]:
            a, b = surface.sharp[v]
            surface.reroute([a, v, b], [a, moved, b])
