"""Small problems for each way in which time can run."""

from cases import P1, mesh_velocity
from mpi4py import MPI
from ufl import dot, grad, inner, sin

import fbcontrol as fb
from meshes import box


def swelling(m, implicit=False):
    """A square that grows with its temperature. All that can depend on time does."""
    u, v = m.field("u", P1, initial=1 + m.x[0])
    c = m.control("c", time=3, initial=1, rate=50, cost=fb.Norm(0.1, time=0.01))
    wall = m.control("wall", element=P1, on="back", time=2, initial=1)
    source = c * sin(1 + 3 * m.t) + m.series([0, 10], [0, 20]) + m.dt * m.extrapolated(u)
    heat = (m.ddt(u) * v + dot(grad(u), grad(v)) - source * v) * m.dx(degree=2)
    bcs = [m.dirichlet(u, wall + m.t, "back")]
    if implicit:
        w, z = mesh_velocity(m)
        m.solve(heat + inner(w - 0.3 * u * m.x, z) * m.dx(degree=2), [u, w], bcs, move=w)
    else:
        m.move(0.3 * u * m.x)
        m.solve(heat, u, bcs)
    m.running_cost(c * u**2 * m.dx)
    m.constrain("heat", u * m.dx, upper=100, when="always")
    m.constrain("dose", c * m.t, upper=100, when="integrated")
    m.final_cost(m.t * m.integral((m.ddt(u) + c + wall * u) * m.dx))
    return u


def free(m, **options):
    swelling(m, **options)
    m.final_cost(m.duration(0.5) * m.until)


def stopping(m, **options):
    swelling(m, **options)
    m.stop_when(1 * m.dx, above=1.3)


def stopping_at_a_node(m):
    m.stop_when((swelling(m) + 20 * m.t) * m.x[0] * (1 + m.x[1]) / 4, above=4.5, on="front")


def free_and_stopping(m):
    stopping(m)
    m.duration(0.7)


def shaped(m):
    m.stop_when(1 * m.dx, above=1.5)
    with m.at_start():
        m.move(0.1 * m.control("shape", time="constant", initial=1) * m.x[1] * m.x)
    swelling(m)


EVEN, UNEVEN = {"dt": 0.1, "steps": 6}, {"times": [0, 0.05, 0.17, 0.2, 0.31, 0.5]}
ADAPTIVE = {"dt": 0.05, "until": 0.6, "time_tolerance": 3e-2}
SECOND = {"scheme": "bdf2", "time_rule": "trapezoid"}

WAYS = {
    "uneven": (swelling, UNEVEN | SECOND),
    "adaptive": (swelling, ADAPTIVE | SECOND),
    "free": (free, UNEVEN | SECOND),
    "free, Euler": (free, EVEN),
    "free, implicit": (lambda m: free(m, implicit=True), EVEN | SECOND),
    "event": (stopping, EVEN | SECOND),
    "event, Euler": (stopping, EVEN),
    "event, implicit": (lambda m: stopping(m, implicit=True), EVEN | SECOND),
    "event at a node": (stopping_at_a_node, EVEN | SECOND),
    "adaptive, free, event": (free_and_stopping, ADAPTIVE | SECOND),
    "first shape": (shaped, EVEN | SECOND),
}


def problem(name, comm=MPI.COMM_WORLD, **more):
    describe, options = WAYS[name]
    return fb.Problem(describe, box(comm=comm), **options, **more)
