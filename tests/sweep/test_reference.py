"""The paper's Stefan problem against the values of independent programs."""

import numpy as np
import pytest
from pytest import approx
from stefan_reference import TABLE, problem

import fbcontrol as fb

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("n", [16, 64])
def test_reference_table(n):
    stefan = problem(n)
    run = stefan.evaluate(10)
    derivative = stefan.unpack(run.derivative())["c"]

    assert derivative.shape == (30, 6, 6)
    found = run.cost, derivative.sum(), derivative[0, 2, 2], run.volume
    assert found == approx(TABLE[n][:4], rel=1e-9, abs=0)
    assert run.hessian(np.ones(derivative.size)).sum() == approx(TABLE[n][4], rel=1e-8, abs=0)


def test_taylor_rates_and_symmetry():
    stefan = problem(8)
    check = fb.check(stefan, 10, hessian=True)
    a, b = np.random.default_rng(0).standard_normal((2, 30 * 36))

    assert min(check.taylor_rates) >= 1.9
    assert min(check.hessian_rates) >= 2.9
    assert stefan.hessian(10, a) @ b == approx(stefan.hessian(10, b) @ a, rel=1e-9, abs=0)


def test_the_mesh_is_left_as_it_was():
    stefan = problem(8)
    before = stefan.domain.points.copy()
    stefan.derivative(10)
    assert np.array_equal(stefan.domain.points, before)

    with pytest.raises(fb.RunError, match=r"tangled in step \d+ \(t = .*inverted at \(.*, .*\)"):
        stefan.simulate(-300)
    assert np.array_equal(stefan.domain.points, before)
    assert stefan.cost(10) == approx(problem(8).cost(10), rel=1e-12)
