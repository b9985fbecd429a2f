"""Melt a square into a circle: the Stefan example of J. Marburger, arXiv:1212.3789, written out."""

from pathlib import Path

import numpy as np
from ufl import as_vector, dot, exp, grad, inner

import fbcontrol as fb

KAPPA, BETA = 0.01, -1.0  # The penalty length, and the front's speed for a unit heat flux.
CENTRES, ANGLES = (-1, -0.6, -0.2, 0.2, 0.6, 1), np.linspace(0, 2 * np.pi, 100)


def melt(m: fb.Model) -> None:
    theta, q = m.field("theta", ("Lagrange", 1))  # The temperature, and its test function.
    w, z = m.field("w", ("Lagrange", 1, (2,)))  # The velocity of the mesh.
    c = m.control("c", shape=(6, 6))  # The strength of each heat source, in each step.
    along_x, along_y = (as_vector([exp(-25 * (x - p) ** 2) for p in CENTRES]) for x in m.x)
    source = dot(along_x, dot(c, along_y))

    # One time step: find the velocity, move the mesh, and solve the heat equation on it.
    motion = inner(grad(w), grad(z)) * m.dx + dot(w + BETA / KAPPA * theta * m.n, z) / KAPPA * m.ds
    m.solve(motion, w)
    m.move(w)
    heat = (m.ddt(theta) * q + dot(grad(theta), grad(q))) * m.dx + theta * q / KAPPA * m.ds
    m.solve(heat - source * q * m.dx(degree=4), theta)

    # The cost looks one move beyond the last step.
    with m.at_end():
        m.solve(motion, w)
    front = m.x + m.dt * w
    m.final_cost((dot(front, front) - 1) ** 4 / 2 * m.ds(degree=8))
    m.draw(target=np.column_stack([np.cos(ANGLES), np.sin(ANGLES)]))


if __name__ == "__main__":
    fb.main(melt, mesh=Path(__file__).parents[1] / "meshes" / "square.geo", dt=0.01, steps=30)
