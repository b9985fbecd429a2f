"""New meshes of deformed domains."""

from dataclasses import replace

import numpy as np
import pytest
from remesh_cases import CASES, ball, box, grouped, remeshed

from fbcontrol.domain.quality import shape, volumes
from fbcontrol.errors import InputError, RunError
from fbcontrol.remesh.mesher import remesh, require_remeshable
from fbcontrol.remesh.skeleton import faces, twins
from fbcontrol.remesh.slivers import remove_slivers


def arrays(mesh):
    return mesh.points, mesh.cells, mesh.cell_type, mesh.degree


def measure(mesh, name):
    corners = mesh.points[mesh.boundaries[name]]
    edges = corners[:, 1:] - corners[:, :1]
    return np.sqrt(np.linalg.det(edges @ edges.mT)).sum()


@pytest.mark.parametrize("case", CASES)
def test_new_mesh_is_good_and_keeps_its_groups(case):
    old, new = remeshed(case)
    quality, size = shape(*arrays(new))
    assert quality.min() > (0.75 if new.cell_type == "triangle" else 0.35)
    assert np.median(size) == pytest.approx(CASES[case][1], rel=0.25)
    assert len(np.unique(new.cells)) == len(new.points)
    before, after = volumes(*arrays(old)), volumes(*arrays(new))
    assert after.sum() == pytest.approx(before.sum(), rel=1e-3)
    for name, cells in old.subdomains.items():
        assert after[new.subdomains[name]].sum() == pytest.approx(before[cells].sum(), rel=1e-3)
    for name in old.boundaries:
        assert measure(new, name) == pytest.approx(measure(old, name), rel=5e-3)


def test_two_triangles_share_each_corner_of_a_square():
    _, new = remeshed("square")
    corners = (np.abs(new.points) == 1).all(axis=1)
    assert np.bincount(new.cells.ravel())[corners].tolist() == [2, 2, 2, 2]


def test_curved_edges_stay_on_the_old_curve():
    _, new = remeshed("curved")
    on_top = np.isin(new.cells[:, [[1, 2], [0, 2], [0, 1]]], new.boundaries["top"]).all(axis=2)
    x, y = new.points[new.cells[:, 3:][on_top]].T
    assert y == pytest.approx(1 + 0.15 * np.sin(1.5 * x), abs=2e-4)


def test_sizes_may_be_graded():
    old = box(2, 10)
    new = remesh(old, 0.16 + 0.12 * old.points[:, 0])
    wanted = 0.16 + 0.12 * new.points[new.cells, 0].mean(axis=1)
    assert np.quantile(shape(*arrays(new))[1] / wanted, [0.05, 0.95]) == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("old", [ball(2, 12), grouped(2, 6), box(3, 3)])
def test_round_off_changes_no_cell(old):
    noise = 1e-15 * np.random.default_rng(0).normal(size=old.points.shape)
    sizes = np.full(len(old.points), 0.25 if old.cell_type == "triangle" else 0.5)
    first, second = remesh(old, sizes), remesh(replace(old, points=old.points + noise), sizes)
    assert np.array_equal(first.cells, second.cells)
    assert first.points == pytest.approx(second.points, abs=1e-12)


def test_slivers_between_boundary_nodes_are_removed():
    points = np.array([[1, 0, 0.05], [-1, 0, 0.05], [0, 1, -0.05], [0, -1, -0.05], [0, 0, -1.3]])
    cells = np.array([[0, 1, 2, 3], [0, 4, 2, 3], [4, 1, 2, 3]])
    negative = shape(points, cells, "tetrahedron", 1)[0] < 0
    cells[negative, :2] = cells[negative, 1::-1]
    hull = faces(cells)[twins(faces(cells)) < 0]
    new = remove_slivers(points, cells, np.zeros(3, dtype=int), hull)[:2]
    assert shape(*new, "tetrahedron", 1)[0].min() > 0.5
    before = volumes(points, cells, "tetrahedron", 1).sum()
    assert volumes(*new, "tetrahedron", 1).sum() == pytest.approx(before)


def test_a_tangled_mesh_is_refused():
    old = box(2, 4)
    old.points[2] = [1.3, 0.1]
    with pytest.raises(RunError, match="runs into itself"):
        remesh(old, np.full(len(old.points), 0.5))


@pytest.mark.parametrize("kind", [("quadrilateral", 1), ("hexahedron", 1), ("tetrahedron", 2)])
def test_other_cells_are_refused(kind):
    with pytest.raises(InputError, match=f"not available for {kind[0]}"):
        require_remeshable(*kind)
