"""The tank demo, on a coarse mesh and a short horizon. validation/ runs it at full size."""

import numpy as np
import pytest
import tank
from mpi4py import MPI
from paper_cases import refinement
from pytest import approx

import fbcontrol as fb
from fbcontrol.paper import PaperProblem, TankAdjoint

COARSE = {"h": 0.5, "dt": 0.05, "steps": 12}  # Long steps, so that the surface moves far.


def coarse(**keys):
    return tank.case(tank.Settings(**(COARSE | keys)))


def uneven(problem, seed=0):
    return np.random.default_rng(seed).uniform(0, 300, problem.pack().size)


@pytest.fixture(scope="module")
def problem():
    return coarse().problem


@pytest.mark.mpi
def test_taylor_rates(problem):
    check = fb.check(problem, uneven(problem), hessian=True)
    assert check.taylor_rates == approx([2] * 3, abs=0.1)
    assert check.hessian_rates == approx([3] * 3, abs=0.1)
    assert check.passed


@pytest.mark.mpi
def test_the_hessian_is_symmetric(problem):
    c, a, b = (uneven(problem, seed) - 150 for seed in range(3))
    assert problem.hessian(c, a) @ b == approx(problem.hessian(c, b) @ a, rel=1e-9, abs=0)


@pytest.mark.mpi
def test_ranks_agree_though_one_owns_no_inlet_facet(problem):
    s, comm = tank.Settings(**COARSE), MPI.COMM_WORLD
    alone = s.problem(lambda m: tank.tank(m, s), fb.read_mesh(s.mesh, s.h, MPI.COMM_SELF))
    adjoint, c = TankAdjoint(nu=s.nu, sigma=s.sigma), uneven(problem)
    if comm.size > 1:
        assert 0 in comm.allgather(len(problem.domain.facets("inlet")))

    papers = PaperProblem(problem, adjoint), PaperProblem(alone, adjoint)
    for shared, whole in ((problem, alone), papers):
        assert shared.cost(c) == approx(whole.cost(c), rel=1e-9, abs=0)
        expected = whole.derivative(c)
        assert shared.derivative(c) == approx(expected, rel=0, abs=1e-9 * np.abs(expected).max())


def test_surface_cost_is_the_cost_without_that_of_the_control():
    free, penalised = coarse(regularization=0), coarse()
    c = uneven(free.problem)
    run = penalised.problem.simulate(c)
    assert penalised.metrics(run)["surface_cost"] == approx(free.problem.cost(c), rel=1e-12)
    assert run.cost > 1.01 * free.problem.cost(c)


@pytest.mark.mpi
def test_the_control_lives_on_the_inlet_alone(problem):
    control = problem.controls["c"]
    assert control.shape == (12, 3)
    assert control.points == approx(np.array([[0, 0.5], [0, 1], [0, 1.5]]))


def test_bounds_hold_at_every_evaluation(monkeypatch):
    problem, seen = coarse(lower=5.0, upper=30.0).problem, []
    evaluate = problem.evaluate
    monkeypatch.setattr(problem, "evaluate", lambda c, plan: seen.append(c) or evaluate(c, plan))
    result = fb.minimize(problem, max_evaluations=8)
    assert (np.min(seen), np.max(seen)) == (5, 30)
    assert result.cost < result.initial_cost


def test_crossed_bounds_and_wrong_shapes_are_refused(problem):
    with pytest.raises(fb.InputError, match="bounds of the control 'c' are crossed"):
        coarse(lower=1.0, upper=0.0)
    with pytest.raises(fb.InputError, match=r"shape \(12, 4\).*\(12, 3\)"):
        problem.cost({"c": np.zeros((12, 4))})


def test_iterations_do_not_grow_with_the_resolution():
    (comparison,) = refinement(h=0.5, dt=0.05, steps=4)
    assert comparison.reference > 3
    assert comparison.passed, comparison
