"""Finer and coarser meshes of the same domain."""

import numpy as np
import pytest
from dolfinx.mesh import CellType, create_rectangle
from mpi4py import MPI

import fbcontrol as fb
from fbcontrol.domain.quality import volumes
from fbcontrol.remesh.resizing import coarser, finer
from meshes import bent, box

CELLS = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]

BALL = """SetFactory("OpenCASCADE"); {}; Physical {}("inside") = {{1}}; Mesh.MeshSizeMax = {};"""
ROUND = {
    "disc": ("Disk(1) = {0, 0, 0, 1}", "Surface", 0.4, np.pi),
    "quadrant": ("Disk(2) = {0, 0, 0, 1}; Rectangle(3) = {0, 0, 0, 2, 2}; "
        "BooleanIntersection(1) = {Surface{2}; Delete;}{Surface{3}; Delete;}",
        "Surface", 0.4, np.pi / 4),
    "ball": ("Sphere(1) = {0, 0, 0, 1}", "Volume", 0.35, 4 * np.pi / 3),
    "cylinder": ("Cylinder(1) = {0, 0, 0, 0, 0, 1, 1}", "Volume", 0.4, np.pi),
}  # fmt: skip


def groups(domain):
    """The volume of each subdomain, and the box around each boundary."""
    cells = volumes(domain.points, domain.owned_cells, domain.cell_type, domain.degree)
    own = {name: cells[rows[rows < len(cells)]].sum() for name, rows in domain.subdomains.items()}
    found = [domain.comm.allreduce(own[name]) for name in sorted(own)]
    points = [domain.boundary_points(name) for name in sorted(domain.boundaries)]
    return np.concatenate(
        [found, *(x.min(axis=0) for x in points), *(x.max(axis=0) for x in points)]
    )


@pytest.mark.mpi
@pytest.mark.parametrize("cell", CELLS)
def test_a_box_is_split_and_thinned_with_its_groups(cell):
    coarse, fine = box(cell, 4), box(cell, 8)
    for found, expected in ((finer(coarse), fine), (coarser(fine), coarse)):
        assert found.num_cells == expected.num_cells
        assert groups(found) == pytest.approx(groups(expected))
        assert found.min_quality() >= 0.8 * expected.min_quality()
        for name in (*expected.boundaries, None):
            assert len(found.boundary_points(name)) == len(expected.boundary_points(name))


@pytest.mark.parametrize("cell", CELLS[1:])
def test_curved_cells_keep_their_shape(cell):
    coarse = box(cell, 2, degree=2, warp=bent)
    fine = finer(coarse)
    assert (fine.degree, fine.num_cells) == (2, coarse.num_cells * 2**coarse.dim)
    assert groups(fine)[:2] == pytest.approx(groups(coarse)[:2], rel=1e-12)


@pytest.mark.parametrize("shape", ROUND)
def test_straight_cells_come_nearer_to_a_round_boundary(shape, tmp_path):
    *words, exact = ROUND[shape]
    (path := tmp_path / "round.geo").write_text(BALL.format(*words))
    coarse = fb.read_mesh(path).copy()  # A copy knows nothing of the script.
    assert 0.2 < (finer(coarse).volume() - exact) / (coarse.volume() - exact) < 0.4


def test_a_blunt_corner_stays_one():
    def roof(x):
        return np.column_stack([x[:, 0], x[:, 1] * (1 - 0.2 * abs(x[:, 0] - 0.5))])

    assert finer(box(warp=roof)).volume() == pytest.approx(0.95, rel=1e-13)


@pytest.mark.parametrize(
    "size", ["Mesh.MeshSizeMax = 0.2", "DefineConstant[h = 0.2]; Mesh.MeshSizeMax = h"]
)
def test_a_script_is_meshed_again_unless_it_or_its_mesh_has_changed(size, tmp_path):
    text = f'SetFactory("OpenCASCADE"); Disk(1) = {{0, 0, 0, 1}}; {size};'
    (path := tmp_path / "disc.geo").write_text(text)
    domain = fb.read_mesh(path)
    assert finer(domain).num_cells == fb.read_mesh(path, 0.1).num_cells != 4 * domain.num_cells
    assert coarser(domain).num_cells == fb.read_mesh(path, 0.4).num_cells

    in_metres = fb.read_mesh(path)
    in_metres.points[:] *= 1e-3
    assert finer(in_metres).volume() == pytest.approx(np.pi * 1e-6, rel=3e-3)
    path.write_text(text.replace("1}", "1.05}"))
    assert finer(domain).num_cells == 4 * domain.num_cells


def test_other_triangles_are_remeshed_and_other_quadrilaterals_stay():
    assert coarser(box(n=12, warp=bent)).num_cells < 0.5 * 2 * 12**2
    assert coarser(box("quadrilateral", 8, warp=bent)) is None
    graded = fb.Domain(
        create_rectangle(MPI.COMM_WORLD, [(0, 0), (1, 1)], [7, 2], CellType.quadrilateral)
    )
    graded.points[:, 0] **= 3
    assert (coarser(graded).num_cells, coarser(graded).volume()) == (8, pytest.approx(1))


def test_a_layer_too_thin_to_bend_gives_a_warning():
    ring = box("quadrilateral", 4, MPI.COMM_SELF)
    radius, angle = (
        np.interp(ring.points[:, 0], [0, 0.25, 1], [1, 1.005, 2]),
        1.5 * ring.points[:, 1],
    )
    ring.points[:] = np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])
    with pytest.warns(UserWarning, match="too thin"):
        assert fb.curved(ring).volume() == pytest.approx(ring.volume())
