"""The derivative check passes what is right and fails what is wrong."""

import numpy as np
import pytest
from analytic import Analytic, Run, derivative_of, rosenbrock, tracking

from fbcontrol.errors import RunError
from fbcontrol.optimize.check import check


def smooth(x):
    return np.sum(np.exp(x) * np.arange(1, x.size + 1)) + np.sin(x[0] * x[1])


def wrong_by(factor, cost, initial, **options):
    return Analytic(cost, initial, gradient=lambda x: factor * derivative_of(cost, x), **options)


@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e8])
@pytest.mark.parametrize("start", [0.0, 1e-12, 0.7])
def test_any_units_and_any_start(unit, start):
    def cost(x):
        return smooth(x / unit) * unit

    initial = np.full(4, start * unit)
    problem = Analytic(cost, initial)
    outcome = check(problem)
    assert outcome.passed
    assert outcome.taylor_rates == pytest.approx([2, 2, 2], abs=0.1)
    assert outcome.hessian_rates is None
    assert outcome.cost == cost(initial)
    assert len(problem.visited) <= 10
    assert not check(wrong_by(1.001, cost, initial)).passed


@pytest.mark.parametrize("seed", range(5))
def test_hessian(seed, monkeypatch):
    problem = Analytic(smooth, [0.3, -0.5, 1.0])
    outcome = check(problem, hessian=True, seed=seed)
    assert outcome.passed
    assert outcome.hessian_rates == pytest.approx([3, 3, 3], abs=0.1)
    assert outcome == check(problem, hessian=True, seed=seed)
    exact = Run.hessian
    monkeypatch.setattr(Run, "hessian", lambda *arguments: 1.01 * exact(*arguments))
    assert not check(problem, hessian=True, seed=seed).passed


@pytest.mark.parametrize(
    "problem",
    [
        tracking(10),
        Analytic(np.sum, [1, 2]),
        Analytic(np.sum, [0, 0]),
        Analytic(rosenbrock, [1, 1]),
        Analytic(lambda x: 1 + rosenbrock(x), [1 + 1e-9, 1]),
    ],
)
def test_quadratic_linear_and_stationary_costs_pass(problem):
    assert check(problem, hessian=True).passed


def test_an_error_in_one_of_two_unlike_controls_is_found():
    def cost(x):
        return smooth(x * [1e-6, 1e-6, 1e6, 1e6])

    for factor in ([1, 1, 1, 1], [1.001, 1.001, 1, 1], [1, 1, 1.001, 1.001]):
        problem = wrong_by(np.array(factor), cost, [1e6, 2e6, 0, 0])
        problem.controls = {"large": slice(2), "small": slice(2, 4)}
        assert check(problem).passed == (max(factor) == 1)


def test_bounds_hold():
    problem = Analytic(smooth, [0, 1, 0.5], bounds=(0, 1))
    assert check(problem, hessian=True).passed
    assert 0 <= np.min(problem.visited) <= np.max(problem.visited) <= 1
    assert not check(wrong_by(1.001, smooth, [0, 1, 0.5], bounds=(0, 1))).passed


def test_steps_shrink_until_the_run_succeeds():
    def cost(x):
        if np.abs(x).max() > 1e-3:
            raise RunError("tangled")
        return smooth(x)

    assert check(Analytic(cost, [0, 0])).passed


def test_constraints_are_included(monkeypatch):
    limits = {"path": (lambda x: 1e-9 * np.sin(x), 0, 1), "rate": (np.diff, -1, 1)}
    problem = Analytic(smooth, [0.5, 0.5, 0.5], constraints=limits)
    assert check(problem, hessian=True).passed
    exact = Run._jacobian
    factors = {"path": 1.001, "rate": 1}
    monkeypatch.setattr(Run, "_jacobian", lambda run, name, x: factors[name] * exact(run, name, x))
    assert not check(problem).passed


def test_cancelling_orders_are_no_failure():
    problem = Analytic(lambda x: np.sum(1 + x + x**2 / 5 + x**3 / 2 - 200 * x**4), [0])
    assert all(check(problem, hessian=True, seed=seed).passed for seed in range(10))
