"""XDMF meshes with their facet tags in a second file, and with unmarked entities."""

from itertools import combinations

from mpi4py import MPI

# isort: split
import dolfinx
import meshio
import numpy as np
import pytest

import fbcontrol as fb
from fbcontrol.cli import command
from fbcontrol.files.meshes import read_data

pytestmark = pytest.mark.filterwarnings("error")

POINTS = np.array([[x, y] for y in range(4) for x in range(4)]) / 3
CORNERS = np.array([x + 4 * y for y in range(3) for x in range(3)])
CELLS = (CORNERS[:, None, None] + [[0, 1, 5], [0, 5, 4]]).reshape(-1, 3)
EDGES = np.unique([sorted(pair) for cell in CELLS for pair in combinations(cell, 2)], axis=0)
LEFT, FRONT, TOP = ((POINTS[EDGES, a] == v).all(axis=1) for a, v in [(0, 0), (0, 1 / 3), (1, 1)])
MARKS = 5 * LEFT + 6 * FRONT + 7 * TOP
MARKED = MARKS > 0


def write_cells(path, **options):
    meshio.write(path, meshio.Mesh(POINTS, {"triangle": CELLS}, **options))
    return path


def write_facets(path, points=POINTS, edges=EDGES[MARKED], marks=MARKS[MARKED], **options):
    meshio.write(path, meshio.Mesh(points, {"line": edges}, cell_data={"f": [marks]}), **options)
    return path


def assert_marked(mesh, others=()):
    assert set(mesh.boundaries) == {"5", "6", "7", *others}
    for name, (axis, value) in {"5": (0, 0), "6": (0, 1 / 3), "7": (1, 1)}.items():
        assert mesh.points[mesh.boundaries[name], axis] == pytest.approx(np.full((3, 2), value))


@pytest.mark.parametrize(
    ("mesh", "facets"),
    [
        ("mesh", "mf"),
        ("tank", "tank_facet_region"),
        ("a1_domain", "a1_boundaries"),
        ("a", "facets"),
    ],
)
def test_the_companion_is_found(tmp_path, mesh, facets):
    write_facets(tmp_path / f"{facets}.xdmf")
    write_facets(tmp_path / "other_facets.xdmf", marks=MARKS[MARKED] + 10)
    assert_marked(read_data(write_cells(tmp_path / f"{mesh}.xdmf")))


def test_two_companions_or_a_stale_one_are_not_read(tmp_path):
    mesh = write_cells(tmp_path / "mesh.xdmf")
    stale = write_facets(tmp_path / "facets.xdmf", points=1.1 * POINTS)
    with pytest.warns(UserWarning, match="not facets of the mesh"):
        assert read_data(mesh).boundaries == {}
    with pytest.raises(fb.InputError, match=r"facets\.xdmf.*not facets of the mesh"):
        fb.read_mesh(mesh, facets=stale)
    write_facets(tmp_path / "facets.xdmf")
    write_facets(tmp_path / "boundaries.xdmf")
    with pytest.warns(UserWarning, match="Choose one"):
        assert read_data(mesh).boundaries == {}


def test_a_facet_file_with_its_own_points(tmp_path, capsys):
    used, edges = np.unique(EDGES[MARKED], return_inverse=True)
    points = np.pad(POINTS[used[::-1]], ((0, 0), (0, 1))).astype(np.float32)
    facets = write_facets(tmp_path / "b.xdmf", points, len(used) - 1 - edges)
    mesh = write_cells(tmp_path / "a.xdmf")
    assert_marked(fb.read_mesh(mesh, facets=facets).gather())
    command.main(["mesh", str(mesh), "--facets", str(facets)])
    assert "6: 3 facets" in capsys.readouterr().out


@pytest.mark.parametrize("with_mesh", [False, True])
def test_a_pair_from_dolfinx(tmp_path, with_mesh):
    mesh = dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 2, 2, 2)
    mesh.topology.create_connectivity(2, 3)
    left = dolfinx.mesh.locate_entities(mesh, 2, lambda x: x[0] < 0.1)
    with dolfinx.io.XDMFFile(mesh.comm, tmp_path / "mesh.xdmf", "w") as file:
        file.write_mesh(mesh)
    with dolfinx.io.XDMFFile(mesh.comm, tmp_path / "mt.xdmf", "w") as file:
        if with_mesh:
            file.write_mesh(mesh)
        file.write_meshtags(dolfinx.mesh.meshtags(mesh, 2, left, 5), mesh.geometry)
    data = read_data(tmp_path / "mesh.xdmf")
    assert data.points[data.boundaries["5"], 0] == pytest.approx(np.zeros((8, 3)))
    if not with_mesh:
        with pytest.raises(fb.InputError, match="facets=FILE"):
            read_data(tmp_path / "mt.xdmf")


@pytest.mark.parametrize("storage", ["HDF", "XML"])
@pytest.mark.parametrize(
    "filler", [np.uint64(2**64 - 1), np.int32(2**31 - 1), np.int32(-1), np.uint64(0), np.int32(99)]
)
def test_unmarked_facets(tmp_path, filler, storage):
    marks = np.where(MARKED, MARKS.astype(filler.dtype), filler)
    write_facets(tmp_path / "facets.xdmf", edges=EDGES, marks=marks, data_format=storage)
    data = read_data(write_cells(tmp_path / "mesh.xdmf"))
    rest = [str(filler)] if filler in (0, 99) else []
    assert_marked(data, rest)
    assert [len(data.boundaries[name]) for name in rest] == [6] * len(rest)


def test_an_interface_may_have_the_number_zero(tmp_path):
    write_facets(tmp_path / "facets.xdmf", marks=MARKS[MARKED] - 6 * FRONT[MARKED])
    assert len(read_data(write_cells(tmp_path / "mesh.xdmf")).boundaries["0"]) == 3


def test_unmarked_cells(tmp_path):
    marks = np.array([0] * 3 + [1] * 4 + [2**64 - 1] * 11, np.uint64)
    data = read_data(write_cells(tmp_path / "a.xdmf", cell_data={"f": [marks]}))
    assert {name: len(cells) for name, cells in data.subdomains.items()} == {"0": 3, "1": 4}
    assert len(data.cells) == 18


def test_a_facet_file_is_no_mesh(tmp_path):
    with pytest.raises(fb.InputError, match="holds facet tags"):
        read_data(write_facets(tmp_path / "a.xdmf"))
    with pytest.warns(UserWarning, match="facet tags of a 2D"):
        read_data(write_facets(tmp_path / "a.xdmf", edges=EDGES[TOP], marks=MARKS[TOP]))
