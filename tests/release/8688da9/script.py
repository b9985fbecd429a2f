"""A user's program: three kinds of control, bounds, a constraint, data and figures of its own."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from ufl import as_vector, dot, grad

import fbcontrol as fb

from dolfinx import fem, mesh  # isort: skip


@dataclass(frozen=True)
class Settings(fb.Settings):
    dt: float = 0.1
    steps: int = 3
    length: float = fb.setting(1.3, "to which the bar is to grow", above=1)


def bar(m, s):
    flux = m.control("flux", element=("Lagrange", 1), on="hot", initial=1, cost=fb.Norm(1e-3))
    source = m.control("source", shape=(2,), time=2, upper=0.5, cost=fb.Norm(1e-2))
    start = m.control("start", time="constant", initial=0.2, cost=fb.Norm(1e-1))
    T, v = m.field("T", ("Lagrange", 1), initial=start)
    k = fem.Constant(m.mesh, 0.5)
    m.move(as_vector([T * m.x[0], 0]))
    heat = m.ddt(T) * v + k * dot(grad(T), grad(v)) - dot(source, m.x) * v
    m.solve(heat * m.dx - flux * v * m.ds("hot"), T)
    m.final_cost((m.x[0] - s.length) ** 2 * m.ds("hot"))
    m.constrain("heat", T * m.dx, upper=0.8)
    m.observe("area", 1 * m.dx)


def figures(f):
    f.simulate("at rest", 0.0)
    f.snapshots("both", times=[0, 0.3], compare=["at rest"])
    f.curves("area", {"bar": (f.simulation.times, f.simulation.observables["area"])})
    flux = f.problem.controls["flux"]
    f.heatmap("flux", flux.times, flux.points[:, 1], f.controls["flux"], ylabel="y")


def case(s):
    square = mesh.create_unit_square(MPI.COMM_WORLD, 3, 3)
    domain = fb.Domain(square, boundaries={"hot": lambda x: np.isclose(x[0], 1)})
    return fb.Case(
        s.problem(lambda m: bar(m, s), domain),
        metrics=lambda run: {"area": run.volume},
        target=[(s.length, 0), (s.length, 1)],
        figures=figures,
    )


if __name__ == "__main__":
    fb.main(case, Settings)
