"""Random combinations of features, against central differences."""

from cases import P1, central_difference, point_and_directions
from hypothesis import HealthCheck, Phase, given, seed, settings
from hypothesis import strategies as st
from pytest import approx
from ufl import dot, grad, sin

import fbcontrol as fb
from meshes import bent, box

FEATURES = st.fixed_dictionaries(
    {
        "cell": st.sampled_from(["interval", "triangle", "quadrilateral"]),
        "scheme": st.sampled_from(["euler", "bdf2"]),
        "time": st.sampled_from(["steps", "constant", 2]),
        "field control": st.booleans(),
        "acts on": st.sampled_from(["source", "boundary", "start", "motion"]),
        "nonlinear": st.booleans(),
        "cost": st.sampled_from(["running", "final", "chosen times", "of an integral"]),
    }
)


def combination(features):
    def describe(m):
        element = P1 if features["field control"] else None
        c = m.control("c", element=element, time=features["time"])
        use = dict.fromkeys(["source", "boundary", "start", "motion"], 0.5) | {
            features["acts on"]: c
        }
        u, v = m.field("u", P1, initial=use["start"] * (1 + m.x[0]))
        m.move(0.3 * use["motion"] * u * m.x)
        k = 1 + u**2 if features["nonlinear"] else 1
        heat = m.ddt(u) * v + k * dot(grad(u), grad(v)) - use["source"] * sin(m.x[0] + m.t) * v
        m.solve(heat * m.dx(degree=2), u, [m.dirichlet(u, use["boundary"] + m.x[0], "back")])
        value = u**2 * m.x[0] * m.dx(degree=2)
        match features["cost"]:
            case "running":
                m.running_cost(value)
            case "final":
                m.final_cost(value)
            case "chosen times":
                m.cost_at([m.dt, 3 * m.dt], value)
            case "of an integral":
                m.final_cost((m.integral(value) + 1) ** 2)

    domain = box(features["cell"], warp=bent)
    return fb.Problem(describe, domain, dt=0.05, steps=3, scheme=features["scheme"])


@seed(1)
@settings(
    max_examples=8,
    deadline=None,
    database=None,
    phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
)
@given(FEATURES, st.integers(0, 1000))
def test_derivative_of_a_random_combination(features, draw):
    problem = combination(features)
    c, direction = point_and_directions(problem, seed=draw)
    difference = central_difference(combination(features).cost, c, direction)
    assert difference != 0
    assert problem.derivative(c) @ direction == approx(difference, rel=1e-6, abs=0)
