"""The iterative solvers of large problems give what the direct ones give."""

import cases
import pytest
from cases import point_and_directions
from pytest import approx

import fbcontrol as fb
from fbcontrol.sweep import solvers
from meshes import box

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize(
    ("describe", "expected"),
    [(cases.melting, {"gamg"}), (cases.nonlinear, {"gamg"}), (cases.flow, {"fieldsplit"})],
)
def test_large_problems_are_solved_iteratively(describe, expected, monkeypatch):
    direct = fb.Problem(describe, box(n=12), dt=0.05, steps=3)
    c, _ = point_and_directions(direct)
    cost, derivative = direct.cost(c), direct.derivative(c)

    chosen, configure = set(), solvers.configure

    def spy(target, defaults, given):
        chosen.add(defaults["pc_type"])
        configure(target, defaults, given)

    monkeypatch.setattr(solvers, "configure", spy)
    monkeypatch.setitem(solvers._LARGE, 2, 100)
    iterative = fb.Problem(describe, box(n=12), dt=0.05, steps=3)

    assert iterative.cost(c) == approx(cost, rel=1e-9, abs=0)
    assert iterative.derivative(c) == approx(derivative, abs=1e-9 * abs(derivative).max())
    assert chosen == expected
