"""The demos of large deformation, in small."""

import large_deformation
import stefan3d

import fbcontrol as fb


def test_the_star_is_differentiated_through_remeshing():
    problem = large_deformation.case(large_deformation.Settings(h=0.1, steps=10)).problem
    assert problem.evaluate(40).remeshes > 0
    assert fb.check(problem, 40).passed


def test_heating_brings_the_cube_nearer_to_the_ellipsoid():
    case = stefan3d.case(stefan3d.Settings(h=0.2))
    cold, heated = (case.metrics(case.problem.simulate(c))["shape_error"] for c in (0, 10))
    assert 0.55 < cold <= 1 - 0.3 / 0.8  # The nodes around the middle of the face x = 0.3.
    assert heated < 0.7 * cold
