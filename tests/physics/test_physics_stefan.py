"""The ready-made Stefan problem: exact solutions, conservation, derivatives and bad input."""

import numpy as np
import pytest
import stefan_cases
import ufl
from cases import central_difference, point_and_directions

import fbcontrol as fb
from fbcontrol.physics import Material, Phase, stefan
from meshes import box

P1 = ("Lagrange", 1)
TWO_PHASES = {"front": "middle", "solid": "east", "sliding": None}

COARSE = {
    "neumann-one-phase": {"cells": 20, "steps": 40},
    "neumann-two-phases": {"cells": 20, "steps": 40},
    "frank-disc-remeshed": {"h": 0.2, "steps": 20},
    "frank-sphere-axisymmetric": {"h": 0.1, "steps": 20},
    "frank-sphere-3d": {"h": 0.3, "steps": 5, "tolerance": 5e-3},
    "gibbs-thomson-sphere": {},
    "recovery": {"cells": 15, "steps": 30},
}


@pytest.mark.parametrize("name", COARSE)
def test_coarse_validation(name):
    comparisons = stefan_cases.CASES[name](**COARSE[name])
    assert comparisons and all(c.passed for c in comparisons), comparisons


def test_the_closed_forms_give_the_published_digits():
    assert stefan_cases.neumann_constant(1, far=0) == pytest.approx(0.6200626333, abs=1e-9)
    assert stefan_cases.neumann_constant(2, far=1) == pytest.approx(0.4075099813, abs=1e-9)
    assert stefan_cases.frank_solution(2)[0] == pytest.approx(1.5621239283, abs=1e-9)
    assert stefan_cases.frank_solution(3)[0] == pytest.approx(2.0760338481, abs=1e-9)


def test_the_speed_at_time_zero_has_second_order():
    """T = exp(1 − x) − 1 is the profile of a wave that melts at the speed 1."""

    def describe(m):
        T, _ = m.field("T", P1, initial=ufl.exp(1 - m.x[0]) - 1)
        V = stefan(m, T, Material(liquid=Phase()), fixed="wall", temperatures={"wall": 1})
        m.observe("V", V * m.ds("front"))

    problems = [
        fb.Problem(describe, stefan_cases.slab(n, 1), dt=0.75 / 40, steps=1, scheme="bdf2")
        for n in (20, 40)
    ]
    coarse, fine = (abs(p.simulate().observables["V"][0] + 1) for p in problems)
    assert np.log2(coarse / fine) > 1.8


def sheared(points):
    return points + 0.4 * np.outer(points[:, 0], np.eye(points.shape[1])[1])


@pytest.mark.mpi
def test_a_flat_front_stays_flat_at_oblique_walls_in_long_steps():
    """T is linear in each phase, so the speed is exact. Undamped, ripples would grow here."""
    speed = (2 * 10.1 - 1 * 20) / (2 * 0.5)

    def describe(m):
        depth = m.x[0] - 0.5 + speed * m.t
        exact = -10.1 * ufl.max_value(depth, 0) - 20 * ufl.min_value(depth, 0)
        T, _ = m.field("T", P1, initial=exact)
        material = Material(solid=Phase(2, 0), liquid=Phase(1, 0), density=2, latent_heat=0.5)
        fluxes = {"top": -(20 + 0.2 * m.indicator("east")) * m.n[0]}
        temperatures = {("back", "front", "bottom"): exact}
        stefan(m, T, material, temperatures=temperatures, fluxes=fluxes, **TWO_PHASES)

    run = fb.Problem(describe, box(n=16, warp=sheared), dt=0.005, steps=30).simulate()
    assert run.final.boundary_points("middle")[:, 0] == pytest.approx(0.5 - speed * 0.15, abs=1e-8)


def everything(m):
    """Each property is a control, and the conductivity depends on the temperature."""
    rho, c, k, latent, melting, gamma, heat = m.control("p", (7,), time="constant")
    T, _ = m.field("T", P1, initial=0.5 - m.x[0])
    material = Material(
        solid=Phase(k + T**2, c),
        liquid=Phase(),
        density=rho,
        latent_heat=5 * latent,
        melting_temperature=0.1 * melting * m.x[1],
        gibbs_thomson=0.1 * gamma,
    )
    walls = {"temperatures": {"front": -heat}, "fluxes": {"top": -heat * T}}
    stefan(m, T, material, source=heat, axisymmetric=True, **walls, **TWO_PHASES)
    m.final_cost(m.x[0] ** 2 * m.dS("middle"))


@pytest.mark.mpi
def test_derivative():
    problem = fb.Problem(everything, box(), dt=0.05, steps=3)
    point, direction = point_and_directions(problem)
    difference = central_difference(problem.cost, point, direction)
    assert problem.derivative(point) @ direction == pytest.approx(difference, rel=1e-6)


def test_a_source_in_an_insulated_solid_freezes_its_worth():
    def describe(m):
        T, _ = m.field("T", P1)
        material = Material(solid=Phase(5, 0.1), density=2, latent_heat=3)
        stefan(m, T, material, fixed="back", source=-1.2)

    run = fb.Problem(describe, box("interval", 8), dt=0.01, steps=100).simulate()
    assert run.volume == pytest.approx(np.exp(1.2 / (2 * 3)), rel=0.01)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (Material, "needs a phase"),
        (lambda: Phase(conductivity=0), "conductivity must be positive"),
        (lambda: Phase(heat_capacity="1"), "heat_capacity must be a number"),
        (lambda: Material(solid=Phase(), latent_heat=np.nan), "latent_heat must be positive"),
        (lambda: Material(solid=Phase(), gibbs_thomson=-1), "gibbs_thomson must be positive"),
    ],
)
def test_bad_materials(make, message):
    with pytest.raises(fb.InputError, match=message):
        make()


@pytest.mark.parametrize(
    ("element", "options", "message"),
    [
        (("DG", 1), {}, "continuous scalar"),
        (P1, {"front": "front"}, "must be an interface"),
        (P1, {"solid": "ice"}, "no subdomain 'ice'"),
        (P1, {"axisymmetric": True}, "radius"),
        (P1, {"fluxes": {"lid": 1}}, "no boundary 'lid'"),
        (P1, {"fluxes": {"top": 1}, "temperatures": {"top": 1}}, "one thermal condition"),
    ],
)
def test_bad_problems(element, options, message):
    def describe(m):
        T, _ = m.field("T", element)
        stefan(m, T, Material(solid=Phase(), liquid=Phase()), **(TWO_PHASES | options))

    with pytest.raises(fb.InputError, match=message):
        fb.Problem(describe, box(warp=lambda points: points - 0.5), dt=0.1, steps=1)


def test_the_heat_of_a_point_source_melts_the_solid():
    def describe(m):
        T, _ = m.field("T", P1)
        laser = {"source": lambda v: 0.3 * m.at(v, 0.6 + m.t), "fixed": "back"}
        stefan(m, T, Material(liquid=Phase(1, 0), latent_heat=2), **laser)

    run = fb.Problem(describe, box("interval", 2), dt=0.05, steps=4).simulate()
    assert run.volume == pytest.approx(1 + 0.3 * 0.2 / 2)


@pytest.mark.parametrize(
    ("walls", "words"), [({"fixed": None}, "ends on a wall"), ({"sliding": None}, "of a plane")]
)
def test_a_pinned_front_and_a_forgotten_axis_give_warnings(walls, words):
    def describe(m):
        T, _ = m.field("T", ("Lagrange", 1), initial=m.x[0] - 0.5)
        stefan(m, T, Material(solid=Phase(), liquid=Phase()), front="middle", solid="west", **walls)
        m.observe("volume", (m.radius() if "sliding" in walls else 1) * m.dx)

    with pytest.warns(UserWarning, match=words):
        fb.Problem(describe, box(), dt=0.01, steps=1)
