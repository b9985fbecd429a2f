"""Shape costs measure distance, steer to their targets, and are differentiated exactly."""

import numpy as np
import pytest
from launch import stefan_main, summary
from pytest import approx

import fbcontrol as fb
from fbcontrol import physics
from fbcontrol.physics.polygons import simplified
from meshes import box

SQUARE = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
ELL = np.array([[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]]) * 0.6


def refined(polygon, count=100):
    return np.vstack(np.linspace(polygon, np.roll(polygon, -1, axis=0), count, False, axis=1))


def scaled(cost, domain=None, steps=1):
    """The mesh grows about the origin, by a factor 1 + c in each step."""

    def describe(m):
        m.move(m.control("c") * m.x)
        cost(m)

    return fb.Problem(describe, domain or box(n=8), dt=1, steps=steps)


def to_outline(points):
    return scaled(lambda m: m.final_cost(physics.region_misfit(m, physics.outline(m, points))))


@pytest.mark.mpi
def test_a_region_costs_half_its_squared_distance_near_an_outline():
    problem = to_outline(refined(SQUARE)[::-1])
    assert problem.cost(0) == approx(0, abs=5e-6)
    for gap in (-0.02, 0.02):  # Two sides of length 1 are off by the gap.
        assert problem.cost(gap) == approx(gap**2, rel=0.15)


def test_shrinking_does_not_pay():
    problem = to_outline(SQUARE)
    assert np.all(np.diff([problem.cost(c) for c in (-0.95, -0.7, -0.3, 0)]) < 0)


@pytest.mark.mpi
def test_a_boundary_on_a_concave_outline_is_differentiated():
    problem = scaled(lambda m: m.final_cost(physics.boundary_misfit(m, physics.outline(m, ELL))))
    assert fb.check(problem, 0.03).passed


@pytest.mark.mpi
@pytest.mark.parametrize("cell", ["interval", "tetrahedron"])
def test_an_ellipsoid_costs_its_whole_integral_when_the_region_vanishes(cell):
    domain = box(cell, 2)
    semi_axes, exact = {1: ([2], 8 / 3), 3: ([1, 2, 4], 4 * np.pi / 15 * 2**4)}[domain.dim]
    problem = scaled(
        lambda m: m.final_cost(physics.region_misfit(m, physics.ellipsoid(m, semi_axes))), domain
    )
    assert problem.cost(1e-6 - 1) == approx(exact, rel=1e-5)


@pytest.mark.mpi
def test_an_interface_tracks_a_moving_level_set():
    def track(m):
        position = m.series([0, 1, 2], [0.5, 0.6, 0.9])
        m.running_cost(physics.boundary_misfit(m, m.x[0] - position, "middle"))

    problem = scaled(track, steps=2)
    assert problem.cost(0) == approx((0.1**2 + 0.4**2) / 2)
    assert fb.minimize(problem).controls["c"] == approx([0.2, 0.5], abs=1e-4)


def test_a_long_outline_is_reduced_to_its_corners():
    assert sorted(map(tuple, simplified(refined(ELL), 48))) == sorted(map(tuple, ELL))


@pytest.mark.mpi
@pytest.mark.parametrize("degree", [1, 2])
def test_the_error_counts_both_directions(degree):
    domain = box(degree=degree)
    spike = [[0, 0], [1, 0], [1, 0.499], [3, 0.5], [1, 0.501], [1, 1], [0, 1]]
    assert physics.outline_error(domain, SQUARE) == approx(0, abs=1e-4)
    assert physics.outline_error(domain, spike) == approx(2 / np.hypot(3, 0.5), rel=1e-3)
    assert physics.outline_error(domain, SQUARE / 2) == approx(1, rel=1e-3)


@pytest.mark.parametrize(
    ("target", "message"),
    [
        (lambda m: physics.outline(m, SQUARE[[0, 2, 1, 3]]), "crosses"),
        (lambda m: physics.outline(m, SQUARE, corners=2), "at least 3"),
        (lambda m: physics.ellipsoid(m, [1, 2, 3]), "needs 2 semi-axes"),
        (lambda m: physics.ellipsoid(m, [1, 0]), "positive"),
        (lambda m: SQUARE, "physics.outline"),
    ],
)
def test_bad_targets_are_refused(target, message):
    with pytest.raises(fb.InputError, match=message):
        scaled(lambda m: physics.boundary_misfit(m, target(m)))


def test_the_stefan_demo_aims_at_an_outline_from_a_file(tmp_path):
    target = tmp_path / "target.csv"
    np.savetxt(target, 0.8 * SQUARE[::-1] - 0.4, delimiter=",")
    assert stefan_main(tmp_path / "out", "simulate", "--set", f"target={target}") == 0
    assert summary(tmp_path / "out")["metrics"]["shape_error"] == approx(0.1 / 0.8, rel=1e-3)
