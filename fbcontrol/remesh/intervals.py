"""A mesh of intervals as a row of stretches between marks, and a new mesh of such a row."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from fbcontrol.arrays import Floats, Indices
from fbcontrol.files.mesh_data import MeshData
from fbcontrol.remesh.curves import ROUND_UP
from fbcontrol.remesh.skeleton import OUTSIDE, find_faces, regions, subdomains_of

_FEWEST = 4  # Cells in a stretch.


@dataclass(frozen=True)
class Row:
    """Marks from left to right: ends of the mesh, named points, and points between subdomains.

    Attributes:
        nodes: The node of each mark.
        names: Whether it belongs to each named boundary.
        regions: That of the stretch from each mark to the next, or OUTSIDE.
        inside: Whether each region lies in each named subdomain.
    """

    nodes: Indices
    names: np.ndarray
    regions: Indices
    inside: np.ndarray

    @classmethod
    def of(cls, mesh: MeshData) -> "Row":
        """That of a mesh."""
        faces, x, region = find_faces(mesh, list(mesh.boundaries)), mesh.points[:, 0], regions(mesh)
        nodes, first = np.unique(faces.nodes[faces.kept, 0], return_index=True)
        order = np.argsort(x[nodes])
        ends = mesh.cells[:, :2]
        onward = np.full(len(x), OUTSIDE)
        onward[np.where(x[ends[:, 0]] < x[ends[:, 1]], *ends.T)] = region
        names = faces.names[faces.kept][first[order]]
        return cls(nodes[order], names, onward[nodes[order[:-1]]], subdomains_of(mesh, region))


def mesh_row(row: Row, marks: Floats, old: MeshData, sizes: Floats) -> MeshData:
    """A mesh of a row whose marks are at these places, with sizes given at the nodes of `old`."""
    order = np.argsort(old.points[:, 0])
    points, cells, own = [*marks], list[tuple[int, int]](), []
    for k in np.flatnonzero(row.regions != OUTSIDE).tolist():
        known = old.points[order, 0]
        x = np.union1d(marks[k : k + 2], known[(marks[k] < known) & (known < marks[k + 1])])
        density = 1 / np.interp((x[1:] + x[:-1]) / 2, known, sizes[order])
        units = np.append(0, np.cumsum(np.diff(x) * density))
        count = max(int(units[-1] + ROUND_UP), _FEWEST)
        path = [k, *range(len(points), len(points) + count - 1), k + 1]
        points += [*np.interp(np.linspace(0, units[-1], count + 1)[1:-1], units, x)]
        cells += pairwise(path)
        own += [row.regions[k]] * count
    x, vertices = np.array(points), np.array(cells)
    if old.degree == 2:
        x = np.append(x, x[vertices].mean(axis=1))
        vertices = np.column_stack([vertices, len(points) + np.arange(len(vertices))])
    return replace(
        old,
        points=x[:, None],
        cells=vertices,
        subdomains={n: np.flatnonzero(row.inside[own, k]) for k, n in enumerate(old.subdomains)},
        boundaries={n: np.argwhere(row.names[:, k]) for k, n in enumerate(old.boundaries)},
    )
