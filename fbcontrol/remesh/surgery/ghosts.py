"""Walls where the mesh has none, but a front may come: dry stretches of a wall, and the axis.

Such a *ghost* has OUTSIDE on its left. A wall is taken to go on wherever a front slides along it.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
import shapely

from fbcontrol.remesh.skeleton import OUTSIDE
from fbcontrol.remesh.surgery.drawing import Drawing
from fbcontrol.remesh.surgery.outline import BEYOND, Complex, Flags, Outline, as_points

_SIDES = np.array([OUTSIDE, BEYOND])
_BEND = 0.5  # The most, in radians, by which a wall is taken to bend away from a dry stretch.


@dataclass(frozen=True, eq=False)
class _End:
    """Where a front ends on a wall, and the direction in which the wall goes on."""

    node: int
    z: complex
    onward: complex
    names: Flags


def on_axis(outline: Outline) -> Flags:
    """Which edges lie on x = 0."""
    return (np.abs(outline.z.real[outline.edges]) <= 1e-9 * np.ptp(outline.z.real)).all(axis=1)


def with_ghosts(outline: Outline, velocity: Complex, axis: Flags | None) -> Outline:
    """The outline with its ghosts. If there is an axis, `axis` has the names for one on it."""
    extent, walls = np.ptp(as_points(outline.z), axis=0).max(), outline.sides[:, 1] == BEYOND
    is_axis = on_axis(outline) & (axis is not None)
    slides = np.abs(velocity) > 1e-7 * np.abs(velocity).max()
    wet = np.isin(outline.edges, outline.edges[outline.sides[:, 1] == OUTSIDE])
    tangents, drawing = outline.tangents() * [-1, 1], Drawing(outline)
    heads, tails = (
        [
            _End(node, outline.z[node], np.sign(tangents[edge, k]), outline.names[edge])
            for edge in np.flatnonzero(walls & wet[:, k])
            if slides[node := outline.edges[edge, k]] or is_axis[edge]
        ]
        for k in (0, 1)
    )
    for tail, head in sorted(product(tails, heads), key=lambda pair: abs(pair[0].z - pair[1].z)):
        if tail in tails and head in heads and (joined := _joined(outline, drawing, tail, head)):
            outline = joined
            tails.remove(tail)
            heads.remove(head)
    for end in (*tails, *heads):
        far = end.z + 0.9 * _free(drawing, end.z, end.onward * extent) * end.onward * extent
        outline, node = outline.with_node(far)
        ends = (end.node, node) if end in tails else (node, end.node)
        outline = _with_straight(outline, ends, end.names)
    if axis is not None and not is_axis.any():
        outline, top = outline.with_node(1j * (outline.z.imag.max() + extent))
        outline, bottom = outline.with_node(1j * (outline.z.imag.min() - extent))
        outline = _with_straight(outline, (top, bottom), axis)
    return outline


def _with_straight(outline: Outline, ends: tuple[int, int], names: Flags) -> Outline:
    return outline.with_edge(ends, outline.z[list(ends)].mean(), _SIDES, names, False)


def _joined(outline: Outline, drawing: Drawing, tail: _End, head: _End) -> Outline | None:
    """With the dry stretch between two ends, if they are of one wall, or of two in a corner."""
    chord = head.z - tail.z
    leaves, arrives = np.angle(tail.onward / chord), np.angle(-head.onward / chord)
    if abs(leaves) < _BEND and abs(leaves + arrives) < 0.01 + abs(leaves - arrives):
        bulge = 1j * np.tan((leaves - arrives) / 4) / 2 if abs(leaves - arrives) > 1e-9 else 0
        middle = (tail.z + head.z) / 2 + chord * bulge * outline.is_curved
        is_free = min(_free(drawing, end.z, middle - end.z) for end in (tail, head)) == 1
        if is_free and (tail.names == head.names).all():
            return outline.with_edge((tail.node, head.node), middle, _SIDES, tail.names, False)
    if leaves * arrives >= 0 or not _BEND < abs(leaves - arrives) < np.pi - _BEND:
        return None
    corner = tail.z + tail.onward * abs(chord) * np.sin(arrives) / np.sin(arrives - leaves)
    if min(_free(drawing, end.z, corner - end.z) for end in (tail, head)) < 1:
        return None
    outline, node = outline.with_node(corner)
    outline = _with_straight(outline, (tail.node, node), tail.names)
    return _with_straight(outline, (node, head.node), head.names)


def _free(drawing: Drawing, start: complex, step: complex) -> float:
    """The share of a step that can be gone before it meets an edge."""
    ray = shapely.linestrings(as_points(start + step * np.array([1e-4, 1])))
    hits = shapely.intersection(drawing.lines[drawing.tree.query(ray, "intersects")], ray)
    return float(
        np.min(shapely.distance(shapely.points(as_points(start)), hits) / abs(step), initial=1)
    )
