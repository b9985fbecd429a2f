"""DOLFINx meshes, tags and markers that are given to a domain."""

from mpi4py import MPI

# isort: split
import warnings

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from domain.test_contact import CELLS, box, joined

import fbcontrol as fb
from fbcontrol.domain.distribution import create_mesh, share_of

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("error")]

COMM = MPI.COMM_WORLD


def square(n, size=1.0):
    return dolfinx.mesh.create_rectangle(COMM, [[0, 0], [size, size]], [n, n])


def left_tags(mesh):
    facets = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[0] == 0)
    return dolfinx.mesh.meshtags(mesh, 1, facets, 6)


def warnings_of(mesh, **regions):
    """What all ranks are warned of when they make a domain."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fb.Domain(mesh, **regions)
    return COMM.allreduce("".join(str(warning.message) for warning in caught))


def test_tags_must_be_those_of_the_mesh():
    mesh = square(4)
    tags = left_tags(mesh)
    assert len(fb.Domain(mesh, facet_tags=tags).boundary_points(6)) == 5
    with pytest.raises(fb.InputError, match="another mesh"):
        fb.Domain(square(6), facet_tags=tags)
    with pytest.raises(fb.InputError, match="Give them as facet_tags"):
        fb.Domain(mesh, cell_tags=tags)


def test_tags_of_an_equal_mesh_serve():
    first, second = (dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 4, 4) for _ in range(2))
    assert not fb.Domain(second, facet_tags=left_tags(first)).boundary_points(6)[:, 0].any()


def test_a_flat_mesh_in_space_is_told_its_gdim():
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(3,)))
    mesh = dolfinx.mesh.create_mesh(MPI.COMM_SELF, np.array([[0, 1, 2]]), element, np.eye(3))
    with pytest.raises(fb.InputError, match="gdim=2"):
        fb.Domain(mesh)


@pytest.mark.parametrize("cell_type", CELLS)
@pytest.mark.parametrize(
    ("low", "size", "meets"),
    [([1, 0, 0], 1, True), ([1, 0.13, 0.21], 0.7, True), (0.45, 0.01, True), (1.001, 1, False)],
)
def test_unglued_parts_are_warned_of(cell_type, low, size, meets):
    data = joined(box(cell_type, 5), box(cell_type, 3, low, size))
    mesh = create_mesh(share_of(data if COMM.rank == 0 else None, COMM), COMM)
    assert ("without being glued" in warnings_of(mesh)) == meets


@pytest.mark.parametrize(
    ("size", "marker", "warns"),
    [
        (5e-9, lambda x: np.isclose(x[0], 0), True),
        (3e-8, lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 3e-8), True),
        (5e-9, lambda x: np.isclose(x[0], 0, atol=1e-15), False),
        (5e-9, lambda x: x[0] < 2.5e-9, False),
        (1e-6, lambda x: np.isclose(x[0], 0), False),
    ],
)
def test_a_tolerance_wider_than_the_cells_is_warned_of(size, marker, warns):
    assert ("atol" in warnings_of(square(4, size), boundaries={"left": marker})) == warns
