"""Small deformed meshes with awkward groups, for the tests of remeshing and transfer."""

from dataclasses import replace
from functools import cache
from itertools import permutations, product

import numpy as np

from fbcontrol.files.mesh_data import MeshData
from fbcontrol.remesh.mesher import remesh
from fbcontrol.remesh.skeleton import faces, number_rows, twins


def box(dim, n, hole=False):
    """The cube [-1, 1]^dim in cells of both orientations, optionally with its centre cut out."""
    grid = np.array(list(product(range(n + 1), repeat=dim)))
    strides = (n + 1) ** np.arange(dim)[::-1]
    paths = np.array([np.cumsum([0, *order]) for order in permutations(strides)])
    cells = (np.flatnonzero(grid.max(axis=1) < n)[:, None, None] + paths).reshape(-1, dim + 1)
    points = 2 * grid / n - 1
    if hole:
        cells = cells[np.abs(points[cells].mean(axis=1)).max(axis=1) > 1 / 3]
    used, cells = np.unique(cells, return_inverse=True)
    return MeshData(points[used], cells, "triangle" if dim == 2 else "tetrahedron")


def grouped(dim, n, hole=False):
    """A box with overlapping and disconnected subdomains, and partial and inner boundaries."""
    mesh = box(dim, n, hole)
    centres = mesh.points[mesh.cells].mean(axis=1)
    facets = np.unique(faces(mesh.cells), axis=0)
    x, y = mesh.points[facets][..., 0], mesh.points[facets][..., 1]
    subdomains = {"ends": np.abs(centres[:, 0]) > 2 / 3, "low": centres[:, 1] < -2 / 3}
    boundaries = {
        "top": y == 1,
        "lid": (y == 1) & (x >= 0),
        "baffle": np.isclose(y, 2 / 3) & (np.abs(x) < 0.4),
    }
    return replace(
        mesh,
        subdomains={name: np.flatnonzero(inside) for name, inside in subdomains.items()},
        boundaries={name: facets[on.all(axis=1)] for name, on in boundaries.items()},
    )


def curved(mesh):
    edges = faces(mesh.cells)
    numbers = number_rows(edges)
    middles = mesh.points[edges[np.unique(numbers, return_index=True)[1]]].mean(axis=1)
    cells = np.hstack([mesh.cells, len(mesh.points) + numbers.reshape(-1, 3)])
    return replace(mesh, points=np.vstack([mesh.points, middles]), cells=cells, degree=2)


def bent(mesh):
    x = mesh.points.copy()
    x[:, 0] = 1.3 * x[:, 0] + 0.3 * x[:, 0] ** 2
    x[:, 1] += 0.15 * np.sin(1.5 * x[:, 0])
    return replace(mesh, points=x)


def ball(dim, n):
    """An ellipse or ellipsoid with its whole boundary named."""
    mesh = box(dim, n)
    x = np.tan(mesh.points * np.pi / 4)
    x *= (np.abs(x).max(axis=1) / np.maximum(np.linalg.norm(x, axis=1), 1e-9))[:, None]
    facets = faces(mesh.cells)
    return replace(
        mesh, points=x * [1.6, 0.8, 1][:dim], boundaries={"front": facets[twins(facets) < 0]}
    )


CASES = {
    "square": (lambda: box(2, 8), 0.25),
    "finer": (lambda: bent(grouped(2, 6, hole=True)), 0.12),
    "coarser": (lambda: bent(grouped(2, 30, hole=True)), 0.2),
    "curved": (lambda: bent(curved(grouped(2, 12, hole=True))), 0.22),
    "ellipse": (lambda: ball(2, 24), 0.14),
    "cavity": (lambda: bent(grouped(3, 6, hole=True)), 0.4),
    "ellipsoid": (lambda: ball(3, 6), 0.35),
}


@cache
def remeshed(case):
    build, size = CASES[case]
    old = build()
    return old, remesh(old, np.full(len(old.points), size))
