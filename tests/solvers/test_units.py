"""The units of fields, equations, controls, length and time change no result."""

from functools import cache

import numpy as np
import pytest
import ufl
from dolfinx import fem
from pytest import approx
from ufl import div, dot, grad, inner

import fbcontrol as fb
from fbcontrol import physics
from fbcontrol.solvers import options
from meshes import box

pytestmark = pytest.mark.mpi

UNITS = [
    "length",
    "time",
    "control",
    "u",
    "p",
    "T",
    "n",
    "w",
    "momentum",
    "mass",
    "heat",
    "species",
    "motion",
]


def coupled(m, unit, nonlinear):
    """Buoyant flow that carries heat, which makes a species; and a mesh that follows the flow.

    It is written in pure numbers, and each field, equation and control then takes its own unit.
    """
    k = {name: fem.Constant(m.mesh, value) for name, value in unit.items()}
    elements = {"u": ("Lagrange", 2, (2,)), "w": ("Lagrange", 1, (2,))}
    fields = {name: m.field(name, elements.get(name, ("Lagrange", 1))) for name in "upTnw"}
    u, p, T, n, w = (function / k[name] for name, (function, _) in fields.items())
    (U, v), (_, q), (Theta, s), (N, r), (W, z) = fields.values()
    c, x, L = m.control("c") / k["control"], m.x / k["length"], k["length"]
    dx = m.dx(degree=2)

    follow = m.dirichlet(W, 0.3 * k["w"] * u, "top")
    m.solve(k["motion"] * inner(grad(w), grad(z)) * dx, W, [m.dirichlet(W, 0, "bottom"), follow])
    m.move(w * L / k["time"])

    stress = L**2 * inner(grad(u), grad(v)) - L * p * div(v)
    momentum = stress - (5 * T + c * x[0]) * v[1]
    heat = k["time"] * m.ddt(Theta) / k["T"] * s + L**2 * dot(grad(T), grad(s)) + u[1] * s
    species = (n - T) * r + L**2 * dot(grad(n), grad(r))
    if nonlinear:
        heat += (T**3 + 3 * L * dot(u, grad(T))) * s
        species += ufl.exp(n) * r
    parts = {"momentum": momentum, "mass": L * q * div(u), "heat": heat, "species": species}
    bcs = [m.dirichlet(U, 0, ("bottom", "back", "front")), m.dirichlet(Theta, c * k["T"], "back")]
    m.solve(
        sum(k[name] * part for name, part in parts.items()) * dx, [U, fields["p"][0], Theta, N], bcs
    )
    m.running_cost((1e3 * dot(u, u) + p**2 + T**2 + n**2) / L**2 / k["time"] * dx)


def outcome(exponents, nonlinear):
    unit = {name: 10.0 ** exponents.get(name, 0) for name in UNITS}
    domain = box(n=6, warp=lambda points: points * unit["length"])
    problem = fb.Problem(
        lambda m: coupled(m, unit, nonlinear), domain, dt=0.1 * unit["time"], steps=3
    )
    controls = unit["control"] * np.array([1, 1.5, 0.7])
    return [problem.cost(controls), *(unit["control"] * problem.derivative(controls))]


reference = cache(lambda nonlinear: outcome({}, nonlinear))


def draws(count, names=UNITS):
    """All units at once, seeded; and the two ends of the range."""
    random = np.random.default_rng(2026)
    for _ in range(count):
        yield dict(zip(names, random.integers(-15, 16, len(names)).tolist(), strict=True))
        yield dict(zip(names, random.choice([-15, 15], len(names)).tolist(), strict=True))


@pytest.mark.parametrize("nonlinear", [False, True], ids=["linear", "Newton"])
@pytest.mark.parametrize("iterative", [False, True], ids=["direct", "iterative"])
@pytest.mark.long_on_ranks
def test_a_coupled_problem_in_any_units(iterative, nonlinear, monkeypatch, recwarn):
    expected = reference(nonlinear)
    for limits in (options.LARGE, options.LARGE_SADDLE) if iterative else ():
        monkeypatch.setitem(limits, 2, 10)
    for exponents in draws(4):
        assert outcome(exponents, nonlinear) == approx(expected, rel=1e-8, abs=0), exponents
    assert [str(warning.message) for warning in recwarn] == []  # No direct solver took over.


def melting(m, length, time, kelvin, mass):
    def number(value):
        return fem.Constant(m.mesh, value)

    energy = length**2 / time**2
    phases = {
        name: physics.Phase(k * mass * energy / (time * length * kelvin), energy / kelvin)
        for name, k in {"solid": 2.0, "liquid": 1.0}.items()
    }
    material = physics.Material(**phases, density=mass / length**3, latent_heat=3 * energy)
    x = m.x / number(length)
    T, _ = m.field("T", ("Lagrange", 1), initial=number(kelvin) * (x[0] - 0.5))
    wall = {"back": -number(kelvin) * m.control("c", initial=1) * (1 + x[1])}
    physics.stefan(m, T, material, front="middle", solid="west", sliding=None, temperatures=wall)
    m.final_cost(number(length**-2) * x[1] * m.dx("west"))


def sloshing(m, length, time, kelvin, mass):
    g = length / time**2
    fluid = physics.Fluid(mass / length**3, 0.05 * mass / (length * time))
    surface = physics.Surface("top", tension=0.1 * mass / time**2)
    walls = physics.Wall(("back", "front", "bottom"), slip=length)
    push = fem.Constant(m.mesh, g) * m.control("c", initial=1)
    physics.free_surface_flow(m, fluid, [surface, walls], gravity=(0, -g), acceleration=(push, 0))
    m.final_cost(fem.Constant(m.mesh, length**-3) * (m.x[0] - m.x[1]) * m.dx)


@pytest.mark.parametrize("describe", [melting, sloshing])
@pytest.mark.long
def test_ready_made_physics_in_any_units(describe):
    def run(exponents):
        unit = {name: 10.0**exponent for name, exponent in exponents.items()}
        domain = box(warp=lambda points: points * unit["length"])
        problem = fb.Problem(lambda m: describe(m, **unit), domain, dt=0.02 * unit["time"], steps=3)
        return [problem.cost(), *problem.derivative()["c"][:2]]

    names = ["length", "time", "kelvin", "mass"]
    expected = run(dict.fromkeys(names, 0))
    for exponents in draws(2, names):
        assert run(exponents) == approx(expected, rel=1e-8, abs=0), exponents
