"""Small problems that between them use every feature of a model."""

from functools import partial

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl import as_vector, avg, cos, div, dot, exp, grad, inner, jump, sin, sym

import fbcontrol as fb
from meshes import bent, box, taylor_hood, turned

P1 = ("Lagrange", 1)


def mesh_velocity(m):
    return m.field("w", ("Lagrange", m.domain.degree, (m.domain.dim,)))


def melting(m, weight=1, **options):
    """A front that a harmonic mesh velocity follows. `weight` = y makes it axisymmetric."""
    u, v = m.field("u", ("Lagrange", m.domain.degree), initial=1 + m.x[0])
    w, z = mesh_velocity(m)
    c = m.control("c", shape=(2,))
    bcs = [m.dirichlet(w, 0.3 * u * m.n, "front"), m.dirichlet(w, 0, "back")]
    m.solve(inner(grad(w), grad(z)) * m.dx, w, bcs, **options)
    m.move(w)
    heat = m.ddt(u) * v + dot(grad(u), grad(v)) - (c[0] + c[1] * m.x[0]) * v
    m.solve(heat * weight * m.dx(degree=3) + u * v * weight * m.ds("front"), u, **options)
    m.final_cost((u + m.x[0]) ** 2 * m.ds("front", degree=3))


def axisymmetric(m):
    melting(m, weight=m.x[1])


def iterative(m):
    melting(m, petsc_options={"ksp_type": "gmres", "pc_type": "gamg"})


def nonlinear(m):
    """Newton's method, time-dependent coefficients and data, and a flux given as an expression."""
    k = m.control("k", time="constant")
    g = m.control("g", time=2)
    u, v = m.field("u", P1, initial=k * m.x[0] ** 2 + 0.5)
    m.move(0.2 * u * m.x + as_vector([0.1 * sin(m.t + m.x[1]), 0]))
    conductivity = (k + u**2) * (1 + m.t)
    residual = (m.ddt(u) * v + conductivity * dot(grad(u), grad(v))) * m.dx(degree=2)
    bcs = [m.dirichlet(u, g * cos(m.x[1] + m.t), "front"), m.dirichlet(u, g * m.x[0], "top")]
    m.solve(residual, u, bcs, petsc_options={"snes_linesearch_type": "basic"})
    m.running_cost(u**2 * m.dx)


def flow(m):
    """Taylor–Hood, with a Dirichlet field control on one component, and a smooth control cost."""
    up, vq = m.field("up", taylor_hood(m))
    (u, p), (v, q) = ufl.split(up), ufl.split(vq)
    inflow = m.control("inflow", element=P1, on="back", cost=fb.Norm(0.1, 0.01, 0.001))
    m.move(as_vector([0, u[1] * m.x[1]]))
    stokes = dot(m.ddt(u), v) + inner(grad(u), grad(v)) - p * div(v) - q * div(u)
    bcs = [m.dirichlet(u[0], inflow, "back"), m.dirichlet(u, 0, "bottom"), m.slip(u, "front")]
    m.solve(stokes * m.dx, up, bcs)
    m.running_cost(dot(u, u) * m.ds("top"))


def slip(m):
    """Walls that face along no axis, and the corner between them."""
    w, z = mesh_velocity(m)
    push = m.control("push", shape=(m.domain.dim,))
    elastic = inner(sym(grad(w)), grad(z)) + dot(w, z)
    m.solve(elastic * m.dx - dot(push, z) * m.ds("front"), w, [m.slip(w, ("back", "bottom"))])
    m.move(w)
    m.final_cost(dot(m.x, m.x) * m.dx)
    m.observe("leak", dot(w, m.n) ** 2 * m.ds(("back", "bottom")))


def corners(m):
    """Data that depend on the unknown, and data that a later slip wall corrects."""
    w, z = mesh_velocity(m)
    push = m.control("push", shape=(2,))
    bcs = [
        m.dirichlet(w[0], 0.3 * w[1], "back"),
        m.dirichlet(w, push, "front"),
        m.slip(w, "bottom"),
    ]
    m.solve(inner(grad(w), grad(z)) * m.dx, w, bcs)
    m.move(w)
    m.final_cost(dot(m.x, m.x) * m.dx)


def multiplier(m):
    """Two fields in one solve, one of them a single number that holds the volume."""
    w, z = mesh_velocity(m)
    pressure, r = m.field("pressure", ("Real", 0))
    load = m.control("load", element=P1, on="east", time="constant", metric=fb.Norm(space=1))
    residual = (inner(grad(w), grad(z)) + dot(w, z) - load * z[0]) * m.dx
    m.solve(residual + (pressure * dot(z, m.n) + r * dot(w, m.n)) * m.ds, [w, pressure])
    m.move(w)
    m.running_cost(pressure**2 + m.integral(m.x[0] ** 3 * m.dx))


def discontinuous(m):
    """Interior penalties with the safe cell size; the initial state and the motion are controls."""
    start = m.control("start", element=P1, time="constant")
    motion = m.control("motion", element=("Lagrange", 1, (2,)), time=2)
    u, v = m.field("u", ("DG", 1), initial=start)
    m.move(0.1 * motion)
    penalty = 10 / avg(m.h) * jump(u) * jump(v) - dot(avg(grad(u)), jump(v, m.n))
    m.solve((m.ddt(u) * v + dot(grad(u), grad(v))) * m.dx + penalty * m.dS, u)
    m.cost_at([m.dt, 2 * m.dt], u**2 * m.x[0] * m.dx)


def interface(m):
    """Two phases with a front between them, a field on it, and a measured series to track."""
    u, v = m.field("u", P1, initial=m.x[0] - 0.5)
    speed, s = m.field("speed", P1, on="middle")
    w, z = mesh_velocity(m)
    heat = m.control("heat")
    k = 1 + m.indicator("east")
    dS = m.dS("middle", plus="east")
    m.solve((speed - 0.1 * jump(k * grad(u), m.n) * heat) * s * dS, speed)
    bcs = [m.slip(w), m.dirichlet(w[0], speed * m.n("-")[0], "middle")]
    m.solve(inner(grad(w), grad(z)) * m.dx, w, bcs)
    m.move(w)
    residual = (m.ddt(u) * v + k * dot(grad(u), grad(v))) * m.dx - heat * m.x[1] * v * m.dx("east")
    m.solve(residual, u, [m.dirichlet(u, 0, "middle")])
    measured = m.series([0, 1], [0.5, 0.7])
    m.running_cost((m.x[0] - measured) ** 2 * dS)
    m.final_cost((m.integral(1 * m.dx("west")) - 0.6) ** 2)


def implicit(m):
    """The mesh velocity is solved for together with the state, on the mesh that it moves."""
    u, v = m.field("u", P1, initial=1 + m.x[0])
    w, z = mesh_velocity(m)
    c = m.control("c")
    heat = (m.ddt(u) * v + dot(grad(u), grad(v)) - c * v) * m.dx
    motion = inner(grad(w), grad(z)) * m.dx + 10 * dot(w - 0.3 * u * m.n, z) * m.ds("front")
    m.solve(heat + motion, [u, w], [m.dirichlet(w, as_vector([0.1 * c, 0]), "back")], move=w)
    m.final_cost(u * m.x[0] ** 2 * m.dx)


def enriched(m):
    """The MINI element with initial data, and a Raviart–Thomas stage written as a == L."""
    cell = m.mesh.basix_cell()
    mini = basix.ufl.enriched_element(
        [basix.ufl.element("Lagrange", cell, 1), basix.ufl.element("Bubble", cell, 3)]
    )
    c = m.control("c")
    u, v = m.field("u", mini, initial=exp(m.x[0]))
    flux, t = m.field("flux", ("RT", 1))
    m.solve(dot(ufl.TrialFunction(flux.function_space), t) * m.dx == dot(grad(u), t) * m.dx, flux)
    m.move(0.1 * flux)
    m.solve((m.ddt(u) * v + dot(grad(u), grad(v))) * m.dx, u, [m.dirichlet(u, c * m.x[1], "back")])
    m.final_cost(u**2 * m.dx)


def ripples(points, order):
    """sin(3x + 2y), and its derivatives."""
    k = np.array([3.0, 2.0])
    wave = np.sin(points @ k + order * np.pi / 2)
    return np.multiply.outer(wave, [1, k, np.outer(k, k)][order])


def given(m):
    """A parameter, a constant, a function that moves with the mesh, and one that stays in space."""
    weight = fem.Function(fem.functionspace(m.mesh, P1))
    weight.interpolate(lambda x: 1 + x[1])
    k, source = m.parameter("k", 0.5) * fem.Constant(m.mesh, 2.0), m.data(ripples, degree=2)
    u, v = m.field("u", P1, initial=source)
    m.move(0.5 * m.control("c") * weight * m.x)
    m.solve((m.ddt(u) * v + k * dot(grad(u), grad(v)) - source * v) * m.dx(degree=2), u)
    m.running_cost(weight * (u - source) ** 2 * m.dx(degree=2))


def sensed(m):
    """Sensors, a gauge and a point source. Some of them move, with time and with a control."""
    dim, c = m.domain.dim, m.control("c", shape=(2,), time=2)
    u, v = m.field("u", ("Lagrange", 2), initial=sin(dot(m.x, m.x)))
    fixed = [0.61, 0.33, 0.41][:dim]
    moving = [0.13 + 0.1 * c[0] + 0.1 * m.t, 0.57 + 0.03 * c[0] * c[1], 0.39][:dim]
    m.move(0.2 * c[1] * (1 + u) * m.x)
    heat = (m.ddt(u) * v + dot(grad(u), grad(v))) * m.dx(degree=4)
    m.solve(heat - c[1] * m.at(exp(m.old(u)) * v, moving) + m.at(u * v, fixed, on="east"), u)
    level = m.gauge("front", moving, [1, 0.2, 0.1][:dim])
    m.running_cost(m.at(u * grad(u)[0] + m.x[0], moving) ** 2 + m.at(u, fixed) * level**2)
    m.final_cost(m.at(u**2, fixed, on="west", outside=c[0]) ** 2)


def tabulated(m):
    """Data on a grid that vary in time, and a vector on another mesh, under a free duration."""
    x, y, t = np.linspace(-1, 2, 9), np.linspace(2, -1, 8), np.array([0, 0.4, 2])
    grid = m.data(np.cos(x[:, None] + y / 2 + t[:, None, None]), grid=(x, y), times=t, degree=2)
    other = box(n=2, comm=m.mesh.comm, degree=2, warp=lambda p: 9 * bent(p) - [1.5, 6.5])
    wind = fem.Function(fem.functionspace(other.mesh, ("Lagrange", 2, (2,))))
    wind.interpolate(lambda p: np.array([p[0] * p[1], np.sin(p[0])]))
    m.duration(initial=0.5)
    m.move(0.2 * m.control("c", time="constant") * m.x * grid)
    m.running_cost((grid * m.data(wind, degree=1, outside=0)[0]) ** 2 * m.dx(degree=2))


def fitted(m):
    """Readings between the steps, with a gap, and priors with and without correlations."""
    k = m.control("k", time="constant", initial=0.7, prior=0.4)
    flux = m.control("flux", element=P1, on="back", time=2, prior=fb.Prior(2, length=1, time=0.1))
    u, v = m.field("u", P1, initial=m.x[0])
    m.move(0.5 * k * u * m.x)
    m.solve((m.ddt(u) * v + k * dot(grad(u), grad(v))) * m.dx - flux * v * m.ds("back"), u)
    m.fit("near", m.at(u, (0.13, 0.31)), [0.12, 0.02, 0.07, 0.15], [0.3, 0.1, np.nan, 0.4], 0.1)
    m.fit("heat", u**2 * m.dx, [0.0, 0.09], [0.3, 0.5], [0.1, 0.2])


def case(describe, mesh=box, **options):
    return lambda comm: fb.Problem(describe, mesh(comm=comm), dt=0.05, steps=3, **options)


CASES = {
    "interval": case(melting, partial(box, "interval", 8)),
    "triangle": case(melting),
    "quadrilateral": case(melting, partial(box, "quadrilateral")),
    "tetrahedron": case(melting, partial(box, "tetrahedron", 2)),
    "hexahedron": case(melting, partial(box, "hexahedron", 2)),
    "curved": case(melting, partial(box, degree=2, warp=bent)),
    "axisymmetric": case(axisymmetric),
    "second order": case(melting, scheme="bdf2"),
    "petsc options": case(iterative),
    "nonlinear": case(nonlinear),
    "flow": case(flow),
    "slip": case(slip, partial(box, warp=turned)),
    "slip on curved walls": case(slip, partial(box, warp=bent)),
    "corners": case(corners, partial(box, warp=turned)),
    "multiplier": case(multiplier),
    "discontinuous": case(discontinuous),
    "interface": case(interface),
    "implicit": case(implicit),
    "implicit, second order": case(implicit, scheme="bdf2"),
    "enriched": case(enriched),
    "given": case(given),
    "given, second order": case(given, scheme="bdf2"),
    "sensed": case(sensed),
    "sensed on curved cells": case(sensed, partial(box, "quadrilateral", degree=2, warp=bent)),
    "tabulated": case(tabulated),
    "fitted": case(fitted, scheme="bdf2"),
}


def point_and_directions(problem, count=1, seed=0):
    """A control away from zero, and random directions."""
    random, size = np.random.default_rng(seed), problem.pack().size
    return 0.5 + 0.5 * random.random(size), *random.standard_normal((count, size))


def central_difference(function, point, direction, step=1e-4):
    return (function(point + step * direction) - function(point - step * direction)) / (2 * step)
