"""What `h` does to a .geo script, and the cache of its mesh."""

import numpy as np
import pytest

from fbcontrol.files.meshes import read_data

pytestmark = pytest.mark.filterwarnings("error")

SQUARE = """
Point(1) = {0, 0, 0, lc}; Point(2) = {1, 0, 0, lc}; Point(3) = {1, 1, 0, lc};
Point(4) = {0, 1, 0, lc}; Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1};
"""
PLAIN = "lc = 0.25;" + SQUARE
DECLARED = "DefineConstant[h = 0.25]; lc = h;" + SQUARE
GRID = "Transfinite Curve{1:4} = 5; Transfinite Surface{1}; Recombine Surface{1};\n"
RECTANGLE = 'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 1, 1};\n'


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))

    def read(script, h=None):
        (tmp_path / "a.geo").write_text(script + "\n")
        return read_data(tmp_path / "a.geo", h)

    return read


def levels(mesh, axis):
    return np.unique(mesh.points[:, axis].round(7))


def edges_on(mesh, axis, value):
    """The lengths of the edges on a side of the square, in their order."""
    vertices = mesh.points[np.unique(mesh.cells[:, :3])]
    return np.diff(np.sort(vertices[np.isclose(vertices[:, axis], value), 1 - axis]))


@pytest.mark.parametrize("top", [PLAIN, DECLARED])
@pytest.mark.parametrize(("h", "cells"), [(0.5, 4), (0.2, 25), (0.05, 400)])
def test_transfinite_counts_follow_h(read, top, h, cells):
    mesh = read(top + GRID, h)
    assert (mesh.cell_type, len(mesh.cells)) == ("quadrilateral", cells)


def test_a_progression_keeps_its_shape(read):
    script = PLAIN + GRID + "Transfinite Line{1, -3} = 4 + 1 Using Progression 2; // Mesh 2;"
    coarse, fine = read(script), read(script, 4 / 15)
    assert levels(fine, 0)[::2] == pytest.approx(levels(coarse, 0), abs=1e-5)


def test_counts_that_must_add_up_are_multiplied_by_a_whole_number(read):
    script = PLAIN.replace("Line(1) = {1, 2};", "Point(5) = {0.5, 0, 0}; Line(1) = {1, 5};")
    script = script.replace(
        "Curve Loop(1) = {1:4}", "Line(5) = {5, 2}; Curve Loop(1) = {1, 5, 2:4}"
    )
    script += GRID.replace("Surface{1};", "Surface{1} = {1:4};", 1) + "Transfinite Curve{1, 5} = 3;"
    with pytest.warns(UserWarning, match="cannot be met.*size 0.125"):
        assert len(read(script, 0.2).cells) == 64


@pytest.mark.parametrize("layers", ["4", "{2, 2}, {0.5, 1}", "n[], {1}"])
def test_layers_follow_h(read, layers):
    extrusion = "n[] = {4}; Extrude {0, 0, 1} { Surface{1}; Layers{" + layers + "}; Recombine; }"
    mesh = read(PLAIN + GRID + extrusion, 0.125)
    assert (mesh.cell_type, len(mesh.cells)) == ("hexahedron", 512)
    assert levels(mesh, 2) == pytest.approx(np.arange(9) / 8)


@pytest.mark.parametrize(
    ("commands", "cell_type", "degree"),
    [
        ("Mesh 2; SetOrder 2;", "triangle", 2),
        ("Mesh 2; RecombineMesh; SetOrder 2;", "quadrilateral", 2),
        ("Mesh.MeshSizeFactor = 3; Mesh 2; RefineMesh;", "triangle", 1),
    ],
)
def test_mesh_commands_are_kept(read, commands, cell_type, degree):
    mesh = read(PLAIN + commands, 0.1)
    assert (mesh.cell_type, mesh.degree) == (cell_type, degree)
    assert np.isclose(mesh.points[:, 1], 0).sum() == 10 * degree + 1


def test_recombining_leaves_no_triangle(read):
    disc = 'SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 0.51}; Mesh 2; RecombineMesh;'
    assert read(disc, 0.05).cell_type == "quadrilateral"


@pytest.mark.parametrize("top", ['Include "sizes/h.geo";\n', "h = 0.4;", ""])
def test_sizes_at_points_keep_their_grading(read, tmp_path, top):
    (tmp_path / "sizes").mkdir()
    (tmp_path / "sizes/h.geo").write_text("DefineConstant[h = 0.25];")
    graded = "lc = h;" + SQUARE + "MeshSize{3} = h / 20;"
    expected = read("DefineConstant[h = 0.25];" + graded, 0.1)
    assert edges_on(read(top + graded, 0.1), 0, 1) == pytest.approx(edges_on(expected, 0, 1))


def test_a_size_field_keeps_its_grading(read):
    field = 'Field[1] = MathEval; Field[1].F = "0.01 + 0.09 * x"; Background Field = 1;'
    mesh = read(RECTANGLE + field, 0.05)
    assert edges_on(mesh, 0, 1).max() == pytest.approx(0.05, rel=0.1)
    assert edges_on(mesh, 0, 0).max() == pytest.approx(0.005, rel=0.1)


@pytest.mark.parametrize("sizes", ["", "MeshSize{:} = 1e-5;", "DefineConstant[h = 1];"])
def test_no_size_or_one_size_becomes_h(read, sizes):
    expected = read(RECTANGLE + "Mesh.MeshSizeMin = 0.2; Mesh.MeshSizeMax = 0.2;")
    assert np.array_equal(read(RECTANGLE + sizes, 0.2).points, expected.points)


def test_a_script_finds_its_files_and_saves_its_own_mesh(read, tmp_path):
    (tmp_path / "grid.geo").write_text(PLAIN + GRID)
    assert len(read('Include "grid.geo";\nMesh 2; Save "own.msh";\n', 0.1).cells) == 100
    with pytest.warns(UserWarning, match="h = 0.1 is ignored"):
        assert len(read_data(tmp_path / "own.msh", 0.1).cells) == 16
    with pytest.warns(UserWarning, match="h = 0.1 is ignored"):
        assert len(read('Merge "own.msh";', 0.1).cells) == 16
    with pytest.warns(UserWarning, match="h = 0.1 cannot be met"):
        assert len(read('Include StrCat("grid", ".geo");', 0.1).cells) == 16


@pytest.mark.parametrize(
    ("script", "words"),
    [
        (DECLARED + "Extrude {0, 0, 1} { Surface{1}; Layers{2}; }", "does not refine all"),
        (DECLARED + "Extrude {0, 0, h} { Surface{1}; }", "changes the shape"),
        (PLAIN + "Periodic Curve{2} = {-4};", "periodicity is ignored"),
        (PLAIN + 'Physical Curve("lost") = {9};', "unknown curve 9|no elements.*'lost'"),
    ],
)
def test_warnings_also_come_from_the_cache(read, tmp_path, script, words):
    for _ in range(2):
        with pytest.warns(UserWarning, match=words):
            read(script, 0.2)
        assert len(list(tmp_path.glob("fbcontrol/*.msh"))) == 1


def test_a_damaged_cached_mesh_is_made_again(read, tmp_path):
    expected = read(PLAIN)
    [entry] = tmp_path.glob("fbcontrol/*.msh")
    sound = entry.read_bytes()
    coordinate = expected.points[-1, 0]
    moved = sound.replace(coordinate.tobytes(), (coordinate + 0.01).tobytes())
    for damaged in (moved, sound[:500], b""):
        assert damaged != sound
        entry.write_bytes(damaged)
        assert np.array_equal(read(PLAIN).points, expected.points)
        assert entry.read_bytes() == sound
