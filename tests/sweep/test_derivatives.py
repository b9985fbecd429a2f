"""Every feature's derivative, against central differences."""

import numpy as np
import pytest
from cases import CASES, central_difference, point_and_directions
from mpi4py import MPI
from pytest import approx

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("name", CASES)
def test_derivative_matches_differences_of_a_fresh_problem(name):
    problem, fresh = CASES[name](MPI.COMM_WORLD), CASES[name](MPI.COMM_SELF)
    c, direction = point_and_directions(problem)
    problem.derivative(0.9 * c)  # Whatever this leaves behind must not matter.
    slope = problem.derivative(c) @ direction

    assert abs(slope) > 1e-7
    assert slope == approx(central_difference(fresh.cost, c, direction), rel=1e-6, abs=0)
    assert problem.cost(c) == approx(fresh.cost(c), rel=1e-10, abs=0)


@pytest.mark.parametrize(
    "name",
    ["nonlinear", "flow", "slip", "multiplier", "interface", "implicit, second order", "given"],
)
def test_hessian_is_symmetric_and_matches_differences_of_the_derivative(name):
    problem = CASES[name](MPI.COMM_WORLD)
    c, a, b = point_and_directions(problem, 2)
    Ha, Hb = problem.hessian(c, a), problem.hessian(c, b)

    assert Ha @ b == approx(Hb @ a, rel=1e-9, abs=0)
    difference = central_difference(problem.derivative, c, a)
    assert np.linalg.norm(Ha - difference) < 1e-6 * np.linalg.norm(difference)
