"""One small optimisation, whose names would be markup, and its result folder."""

import numpy as np
import pytest
from ufl import dot, grad

import fbcontrol as fb
from meshes import box

CONTROL, OBSERVABLE = "<script>window.hacked = 1</script>", '"><img src=x onerror="hacked=1">'
LIMIT, PARAMETER, UNIT = "</td></table><h1>$a_b$", "<b>k</b> & co", "<i>W</i>"


def block(m):
    m.units(length="m", time="s")
    T, v = m.field("T", ("Lagrange", 1), unit="K")
    heat = m.control(CONTROL, time=3, initial=0.5, lower=0, upper=4, unit=UNIT)
    m.move(0.5 * m.x)
    flow = m.parameter(PARAMETER, 1.0, unit="W/mK") * dot(grad(T), grad(v))
    m.solve((m.ddt(T) * v + flow - heat * m.x[0] * v) * m.dx, T)
    m.running_cost((T - 1) ** 2 * m.dx + 0.01 * heat**2 * m.dx)
    m.observe(OBSERVABLE, T * m.dx, unit="K m²")
    m.constrain(LIMIT, T * m.dx, upper=0.6, when="always")
    m.constrain("peak", T, upper=5, when="always", unit="K")
    m.constrain("energy", heat, lower=0.1, upper=np.inf, when="integrated")
    m.warn_if(T * m.dx, 0.5, "It is <u>hot</u>.")


@pytest.fixture(scope="session")
def optimum():
    problem = fb.Problem(block, box("triangle", 4), dt=0.05, steps=8)
    return problem, fb.minimize(problem, tolerance=1e-3)


@pytest.fixture(scope="session")
def saved(optimum, tmp_path_factory):
    problem, result = optimum
    folder = problem.comm.bcast(tmp_path_factory.mktemp("saved") / "<em>run")
    return fb.save(folder, problem, result, metrics=lambda run: {"<hr>": run.volume})
