"""Transfer of positions and fields between meshes."""

from dataclasses import replace
from functools import cache

import basix
import basix.ufl
import numpy as np
import pytest
from remesh_cases import CASES, box, remeshed

from fbcontrol.domain.quality import lagrange
from fbcontrol.remesh.skeleton import number_rows
from fbcontrol.remesh.transfer import Transfer


@cache
def transfer(case):
    return Transfer(*remeshed(case))


def element_of(name, cell):
    if name == "mini":
        bubble = basix.ufl.element("Bubble", cell, 3 if cell == "triangle" else 4)
        return basix.ufl.enriched_element([basix.ufl.element("P", cell, 1), bubble]).basix_element
    return basix.ufl.element(name[:-1], cell, int(name[-1])).basix_element


def mapped(mesh, X, derivatives=0):
    table = lagrange(mesh.cell_type, mesh.degree).tabulate(derivatives, X)[..., 0]
    return np.einsum("dpn,cna->cpda", table, mesh.points[mesh.cells])


def space(mesh, element):
    """The dofs of each cell, and the position of each dof."""
    x = mapped(mesh, element.points).reshape(-1, mesh.points.shape[1])
    dofs = np.arange(len(x)) if element.discontinuous else number_rows((x + np.pi).round(8))
    return dofs.reshape(len(mesh.cells), -1), x[np.unique(dofs, return_index=True)[1]]


def integral(mesh, element, values):
    X, weights = basix.make_quadrature(element.cell_type, 6)
    dx = np.abs(np.linalg.det(mapped(mesh, X, 1)[:, :, 1:])) * weights
    return (values @ element.tabulate(0, X)[0, :, :, 0].T * dx).sum()


def setting(case, name):
    old, new = remeshed(case)
    element = element_of(name, old.cell_type)
    return old, new, element, *space(old, element), *space(new, element)


@pytest.mark.parametrize("case", CASES)
def test_new_nodes_are_affine_combinations_of_old_ones(case):
    old, new = remeshed(case)
    W = transfer(case).positions()
    assert W @ old.points == pytest.approx(new.points, abs=1e-11)
    assert W.sum(axis=1) == pytest.approx(1, abs=1e-11)
    for name, facets in new.boundaries.items():
        sources = W[np.unique(facets)].indices
        assert np.isin(sources[np.isin(sources, old.cells[:, :3])], old.boundaries[name]).all()


@pytest.mark.parametrize("conservative", [False, True])
@pytest.mark.parametrize(
    ("case", "name"),
    [
        *(("ellipse", name) for name in ("P1", "P2", "P3", "DG1", "mini")),
        ("curved", "P2"),
        ("cavity", "P1"),
        ("ellipsoid", "P2"),
    ],
)
def test_linear_fields_are_kept_and_the_transpose_is_exact(case, name, conservative):
    _, _, element, old_dofs, old_x, new_dofs, new_x = setting(case, name)
    T = transfer(case).field(element, old_dofs, new_dofs, conservative)
    slope = [1, -2, 3][: old_x.shape[1]]
    assert T @ (1 + old_x @ slope) == pytest.approx(1 + new_x @ slope, abs=1e-8)
    random = np.random.default_rng(0)
    u, v = random.normal(size=len(old_x)), random.normal(size=len(new_x))
    assert v @ (T @ u) == pytest.approx((v @ T) @ u, rel=1e-10)


@pytest.mark.parametrize("name", ["P1", "DG0"])
@pytest.mark.parametrize("case", ["square", "coarser", "curved", "ellipsoid"])
def test_projection_keeps_the_integral(case, name):
    old, new, element, old_dofs, old_x, new_dofs, _ = setting(case, name)
    u = np.exp(-2 * ((old_x - 0.4) ** 2).sum(axis=1))
    v = transfer(case).field(element, old_dofs, new_dofs, True) @ u
    before, after = integral(old, element, u[old_dofs]), integral(new, element, v[new_dofs])
    assert after == pytest.approx(before, rel=2e-3)


@pytest.mark.parametrize("conservative", [False, True])
def test_jumps_across_interfaces_survive(conservative):
    old, new, element, old_dofs, _, new_dofs, _ = setting("coarser", "DG1")
    u, v = (np.isin(range(len(m.cells)), m.subdomains["low"]).repeat(3) * 1.0 for m in (old, new))
    T = transfer("coarser").field(element, old_dofs, new_dofs, conservative)
    assert T @ u == pytest.approx(v, abs=1e-10)


@pytest.mark.parametrize("conservative", [False, True])
def test_a_field_on_a_subdomain_reads_nothing_else(conservative):
    old, new, element, old_dofs, old_x, new_dofs, new_x = setting("coarser", "P2")
    cells = old.subdomains["ends"], new.subdomains["ends"]
    T = transfer("coarser").field(element, old_dofs, new_dofs, conservative, cells=cells)
    u, v = np.full(len(old_x), 1e30), np.zeros(len(new_x))
    u[old_dofs[cells[0]]], v[new_dofs[cells[1]]] = 2, 2
    assert T @ u == pytest.approx(v, abs=1e-9)


def test_points_outside_the_old_mesh_are_extrapolated():
    old, new = box(2, 4), box(2, 5)
    new = replace(new, points=1.01 * new.points)
    element = element_of("DG1", "triangle")
    (old_dofs, old_x), (new_dofs, new_x) = space(old, element), space(new, element)
    T = Transfer(old, new).field(element, old_dofs, new_dofs, False)
    assert T @ (3 + old_x[:, 0]) == pytest.approx(3 + new_x[:, 0])
