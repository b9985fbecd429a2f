"""The paper's Stefan problem on N × N squares, and the values that independent programs give."""

import numpy as np
from mpi4py import MPI
from ufl import as_vector, dot, exp, grad, inner

import fbcontrol as fb

from dolfinx.mesh import create_rectangle  # isort: skip

BETA, KAPPA = -1.0, 0.01
CENTRES = (-1, -0.6, -0.2, 0.2, 0.6, 1)

# J, Σ ∂J/∂c, ∂J/∂c[0, 2, 2], the final area, Σ (Hessian · ones); at c = 10.
TABLE = {
    16: (
        0.064733270337685,
        -0.039450668915588,
        -3.8266683424225e-4,
        1.77597848089333,
        0.015086740270488,
    ),
    64: (
        0.065655889235777,
        -0.039701817458032,
        -3.8816471314185e-4,
        1.77111943914552,
        0.015021951105047,
    ),
    128: (
        0.065718564662727,
        -0.039717417236990,
        -3.8853803943995e-4,
        1.77079508091667,
        0.015017118568319,
    ),
}


def stefan(m):
    theta, q = m.field("theta", ("Lagrange", 1))
    w, z = m.field("w", ("Lagrange", 1, (2,)))
    c = m.control("c", shape=(6, 6))
    bumps = [as_vector([exp(-25 * (x - p) ** 2) for p in CENTRES]) for x in m.x]
    source = dot(bumps[0], c * bumps[1])

    front_velocity = -BETA / KAPPA * theta * m.n
    motion = inner(grad(w), grad(z)) * m.dx + dot(w - front_velocity, z) / KAPPA * m.ds
    heat = m.ddt(theta) * q * m.dx + dot(grad(theta), grad(q)) * m.dx + theta * q / KAPPA * m.ds
    m.solve(motion, w)
    m.move(w)
    m.solve(heat - source * q * m.dx(degree=4), theta)

    with m.at_end():
        m.solve(motion, w)
    front = m.x + m.dt * w
    m.final_cost((dot(front, front) - 1) ** 4 / 2 * m.ds(degree=8))
    m.observe("source", source)


def problem(n, **options):
    square = create_rectangle(MPI.COMM_WORLD, np.array([[-0.3, -0.3], [0.3, 0.3]]), [n, n])
    return fb.Problem(stefan, square, **({"dt": 0.01, "steps": 30} | options))
