"""The optimisers on the real engine, with a coarse Stefan problem."""

import numpy as np
import pytest
import scipy.optimize
import stefan

import fbcontrol as fb


def coarse(**settings):
    settings = stefan.Settings(h=0.15, steps=5, dt=0.02, alpha=1, a=0.5, b=0.4, **settings)
    return stefan.case(settings).problem


@pytest.fixture(scope="module")
def problem():
    return coarse(regularization=1e-4)


@pytest.fixture(scope="module")
def optimum(problem):
    return fb.minimize(problem, method="newton", tolerance=1e-8)


@pytest.mark.long
def test_newton_lowers_the_gradient_by_eight_orders(problem, optimum):
    first, last = (problem.derivative(problem.pack(c)) for c in (None, optimum.controls))
    assert optimum.status == "converged"
    assert last @ problem.riesz(last) <= 1e-16 * first @ problem.riesz(first)


def test_scipy_finds_the_same_optimum(problem, optimum):
    def cost_and_derivative(controls):
        run = problem.evaluate(controls)
        return run.cost, run.derivative()

    options = {"method": "L-BFGS-B", "jac": True, "options": {"gtol": 1e-10, "ftol": 1e-12}}
    found = scipy.optimize.minimize(cost_and_derivative, problem.pack(), **options)
    assert found.fun == pytest.approx(optimum.cost, rel=1e-6)


def test_check_passes(problem):
    assert fb.check(problem, hessian=True).passed


def test_an_energy_budget_is_spent(optimum):
    budget = 0.5 * 0.02 * np.sum(optimum.controls["c"] ** 2)
    result = fb.minimize(coarse(regularization=1e-4, energy=budget))
    assert result.status == "converged"
    assert 0.02 * np.sum(result.controls["c"] ** 2) == pytest.approx(budget, rel=1e-5)
    assert result.constraints["energy"].multiplier > 0
