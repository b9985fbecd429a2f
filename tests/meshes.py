"""Small meshes with named regions."""

import basix.ufl
import numpy as np
from mpi4py import MPI

import fbcontrol as fb

import dolfinx  # isort: skip


def near(axis, value):
    return lambda x: np.isclose(x[axis], value)


def box(cell="triangle", n=4, comm=MPI.COMM_WORLD, degree=1, warp=None):
    """The unit interval, square or cube. "front" is x = 1; "middle" parts "west" and "east"."""
    kind = dolfinx.mesh.CellType[cell]
    if cell == "interval":
        mesh = dolfinx.mesh.create_unit_interval(comm, n)
    elif cell in ("triangle", "quadrilateral"):
        mesh = dolfinx.mesh.create_unit_square(comm, n, n, kind)
    else:
        mesh = dolfinx.mesh.create_unit_cube(comm, n, n, n, kind)
    if degree > 1:
        mesh = dolfinx.fem.interpolate_geometry(mesh, dolfinx.fem.coordinate_element(kind, degree))
    boundaries = {"back": near(0, 0), "front": near(0, 1), "middle": near(0, 0.5)}
    if cell != "interval":
        boundaries |= {"bottom": near(1, 0), "top": near(1, 1)}
    subdomains = {"west": lambda x: x[0] < 0.5, "east": lambda x: x[0] > 0.5}
    domain = fb.Domain(mesh, subdomains=subdomains, boundaries=boundaries)
    if warp:
        domain.points[:] = warp(domain.points)
    return domain


def bent(points):
    """A warp that curves every side."""
    return points + 0.06 * np.sin(2.5 * np.roll(points, 1, axis=1) + 0.4)


def turned(points, angle=0.5):
    """A warp that turns the mesh about the z-axis."""
    rotation = np.eye(points.shape[1])
    rotation[:2, :2] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
    return points @ rotation.T


def taylor_hood(m):
    cell = m.mesh.basix_cell()
    velocity = basix.ufl.element("Lagrange", cell, 2, shape=(m.domain.dim,))
    return basix.ufl.mixed_element([velocity, basix.ufl.element("Lagrange", cell, 1)])
