"""Detection of boundaries that run into themselves."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from fbcontrol.domain.crossing import find_crossing


def loop(n):
    return np.column_stack([np.arange(n), (np.arange(n) + 1) % n])


def sheet(triangles, n=9):
    """A graded unit square in the plane z = 0."""
    x, y = np.meshgrid(*2 * [np.linspace(0, 1, n) ** 3])
    first = np.arange(n * n).reshape(n, n)[:-1, :-1].reshape(-1, 1)
    quads = first + np.array([0, 1, n, n + 1])
    facets = np.vstack([quads[:, :3], quads[:, 1:]]) if triangles else quads
    return np.column_stack([x.ravel(), y.ravel(), np.zeros(n * n)]), facets


def test_figure_of_eight_crosses_at_its_centre():
    t = np.linspace(0, 2 * np.pi, 100, endpoint=False) + 0.01
    points = np.column_stack([np.sin(t), np.sin(2 * t)]) + np.array([3, 4])
    facets = np.random.default_rng(0).permutation(loop(100))
    facets[::3] = facets[::3, ::-1]
    assert find_crossing(points, facets) == pytest.approx([3, 4], abs=1e-3)


@pytest.mark.parametrize(("reach", "crosses"), [(0.0, False), (0.45, False), (0.6, True)])
def test_a_closed_curve_crosses_once_it_has_an_inner_loop(reach, crosses):
    z = np.exp(2j * np.pi * (np.arange(90) + 0.3) / 90)
    z += reach * z**2
    found = find_crossing(np.column_stack([z.real, z.imag]), loop(90), closed=True)
    assert (found is not None) == crosses


@pytest.mark.parametrize("angle", [0, 0.6, 1])
def test_thin_graded_rectangle_does_not_cross(angle):
    x = np.linspace(0, 1, 50) ** 4
    z = np.concatenate([x, x[::-1] + 1e-6j]) * np.exp(1j * angle)
    assert find_crossing(np.column_stack([z.real, z.imag]), loop(100)) is None


@pytest.mark.parametrize("triangles", [True, False])
def test_sheets_cross_only_where_they_meet(triangles):
    points, facets = sheet(triangles)
    both = np.vstack([facets, facets + len(points)])
    turn = Rotation.from_rotvec([0.3, 0.5, 0.7])
    parallel = points + np.array([0, 0, 1e-5])
    assert find_crossing(turn.apply(np.vstack([points, parallel])), both) is None
    tilted = points + np.outer(points[:, 0] - 0.5, [0, 0, 1])
    cut = find_crossing(turn.apply(np.vstack([points, tilted])), both)
    assert turn.inv().apply(cut)[[0, 2]] == pytest.approx([0.5, 0])
