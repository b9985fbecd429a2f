"""Problems that share their controls."""

from functools import partial

import numpy as np
import plant_cases
import pytest
from cases import P1, point_and_directions
from dolfinx import fem
from mpi4py import MPI
from pytest import approx
from ufl import dot, grad

import fbcontrol as fb
from fbcontrol.assembly import cache
from meshes import box


def heated(m, weight=1):
    """A field control at knots, a limit at each step, and a mesh that moves."""
    q = m.control("q", element=P1, on="back", time=2, initial=0.5, rate=50)
    T, v = m.field("T", P1, initial=m.x[0])
    m.move(0.3 * T * m.x)
    heat = m.ddt(T) * v + m.parameter("k", 1.0) * dot(grad(T), grad(v))
    m.solve(heat * m.dx - q * v * m.ds("back"), T)
    m.running_cost(weight * (T - m.parameter("goal", 1.0)) ** 2 * m.dx + 0.01 * q**2 * m.ds("back"))
    m.constrain("heat", T * m.dx, upper=0.9, when="always")


def problem(n=2, steps=3, describe=heated, domain=None, **options):
    return fb.Problem(describe, domain or box(n=n), dt=0.15 / steps, steps=steps, **options)


@pytest.mark.mpi
@pytest.mark.parametrize("risk", ["mean", "worst"])
@pytest.mark.long_on_ranks
def test_optima_in_closed_form(risk):
    assert [row for row in plant_cases.best_for_all(risk, 50) if not row.passed] == []


@pytest.mark.mpi
@pytest.mark.parametrize("risk", ["mean", "worst"])
def test_derivatives_on_other_meshes_and_steps_and_through_remeshing(risk):
    members = [problem(), problem(4, 6, remesh=fb.Remeshing(every=4))]
    members[1].parameters["goal"] = 3
    joint = fb.Scenarios(members, [1, 3] if risk == "mean" else None, risk)
    assert list(joint.constraints) == ["q rate", "scenario 1: heat", "scenario 2: heat"]
    c, direction = point_and_directions(joint)
    assert fb.check(joint, c, hessian=True).passed

    costs, run = [member.cost(0.7) for member in members], joint.evaluate(0.7)
    assert run.cost == approx(np.dot([0.25, 0.75], costs) if risk == "mean" else max(costs))
    assert joint.simulate(0.7).cost == approx(run.cost)
    name = "scenario 2: heat"
    rows = run.jacobian()[name]
    ahead = joint.evaluate(0.7 + 1e-6 * direction, run.plan).constraints[name]
    assert rows @ direction == approx((ahead - run.constraints[name]) / 1e-6, rel=1e-4)


@pytest.mark.mpi
def test_groups_of_ranks_get_states_own_functions_and_later_changes():
    domain = box(n=2)
    weight = fem.Function(fem.functionspace(domain.mesh, P1))
    weight.interpolate(lambda x: 1 + x[1])
    own = problem(describe=partial(heated, weight=weight), domain=domain)
    later = fb.Problem(heated, problem().simulate().state, dt=0.05, steps=3)
    for members in ([own, problem()], [later, later]):
        joint = fb.Scenarios(members)
        for members[0].parameters["k"] in (1, 2):
            assert joint.evaluate().costs == approx([member.cost() for member in members])
            weight.x.array[:] *= 2
        assert len(joint._crew.own) == (2 if MPI.COMM_WORLD.size == 1 else 1)


@pytest.mark.mpi
def test_a_failure_in_one_scenario_is_raised_on_all_ranks():
    joint = fb.Scenarios.of(problem(), {"mild": {}, "wild": {"k": -1e-3, "goal": 1e200}})
    with pytest.raises(fb.RunError, match="In 'wild'"):
        joint.cost()


def test_other_parameters_compile_nothing():
    one = problem()
    one.derivative()
    before = len(cache.loaded)
    joint = fb.Scenarios.of(one, [{"k": 0.5}, {"k": 2}])
    joint.derivative()
    assert len(cache.loaded) == before
    assert (dict(joint.parameters), one.parameters["k"]) == ({"goal": 1}, 1)
    with pytest.raises(fb.InputError, match="differ in 'k'"):
        joint.parameters["k"] = 3


@pytest.mark.parametrize("method", ["sqp", "newton"])
def test_the_worst_case_keeps_all_limits_over_levels_and_resumes(method):
    joint = fb.Scenarios.of(problem(4), [{"goal": 0.2}, {"goal": 1.3, "k": 2}], risk="worst")
    first = fb.minimize(joint, max_evaluations=6, levels=2, method=method)
    result = fb.minimize(joint, resume=first, max_evaluations=200, method=method, tolerance=1e-4)
    run = joint.evaluate(result.controls)
    assert (result.status, result.cost) == ("converged", approx(run.cost))
    assert result.history["cost"][-1] == approx(run.cost)
    assert run.costs[0] == approx(run.costs[1], rel=1e-3)
    assert max(run.constraints[f"scenario {k}: heat"].max() for k in (1, 2)) < 0.9001
    assert result.constraints["worst case"].multiplier.sum() == approx(1, abs=1e-2)


def test_the_command_line_reports_verifies_and_resumes(tmp_path):
    def run(*flags, risk="worst"):
        def case(s):
            return fb.Case(plant_cases.scenarios(risk, 20))

        fb.main(case, fb.Settings, argv=["--out", str(tmp_path), "--no-plots", *flags])
        return fb.load(tmp_path)

    assert run("--max-evaluations", "3", "--no-verify").summary["status"] == "max_evaluations"
    saved = run("--resume")
    own = saved.summary["scenarios"]
    assert own["scenario 1"]["cost"] == approx(own["scenario 3"]["cost"], rel=1e-4)
    assert own["scenario 2"]["parameters"] == {"St": 1}
    assert (saved.summary["status"], saved.summary["verification"]["holds"]) == ("converged", True)
    assert saved.scenarios["scenario 3/thickness"][-1] == approx(own["scenario 3"]["volume"])
    assert (tmp_path / "series/series-3.pvd").exists()
    with pytest.raises(SystemExit, match="2"):
        run("--resume", risk="mean")


@pytest.mark.parametrize(
    ("words", "make"),
    [
        ("one or more", lambda: fb.Scenarios([])),
        ("is one fb.Problem", lambda: fb.Scenarios([fb.Scenarios([problem()])])),
        ("shape", lambda: fb.Scenarios([problem()], [1, 2])),
        ("not negative", lambda: fb.Scenarios([problem()], [-1])),
        ("The risk is", lambda: fb.Scenarios([problem()], risk="max")),
        ("no parameter 'K'", lambda: fb.Scenarios.of(problem(), [{"K": 1}])),
        ("Declare the same", lambda: fb.Scenarios([problem(), plant_cases.tracking(0.1, 1)])),
        ("last time", lambda: fb.Scenarios([problem(), fb.Problem(heated, box(), dt=1, steps=1)])),
    ],
)
def test_bad_input(words, make):
    with pytest.raises(fb.InputError, match=words):
        make()


@pytest.mark.mpi
@pytest.mark.parametrize("change", [lambda x: -x[0], lambda x: 1 - x[0]], ids=["sign", "place"])
def test_a_change_of_data_that_keeps_their_size_is_seen(change):
    domain = box("interval", 4)
    first = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 1)))
    first.interpolate(lambda x: x[0])

    def describe(m):
        T, v = m.field("T", ("Lagrange", 1), initial=first)
        m.solve((m.ddt(T) - m.control("c")) * v * m.dx, T)
        m.final_cost((T - 3) ** 2 * m.x[0] * m.dx)

    problem = fb.Problem(describe, domain, dt=0.1, steps=1)
    joint = fb.Scenarios([problem, problem])
    before = joint.derivative()["c"]
    first.interpolate(change)
    assert joint.derivative()["c"] == pytest.approx(problem.derivative()["c"]) != before
