"""Other programs read the pieces of a series, and find every field in them."""

from types import SimpleNamespace

import meshio
import numpy as np
import pytest
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from mpi4py import MPI

import fbcontrol as fb
from fbcontrol.output.series import Series

NAMES = {
    "interval": ["line", "line3"],
    "triangle": ["triangle", "triangle6"],
    "quadrilateral": ["quad", "quad9"],
    "tetrahedron": ["tetra", "tetra10"],
    "hexahedron": ["hexahedron", "hexahedron27"],
}


def box(cell, comm=MPI.COMM_SELF, n=2):
    if cell == "interval":
        return mesh.create_unit_interval(comm, n)
    if cell in ("triangle", "quadrilateral"):
        return mesh.create_unit_square(comm, n, n, mesh.CellType[cell])
    return mesh.create_unit_cube(comm, n, n, n, mesh.CellType[cell])


def field(domain, kind, value):
    function = fem.Function(fem.functionspace(domain.mesh, kind))
    if callable(value):
        function.interpolate(value)
    else:
        function.x.array[:] = value
    return function


def write(folder, domain, fields):
    Series(folder, "series", np.arange(2))(
        SimpleNamespace(step=0, time=0.0, domain=domain, fields=fields)
    )
    domain.comm.barrier()
    return sorted(folder.rglob("*.vtu"))


@pytest.mark.parametrize("family", ["Lagrange", "DG"])
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("cell", NAMES)
def test_meshio_and_vtk_read_every_cell(tmp_path, cell, degree, family):
    import pyvista

    domain = fb.Domain(box(cell))
    [path] = write(tmp_path, domain, {"u": field(domain, (family, degree), lambda x: x[0] ** 2)})
    read = meshio.read(path)
    assert [(b.type, len(b)) for b in read.cells] == [(NAMES[cell][degree - 1], domain.num_cells)]
    assert read.point_data["u"].ravel() == pytest.approx(read.points[:, 0] ** 2)

    grid = pyvista.read(path)
    for index in range(grid.n_cells):  # Each cell is an affine image of VTK's reference cell.
        nodes = grid.get_cell(index).points
        reference = np.reshape(grid.GetCell(index).GetParametricCoords(), (-1, 3))
        affine = np.column_stack([reference, np.ones(len(nodes))])
        assert affine @ np.linalg.lstsq(affine, nodes)[0] == pytest.approx(nodes, abs=1e-12)


@pytest.mark.mpi
def test_a_rank_without_cells_writes_no_piece(tmp_path):
    import pyvista

    comm = MPI.COMM_WORLD
    folder, domain = comm.bcast(tmp_path), fb.Domain(box("quadrilateral", comm, n=1))
    [path] = write(folder, domain, {"u": field(domain, ("Lagrange", 1), 3)})
    assert meshio.read(path).point_data["u"].ravel().tolist() == [3] * 4
    assert pyvista.read(next(folder.rglob("*.pvtu"))).n_cells == 1


@pytest.mark.parametrize("degree", [0, 1])
def test_no_field_replaces_another_array(tmp_path, degree):
    halves = {"a": lambda x: x[0] < 0.5, "b": lambda x: x[0] > 0.5}
    domain = fb.Domain(box("triangle"), subdomains=halves)
    values = {"subdomain": 7, "u[0]": 8, "u[0] (field)": 9}
    fields = {name: field(domain, ("DG", degree), value) for name, value in values.items()}
    fields["u"] = field(domain, mixed_element([element("P", "triangle", 1)] * 2), 5)
    with pytest.warns(UserWarning, match="its name is taken"):
        [path] = write(tmp_path, domain, fields)
    read = meshio.read(path)
    arrays = read.point_data | read.cell_data
    assert {k: np.unique(np.round(v, 9)).tolist() for k, v in arrays.items()} == {
        "subdomain": [1, 2],
        "subdomain (field)": [7],
        "u[0]": [5],
        "u[1]": [5],
        "u[0] (field)": [9],
        "u[0] (field) (field)": [8],
    }
