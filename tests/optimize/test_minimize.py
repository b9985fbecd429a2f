"""The optimisers, on problems in closed form."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from analytic import Analytic, Run, rosenbrock, tracking

from fbcontrol import minimize
from fbcontrol.errors import InputError, RunError

all_methods = pytest.mark.parametrize("method", ["lbfgs", "newton", "sqp"])


def hs71(unit=1.0, cost_unit=1.0, constraint_unit=1.0):
    """Hock and Schittkowski's problem 71, in other units."""

    def cost(x):
        return cost_unit * (x[0] * x[3] * x[:3].sum() / unit**3 + x[2] / unit)

    constraints = {
        "product": (lambda x: constraint_unit * np.prod(x / unit), 25 * constraint_unit, np.inf),
        "sphere": (lambda x: x @ x / unit**2, 40, 40),
    }
    start = unit * np.array([1, 5, 5, 1])
    return Analytic(cost, start, bounds=(unit, 5 * unit), constraints=constraints)


@all_methods
def test_rosenbrock_and_its_accounts(method):
    problem, seen = Analytic(rosenbrock, [-1.2, 1]), []
    result = minimize(problem, method=method, callback=seen.append)
    assert result.status == "converged"
    assert result.controls["x"] == pytest.approx(1, abs=1e-4)
    assert result.evaluations == len(problem.visited) < 70
    assert problem.adjoints == result.history["adjoints"][-1] == result.iterations + 1
    assert [r.cost for r in seen] == list(result.history["cost"])
    assert {r.status for r in seen} == {"running"}
    assert np.all(np.diff(result.history["cost"]) < 0)


@all_methods
def test_iterates_do_not_depend_on_units(method):
    plain = minimize(hs71(), method=method, max_evaluations=15)
    scaled = minimize(hs71(2.0**-30, 2.0**40, 2.0**-25), method=method, max_evaluations=15)
    assert scaled.history["cost"] / 2.0**40 == pytest.approx(plain.history["cost"], rel=1e-6)


@all_methods
@pytest.mark.parametrize("smoothing", [0.0, 0.01])
def test_iterations_do_not_grow_with_the_mesh(method, smoothing):
    coarse, fine = (minimize(tracking(n, smoothing), method=method) for n in (30, 120))
    assert coarse.status == fine.status == "converged"
    assert fine.iterations <= 1.3 * coarse.iterations


@all_methods
@pytest.mark.parametrize("smoothing", [0.0, 0.01])
def test_bounds_with_a_full_inner_product(method, smoothing):
    problem = tracking(40, smoothing, bounds=(-15, 25))
    x = minimize(problem, 100.0, method=method, tolerance=1e-9).controls["x"]
    assert np.min(problem.visited) == -15
    assert np.max(problem.visited) == 25
    slope = problem.gradient(x)
    assert np.abs(slope[(x > -15) & (x < 25)]).max() < 1e-9
    assert slope[x == -15].min() > 0 > slope[x == 25].max()


@all_methods
def test_a_quartic_cost_is_not_left_early(method):
    result = minimize(Analytic(lambda x: np.sum((x - 1) ** 4), [0, 0.5, 3]), method=method)
    assert result.status == "converged"
    assert result.controls["x"] == pytest.approx(1, abs=3e-3)


@all_methods
def test_negative_curvature_near_a_maximum(method):
    result = minimize(Analytic(lambda x: np.sum(x**4 - 2 * x**2), [1e-3, -1e-2]), method=method)
    assert result.cost == pytest.approx(-2)
    assert result.evaluations < 40


@all_methods
def test_gradient_falls_below_the_round_off_of_the_cost(method):
    problem = Analytic(lambda x: 1e3 + rosenbrock(x), [-1.2, 1])
    assert minimize(problem, method=method, tolerance=1e-11).status == "converged"


@all_methods
@pytest.mark.parametrize("failure", ["tangle", "nan"])
def test_a_failed_trial_is_shortened(method, failure):
    def cost(x):
        if np.abs(x).max() < 1.5:
            return 50 + np.sum(np.sqrt(1 + (x - 1) ** 2))
        if failure == "tangle":
            raise RunError("tangled")
        return np.nan

    problem = Analytic(cost, [0, 0])
    assert minimize(problem, method=method).controls["x"] == pytest.approx(1, abs=1e-5)
    assert np.max(problem.visited) > 1.5
    with pytest.raises(RunError):
        minimize(problem, 2.0, method=method)


@all_methods
def test_a_wrong_gradient_stalls(method):
    result = minimize(Analytic(lambda x: x @ x, [1, 2], gradient=lambda x: -x), method=method)
    assert (result.status, result.cost) == ("stalled", 5)
    assert result.evaluations < 15


def test_a_start_at_the_optimum_costs_one_evaluation():
    result = minimize(Analytic(lambda x: x @ x, [0, 0]))
    assert (result.status, result.evaluations) == ("converged", 1)


@pytest.mark.parametrize("setting", [{"method": "cg"}, {"max_evaluations": 0}, {"tolerance": -1}])
def test_bad_settings_are_named(setting):
    with pytest.raises(InputError, match=next(iter(setting))):
        minimize(hs71(), **setting)


@all_methods
def test_constraints_and_multipliers(method):
    result = minimize(hs71(), method=method)
    assert result.status == "converged"
    assert result.cost == pytest.approx(17.0140173, rel=1e-6)
    assert result.constraints["product"].multiplier == pytest.approx([-0.552294], rel=1e-3)
    assert result.constraints["sphere"].multiplier == pytest.approx([0.161469], rel=1e-3)
    assert max(report.violation for report in result.constraints.values()) < 1e-4


@all_methods
def test_a_path_constraint_is_active_and_a_loose_one_is_not(method):
    solve = tracking(30).solve
    limits = {"height": (lambda x: solve @ x, -np.inf, 0.8), "loose": (np.sum, -1e6, 1e6)}
    result = minimize(tracking(30, constraints=limits), method=method, max_evaluations=150)
    assert result.status == "converged"
    assert (solve @ result.controls["x"]).max() == pytest.approx(0.8, rel=1e-5)
    assert result.cost == pytest.approx(0.03173909, rel=1e-4)  # From SciPy's SLSQP.
    assert result.constraints["loose"].multiplier == 0


@all_methods
@pytest.mark.parametrize("start", [0.0, 1e-14, 1e-5])
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_least_effort_from_the_unconstrained_optimum(method, start, unit):
    reach = {"reach": (lambda x: np.exp(x).sum(), 6, np.inf)}
    problem = Analytic(lambda x: unit * x @ x, np.full(3, start), constraints=reach)
    result = minimize(problem, method=method)
    assert result.status == "converged"
    assert result.controls["x"] == pytest.approx(np.log(2), rel=1e-4)


@all_methods
@pytest.mark.parametrize(
    "limits",
    [
        {"bounds": (0, 1), "constraints": {"mean": (np.mean, 5, np.inf)}},
        {"constraints": {"mean": (np.mean, 5, 5), "energy": (lambda x: x @ x, -np.inf, 1)}},
    ],
)
def test_infeasible(method, limits):
    result = minimize(tracking(10, **limits), method=method)
    assert result.status == "infeasible"
    assert "is violated" in result.message
    assert result.constraints["mean"].violation == pytest.approx(
        abs(5 - result.controls["x"].mean())
    )


@pytest.mark.parametrize("method", ["lbfgs", "newton"])
@pytest.mark.parametrize("make", [hs71, lambda: Analytic(rosenbrock, [-1.2, 1])])
def test_resume_repeats_the_iterates(method, make, tmp_path):
    seen = []
    whole = minimize(make(), method=method, callback=seen.append)
    cut = [minimize(make(), method=method, max_evaluations=n) for n in (1, 2, 9)]
    assert [(r.status, r.evaluations) for r in cut] == [("max_evaluations", n) for n in (1, 2, 9)]
    for result in [*seen[:3], *seen[3::5], *cut, whole]:
        np.savez(tmp_path / "state.npz", **result.state)
        stored, problem = replace(result, state=dict(np.load(tmp_path / "state.npz"))), make()
        resumed = minimize(problem, method=method, resume=stored)
        assert list(resumed.history["cost"]) == list(whole.history["cost"])
        assert resumed.evaluations == result.evaluations + len(problem.visited)


@pytest.mark.parametrize(("first", "second"), [*product(["lbfgs", "newton", "sqp"], repeat=2)])
def test_resume_with_any_method(first, second):
    begun = minimize(hs71(), method=first, max_evaluations=4 if first == "sqp" else 8)
    assert minimize(hs71(), resume=begun).method == ("sqp" if first == "sqp" else "lbfgs")
    assert minimize(hs71(), method=second, resume=begun).cost == pytest.approx(17.0140173)
    with pytest.raises(InputError, match="constraints"):
        minimize(Analytic(rosenbrock, np.zeros(4)), resume=begun)


class Remeshing(Analytic):
    """Each plan shifts the cost, has its own number of nodes, and holds only near its origin."""

    remesh = 0.5

    def __init__(self, reach=np.inf):
        super().__init__(rosenbrock, [-1.2, 1], constraints={"nodes": (np.sum, -np.inf, 1.5)})
        self.reach = reach

    def evaluate(self, flat, plan=None):
        run = super().evaluate(flat)
        run.plan = flat if plan is None else plan
        distance = np.linalg.norm(flat - run.plan)
        if distance > self.reach:
            raise RunError("tangled")
        run.stale = distance > 0.3
        run.cost += 0.05 * np.sin(40 * run.plan[0])
        nodes = 2 + int(10 * abs(run.plan[0]))
        run.constraints["nodes"] = np.repeat(run.constraints["nodes"], nodes)
        run._jacobian = lambda name, x: np.repeat(Run._jacobian(run, name, x), nodes, axis=0)
        return run


@all_methods
@pytest.mark.parametrize("reach", [np.inf, 0.25])
def test_remeshing_jumps_neither_stall_nor_count(method, reach):
    problem = Remeshing(reach)
    result = minimize(problem, method=method, max_evaluations=400)
    x, history = result.controls["x"], result.history
    assert result.status == "converged"
    assert x == pytest.approx([0.8231, 0.6769], abs=1e-3)
    assert result.cost == problem.evaluate(x).cost
    assert np.count_nonzero(history["jump"]) > 3


@all_methods
@pytest.mark.parametrize("budget", range(1, 12))
def test_the_budget_covers_replanning_and_the_final_run(method, budget):
    problem = Remeshing()
    begun = minimize(problem, method=method, max_evaluations=budget)
    assert budget - 1 <= begun.evaluations == len(problem.visited) <= budget
    result = minimize(problem, method=method, max_evaluations=budget + 5, resume=begun)
    assert result.evaluations == len(problem.visited) <= budget + 5
    for each in (begun, result):
        assert each.cost == each.history["cost"][-1] == problem.evaluate(each.controls["x"]).cost


@all_methods
def test_a_constraint_that_the_first_steps_keep_by_symmetry(method):
    limits = {"sum": (lambda x: 0.1 * x[0] + 0.2 * x[0] + 0.3 * x[1], 0, 0)}
    problem = Analytic(
        lambda x: (x[0] - 1) ** 2 + (x[1] + 1) ** 2 + x[0] ** 4, [0, 0], constraints=limits
    )
    result = minimize(problem, method=method)
    assert result.status == "converged"
    assert result.controls["x"] == pytest.approx([0.682328, -0.682328], abs=1e-4)


def two_controls(units, start, bounded):
    """The second has no slope at 0, so only a constraint or its curvature can tell its size."""
    a, b = units

    def cost(x):
        return (
            3 + (x[0] / a - 2) ** 2 + (x[1] / b) ** 2 * (1 + (x[1] / b) ** 2) + x[0] * x[1] / a / b
        )

    limits = {"sum": (lambda x: x[0] / a + np.exp(x[1] / b), 4, np.inf)}
    bounds = (np.array([-np.inf, -3 * b]), np.array([np.inf, 4 * b])) if bounded else None
    problem = Analytic(cost, [0, start * b], bounds=bounds, constraints=limits)
    problem.units = np.array(units)
    problem.controls = {"a": slice(0, 1), "b": slice(1, 2)}
    return problem


@all_methods
@pytest.mark.parametrize("start", [0.0, 1e-15, 1.0])
@pytest.mark.parametrize("bounded", [False, True])
def test_each_control_has_its_own_units(method, start, bounded):
    plain, scaled = (
        minimize(two_controls(units, start, bounded), method=method)
        for units in ((1, 1), (2.0**30, 2.0**-20))
    )
    assert plain.status == scaled.status == "converged"
    assert plain.cost == pytest.approx(3.523208, rel=1e-5)  # From SciPy's SLSQP.
    assert scaled.history["cost"][:6] == pytest.approx(plain.history["cost"][:6], rel=1e-5)


def test_sqp_is_the_default_only_with_constraints_and_not_too_many_controls():
    def chosen(size, constraints):
        problem = Analytic(np.sum, np.ones(size), gradient=np.ones_like, constraints=constraints)
        return minimize(problem, max_evaluations=1).method

    limit = {"first": (lambda x: x[0], 0, np.inf)}
    assert [chosen(3, limit), chosen(3, None), chosen(501, limit)] == ["sqp", "lbfgs", "lbfgs"]


@pytest.mark.parametrize(
    ("cost", "start", "limits", "optimum"),
    [
        # No slope at the start; a vertex; the same equality twice; and Maratos's example.
        (lambda x: (x[0] - 0.2) ** 2 + x[1] ** 2, [0, 0], (lambda x: x @ x, 1, np.inf), [1, 0]),
        (lambda x: -x.sum(), [0.1, 0], (lambda x: x**2, -np.inf, 4), [2, 2]),
        (lambda x: x @ x, [3, 0], (lambda x: np.ones(2) * x.sum(), 2, 2), [1, 1]),
        (lambda x: 2 * (x @ x - 1) - x[0], [0.8, 0.6], (lambda x: x @ x, 1, 1), [1, 0]),
    ],
)
def test_sqp_on_awkward_constraints(cost, start, limits, optimum):
    result = minimize(Analytic(cost, start, constraints={"c": limits}), method="sqp")
    assert (result.status, result.evaluations < 25) == ("converged", True)
    assert result.controls["x"] == pytest.approx(optimum, abs=1e-5)


def test_sqp_gives_up_on_a_violation_that_has_a_minimum():
    problem = Analytic(lambda x: x[0], [1, 2], constraints={"c": (lambda x: x @ x, -np.inf, -1)})
    result = minimize(problem, method="sqp")
    assert result.status == "infeasible" and result.constraints["c"].violation < 1.1
