"""Parts of a mesh that touch or overlap without being glued."""

from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

# isort: split
import dolfinx
import numpy as np
import pytest

import fbcontrol as fb
from fbcontrol.domain.contact import find_contact
from fbcontrol.files.mesh_data import MeshData

pytestmark = pytest.mark.filterwarnings("error")

ROOT = Path(__file__).parents[2]
CELLS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
OCC = 'SetFactory("OpenCASCADE"); Mesh.MeshSizeMax = 0.3;\n'
RING = "Disk(1) = {0, 0, 0, 1}; Disk(2) = {0, 0, 0, 0.5};"
RING += "BooleanDifference{ Surface{1}; Delete; }{ Surface{2}; Delete; }"


def box(cell_type, n, low=0.0, size=1.0):
    dim, kind = CELLS[cell_type], dolfinx.mesh.CellType[cell_type]
    if dim == 1:
        mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, n)
    else:
        create = dolfinx.mesh.create_unit_square if dim == 2 else dolfinx.mesh.create_unit_cube
        mesh = create(MPI.COMM_SELF, *[n] * dim, kind)
    points = np.resize(low, dim) + size * mesh.geometry.x[:, :dim]
    return MeshData(points, mesh.geometry.dofmaps[0], cell_type)


def joined(first, second, unit=1.0):
    points = unit * (np.vstack([first.points, second.points]) + 7.7)
    cells = np.vstack([first.cells, second.cells + len(first.points)])
    return replace(first, points=points, cells=cells)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e6])
@pytest.mark.parametrize("cell_type", CELLS)
@pytest.mark.parametrize(
    ("n", "low", "size", "meets"),
    [
        (2, [1, 0, 0], 1, True),
        (3, [1, 0.13, 0.21], 0.7, True),
        (1, [0.6, 0.6, 0.6], 1, True),
        (1, [0.1, 0.2, 0.3], 0.01, True),
        (3, [1.0001, 0, 0], 1, False),
    ],
)
def test_two_boxes(cell_type, unit, n, low, size, meets):
    place = find_contact(joined(box(cell_type, 2), box(cell_type, n, low, size), unit))
    assert (place is not None) == meets
    if meets:
        assert low[0] - 1e-6 < place[0] / unit - 7.7 < 1 + 1e-6


def test_slender_parts_that_cross():
    flat = box("quadrilateral", 1, [0, 0.2], [1, 0.01])
    upright = box("quadrilateral", 1, [0.2, 0], [0.01, 1])
    assert find_contact(joined(flat, upright)) == pytest.approx([7.9, 7.9], abs=0.011)


def read(folder, script):
    (folder / "a.geo").write_text(OCC + script)
    return fb.read_mesh(folder / "a.geo")


@pytest.mark.parametrize(
    "script",
    [
        RING + "Disk(3) = {0, 0, 0, 0.5}; Transfinite Curve{4} = 8;",
        RING + "Disk(3) = {0, 0, 0, 0.5}; Transfinite Curve{4} = 30; Mesh.ElementOrder = 2;",
        "Box(1) = {0, 0, 0, 1, 1, 1}; Sphere(2) = {0.5, 0.5, 0.5, 0.2};",
        # Two surfaces that share the ends of their common side, but not the side.
        'SetFactory("Built-in"); Geometry.AutoCoherence = 0; Point(1) = {0, 0, 0};'
        "Point(2) = {0, 1, 0}; Point(3) = {1, 0, 0}; Point(4) = {-1, 0, 0}; Line(1) = {1, 2};"
        "Line(2) = {2, 3}; Line(3) = {3, 1}; Line(4) = {1, 2}; Line(5) = {2, 4}; Line(6) = {4, 1};"
        "Curve Loop(1) = {1:3}; Curve Loop(2) = {4:6}; Plane Surface(1) = {1};"
        "Plane Surface(2) = {2};",
    ],
)
def test_unglued_scripts_warn(tmp_path, script):
    with pytest.warns(UserWarning, match="without being glued"):
        read(tmp_path, script)


def test_a_curved_part_in_a_close_hole_is_apart(tmp_path):
    domain = read(tmp_path, RING + "Disk(3) = {0, 0, 0, 0.498}; Mesh.ElementOrder = 2;")
    assert domain.volume() == pytest.approx(np.pi * (1 - 0.5**2 + 0.498**2), rel=1e-3)


@pytest.mark.parametrize(
    "path",
    [*ROOT.glob("meshes/*.geo"), *ROOT.glob("validation/meshes/*.geo")],
    ids=lambda p: p.stem,
)
def test_our_own_meshes_give_no_warning(path):
    h = None if path.stem in ("nozzle", "ampoule", "pools", "thread") else 0.15  # In metres.
    assert find_contact(fb.read_mesh(path, h=h).gather()) is None
