"""Shape costs measure distance, steer to their targets, and are differentiated exactly."""

import numpy as np
import pytest
from launch import stefan_main, summary
from pytest import approx
from scipy import special

import fbcontrol as fb
from fbcontrol import physics
from fbcontrol.assembly import cache
from fbcontrol.physics import mean_value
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
    assert sorted(map(tuple, simplified(refined(ELL), 48)[0])) == sorted(map(tuple, ELL))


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


def wavy(count):
    angle = np.arange(count) * 2 * np.pi / count
    return 0.5 + (0.6 + 0.1 * np.cos(3 * angle))[:, None] * np.column_stack(
        [np.cos(angle), np.sin(angle)]
    )


def misfits(points, **options):
    def describe(m):
        m.move(m.control("c") * (m.x + m.x[0] * m.x))
        target = physics.outline(m, points, **options)
        m.final_cost(physics.region_misfit(m, target))
        m.running_cost(physics.boundary_misfit(m, target))

    return fb.Problem(describe, box(n=8), dt=0.1, steps=2)


def test_the_level_in_numpy_has_the_derivatives_that_differences_give():
    points, step = np.random.default_rng(0).uniform(-0.3, 1.5, (40, 2)), 1e-6
    for order in (1, 2):
        found = mean_value.at_points(ELL, points, order)
        for axis, shift in enumerate(step * np.eye(2)):
            ahead, behind = (
                mean_value.at_points(ELL, points + s, order - 1) for s in (shift, -shift)
            )
            assert found[..., axis] == approx((ahead - behind) / (2 * step), rel=1e-5, abs=1e-7)


def test_a_long_outline_gives_what_a_compiled_one_gives(monkeypatch):
    compiled = misfits(wavy(12))
    monkeypatch.setattr(physics.shapes, "_MOST_COMPILED", 0)
    sampled = misfits(wavy(12))
    assert sampled.cost(0.5) == approx(compiled.cost(0.5), rel=2e-3)
    assert sampled.derivative(0.5)["c"] == approx(compiled.derivative(0.5)["c"], rel=2e-3)


@pytest.mark.mpi
def test_two_thousand_corners_are_exact_and_compile_nothing_new():
    coarser = misfits(wavy(200), corners=200).derivative(0.5)["c"]
    compiled = len(cache.loaded)
    assert misfits(wavy(2000), corners=2000).derivative(0.5)["c"] == approx(coarser, rel=1e-3)
    assert len(cache.loaded) == compiled
    assert fb.check(misfits(wavy(60), corners=60), 0.5, hessian=True).passed


def test_the_integral_of_a_circles_own_level():
    circle = np.exp(2j * np.pi * np.arange(2000) / 2000)
    radii = (np.arange(2000) + 0.5) / 2000
    levels = -(1 - radii**2) / (2 * special.ellipe(radii**2))
    exact = np.mean(2 * np.pi * radii * levels)
    assert mean_value.own_integral(np.column_stack([circle.real, circle.imag])) == approx(
        exact, 1e-4
    )


def test_an_outline_that_loses_its_detail_is_reported():
    with pytest.warns(UserWarning, match="Raise corners"):
        misfits(wavy(200), corners=6)
