"""Mesh motion follows the normal velocity, keeps to the walls and spreads the nodes."""

from functools import partial

import numpy as np
import pytest
from cases import central_difference
from pytest import approx
from ufl import as_vector

import fbcontrol as fb
from fbcontrol import physics
from meshes import box, turned

pytestmark = pytest.mark.mpi

CHANNEL = {"free": "front", "sliding": ("bottom", "top"), "fixed": "back"}
INTERFACE = {"free": "middle", "sliding": None}
BEND = [[0, 0, 0.6, -0.2], [0, 0, 0, 0]]  # No net flux through a front that spans the channel.


def carried(m, **options):
    """The front follows the velocity c (x, y, y², 1)."""
    dim = m.domain.dim
    c = m.control("c", shape=(dim, dim + 2), time="constant")
    m.move(physics.mesh_velocity(m, c * as_vector([*m.x, m.x[dim - 1] ** 2, 1]), **options))
    m.final_cost(m.x[0] ** 3 * m.dx("east"))


def problem(domain, steps=10, **options):
    return fb.Problem(partial(carried, **options), domain, dt=1 / steps, steps=steps, scheme="bdf2")


def front(domain, c, steps=10, **options):
    """The nodes of the free boundary at time 1, from the bottom up."""
    run = problem(domain, steps, **options).simulate({"c": c})
    points = run.final.boundary_points(options["free"])
    return points[np.argsort(points[:, -1])]


@pytest.mark.parametrize("options", [CHANNEL, INTERFACE])
def test_nodes_stay_evenly_spread_on_a_front_that_bends(options):
    x, y = front(box(n=8), BEND, **options).T
    lengths = np.hypot(np.diff(x), np.diff(y))

    assert x - x[0] == approx(0.6 * y**2, abs=5e-3)
    assert y[[0, -1]] == approx([0, 1], abs=1e-14)
    assert np.ptp(lengths) < 0.03 * lengths.mean()  # Moving along x alone gives 0.4.


def test_a_tangential_velocity_moves_nothing():
    along = [[0, 0, 0, 0], [0, 1, -1, 0]]
    assert front(box(), along, **CHANNEL) == approx(front(box(), 0, **CHANNEL), abs=1e-12)


def test_the_volume_has_no_error_from_the_mesh():
    coarse, fine = (problem(box(), n, **CHANNEL).evaluate({"c": BEND}).volume for n in (20, 40))
    assert (4 * fine - coarse) / 3 == approx(1, abs=2e-6)  # Without the error of order dt².


def test_second_order_in_time():
    swirl = np.add(BEND, [[0.3, 0, 0, 0], [0, 0.5, -0.5, 0]])
    coarse, middle, fine = (front(box(), swirl, steps, **CHANNEL) for steps in (8, 16, 32))
    assert np.log2(np.abs(coarse - middle).max() / np.abs(middle - fine).max()) > 1.9


def test_contact_points_slide_along_oblique_walls():
    domain = box(warp=turned)
    along_x = [[0, 0, 0, 0.4], [0, 0, 0, 0]]
    x, y = turned(front(domain, along_x, **CHANNEL), -0.5).T

    assert x == approx(1 + 0.4 * np.cos(0.5), abs=1e-12)
    assert y == approx(np.linspace(0, 1, 5), abs=1e-12)


def test_a_contact_point_on_a_fixed_wall_is_pinned():
    shear = [[0, 0.5, 0, 0], [0, 0, 0, 0]]
    x, y = front(box(), shear, free="front", sliding="top", fixed=("back", "bottom")).T
    assert (x[0], y[0]) == (1, 0)
    assert x == approx(1 + 0.5 * y, abs=1e-5)


def test_a_curved_front_follows_a_parabola():
    x, y = front(box(degree=2), BEND, 20, **CHANNEL).T
    assert x == approx(0.8 + 0.6 * y**2, abs=5e-4)


def test_an_interval():
    assert front(box("interval"), [[0, 0, 0.3]], free="front", fixed="back") == approx(1.3)


def test_a_plane_tilts_between_the_walls_of_a_cube():
    tilt = np.zeros((3, 5))
    tilt[0, 1:3] = 0.2, -0.1
    x, y, z = front(box("tetrahedron", 2), tilt, **INTERFACE, method="elastic").T
    assert x == approx(0.5 + 0.2 * y - 0.1 * z, abs=1e-4)


def test_stiffening_spares_small_cells():
    def quality(method):
        graded = box(n=8, warp=lambda p: np.column_stack([1 - (1 - p[:, 0]) ** 1.5, p[:, 1]]))
        dent = {"c": [[0, 2, -2, -0.6], [0, 0, 0, 0]]}
        return problem(graded, **CHANNEL, method=method).evaluate(dent).min_quality

    assert quality("elastic") > 1.2 * quality("harmonic")


def test_derivative_matches_differences():
    elastic = problem(box(), 3, **CHANNEL, method="elastic")
    c, direction = elastic.pack({"c": BEND}), np.random.default_rng(0).standard_normal(8)
    difference = central_difference(elastic.cost, c, direction)
    assert elastic.derivative(c) @ direction == approx(difference, rel=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"free": "front", "fixed": "back"}, "no rule for a part"),
        ({"free": "front", "fixed": None}, "also given"),
        ({"free": None}, "needs a free boundary"),
        (CHANNEL | {"method": "stiff"}, "no mesh motion 'stiff'"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(fb.InputError, match=message):
        problem(box(), **options)


def test_a_speed_is_no_velocity():
    with pytest.raises(fb.InputError, match="vector of 2"):
        fb.Problem(lambda m: physics.mesh_velocity(m, m.x[0], **CHANNEL), box(), dt=1, steps=1)
