"""Coarsen a mesh whose vertices form a grid, by leaving out every second line."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from fbcontrol.arrays import Indices
from fbcontrol.files.mesh_data import MeshData
from fbcontrol.remesh.skeleton import find_faces, match_rows


def thinned(mesh: MeshData) -> MeshData | None:
    """The coarser mesh, with the same pattern of cells, grading and groups.

    None unless the cells are straight and fill a box, and each group is made of boxes or their
    faces.
    """
    if mesh.degree != 1 or (places := _places(mesh)) is None:
        return None
    groups = [*(mesh.cells[rows] for rows in mesh.subdomains.values()), *mesh.boundaries.values()]
    boxes = [_boxes(places, nodes) for nodes in (mesh.cells, *groups)]
    if (boxes[0][:, 1] != 1).any():
        return None
    lines = [_lines(boxes, axis) for axis in range(places.shape[1])]

    # The cells in one corner of the grid give the pattern for the whole of the coarse one.
    used = np.flatnonzero((places < [len(own) for own in lines]).all(axis=1))
    cells = np.searchsorted(used, mesh.cells[np.isin(mesh.cells, used).all(axis=1)])
    spread = np.column_stack([own[places[used, axis]] for axis, own in enumerate(lines)])
    coarse = MeshData(mesh.points[match_rows(spread, places)], cells, mesh.cell_type)
    f = find_faces(coarse, [])
    facets = f.nodes[f.cell > f.neighbour]

    members = []
    for k, fine in enumerate(boxes[1:]):
        own = _boxes(spread, cells if k < len(mesh.subdomains) else facets)
        firsts = np.hstack([own[:, 0], own[:, 1] > 0])
        members.append(np.flatnonzero(match_rows(firsts, fine.reshape(len(fine), -1)) >= 0))
        if not _is_alike(fine, own[members[-1]], len(mesh.subdomains) > k):
            return None
    rows = iter(members)
    return replace(
        mesh,
        points=coarse.points,
        cells=cells,
        subdomains={name: next(rows) for name in mesh.subdomains},
        boundaries={name: facets[next(rows)] for name in mesh.boundaries},
    )


def _places(mesh: MeshData) -> Indices | None:
    """The numbers of the grid lines through each node."""
    places = np.empty(mesh.points.shape, dtype=int)
    for axis, x in enumerate(mesh.points.T):
        order = np.argsort(x)
        places[order, axis] = np.cumsum(np.diff(x[order], prepend=x.min()) > 1e-10 * np.ptp(x))
    counts, per_box = places.max(axis=0), _per_box(mesh.cell_type)
    is_full = len(places) == np.prod(counts + 1.0) and len(mesh.cells) == per_box * counts.prod()
    return places if is_full else None


def _per_box(cell_type: str) -> int:
    return {"triangle": 2, "tetrahedron": 6}.get(cell_type, 1)


def _boxes(places: Indices, entities: Indices) -> Indices:
    """The low corner and the extent of each entity: (entities, 2, axes)."""
    corners = places[entities]
    return np.stack([corners.min(axis=1), np.ptp(corners, axis=1)], axis=1)


def _lines(boxes: list[Indices], axis: int) -> Indices:
    """The lines to keep: those where a group ends, and every second one between them."""
    ends = {k for own in boxes for k in (own[:, 0, axis].min(), own[:, :, axis].sum(axis=1).max())}
    pieces = [
        np.linspace(a, b, max((b - a + 1) // 2, min(b - a, 2)) + 1)
        for a, b in pairwise(sorted(ends))
    ]
    return np.unique(np.rint(np.concatenate(pieces))).astype(int)


def _is_alike(fine: Indices, coarse: Indices, is_cells: bool) -> bool:
    """Whether two groups cover as many of the fine grid's boxes or faces."""
    is_slanted = not is_cells and (fine[:, 1] > 0).all(axis=1).any()
    return not is_slanted and len(fine) == np.maximum(coarse[:, 1], 1).prod(axis=1).sum()
