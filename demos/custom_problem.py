"""Shrink a tumour with as little drug as will do: a problem written from its weak forms alone.

The drug d enters through the surface, diffuses and decays. Cells divide where there is little of
it and die where there is much. That sets up a pressure p, and the tissue moves with u = −∇p.
"""

from pathlib import Path

from ufl import div, dot, grad, inner

import fbcontrol as fb

MESHES = Path(__file__).parents[1] / "meshes"


def tumour(m: fb.Model) -> None:
    p, q = m.field("pressure", ("Lagrange", 2))
    d, v = m.field("drug", ("Lagrange", 1))
    w, z = m.field("w", ("Lagrange", 1, (2,)))
    dose = m.control("dose", lower=0, upper=6, initial=1, cost=fb.Norm(1e-3))

    growth = 1 - 3 * d**2 / (1 + d**2)
    m.solve((dot(grad(p), grad(q)) - growth * q) * m.dx(degree=3), p, [m.dirichlet(p, 0)])
    m.solve(inner(grad(w), grad(z)) * m.dx, w, [m.dirichlet(w, -grad(p))])
    m.move(w)

    transport = (m.ddt(d) + div(-grad(p) * d)) * v + 0.2 * dot(grad(d), grad(v))
    uptake = 2 * d / (1 + d) * v  # It saturates, so this stage is solved by Newton's method.
    m.solve((transport + uptake) * m.dx(degree=3) + (d - dose) * v * m.ds, d)

    area = m.integral(1 * m.dx)
    m.final_cost((area - 2) ** 2)
    m.observe("area", area)


if __name__ == "__main__":
    fb.main(tumour, mesh=MESHES / "tumour.geo", dt=0.05, steps=20)
