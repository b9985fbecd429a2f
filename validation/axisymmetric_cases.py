"""Flow about an axis, walls that move, and drawing. Density, tension and radius are 1."""

import math
from functools import partial
from pathlib import Path

import numpy as np
import ufl
from comparison import Case, Comparison
from mpi4py import MPI
from scipy import optimize

import fbcontrol as fb
from fbcontrol.physics import Fluid, Inflow, Surface, TakeUp, Wall, free_surface_flow

from dolfinx.mesh import create_rectangle  # isort: skip

MESHES = Path(__file__).parent / "meshes"
MIRROR = math.inf


def block(width: float, height: float, nx: int, ny: int) -> fb.Domain:
    """A rectangle of curved cells, with the sides "left", "right", "bottom" and "top"."""
    places = {"left": (0, 0), "right": (0, width), "bottom": (1, 0), "top": (1, height)}
    sides = {name: lambda x, k=k, at=at: np.isclose(x[k], at) for name, (k, at) in places.items()}
    mesh = create_rectangle(MPI.COMM_WORLD, [(0, 0), (width, height)], [nx, ny])
    return fb.curved(fb.Domain(mesh, boundaries=sides))


def viscous_drop(h: float = 0.1, steps: int = 800) -> list[Comparison]:
    """The mode P₂ of a drop with ν = 0.1, against Chandrasekhar's root."""

    def legendre(x: np.ndarray) -> np.ndarray:
        return (2 * x[1] ** 2 - x[0] ** 2) / 2

    def describe(m: fb.Model) -> None:
        boundaries = [Surface("surface", tension=1), Wall("equator", slip=MIRROR)]
        free_surface_flow(m, Fluid(1, 0.1), boundaries, axisymmetric=True)
        m.observe("amplitude", legendre(m.x) * m.x[0] * m.dx(degree=6))

    def wave(t: np.ndarray, size: float, phase: float, omega: float, rate: float) -> np.ndarray:
        return size * np.exp(-rate * t) * np.cos(omega * t + phase)

    drop = fb.read_mesh(MESHES / "half_drop.geo", h)
    drop.points[:] *= 1 + 1e-3 * legendre(drop.points.T)[:, None]
    run = fb.Problem(describe, drop, dt=6 / steps, steps=steps, scheme="bdf2").simulate()
    a, late = run.observables["amplitude"] / run.observables["amplitude"][0], run.times > 1.5
    *_, omega, rate = optimize.curve_fit(wave, run.times[late], a[late], (1, 0, 2.7, 0.4))[0]
    return [
        Comparison("frequency", omega, 2.75122591, 2e-3),
        Comparison("decay rate", rate, 0.40667588, 2e-3),
        Comparison("amplitude at t = 1", np.interp(1, run.times, a), -0.593015, 2e-3),
    ]


def viscous_thread(n: int = 4, steps: int = 640) -> list[Comparison]:
    """Half a wave of cos 0.7z on a thread with ν = 0.1, against Rayleigh's growth rate."""

    def describe(m: fb.Model) -> None:
        boundaries = [Surface("right", tension=1), Wall(("bottom", "top"), slip=MIRROR)]
        free_surface_flow(m, Fluid(1, 0.1), boundaries, axisymmetric=True)
        m.observe("amplitude", (m.x[0] - 1) * ufl.cos(0.7 * m.x[1]) * m.ds("right", degree=6))

    thread = block(1, np.pi / 0.7, n, 3 * n)
    thread.points[:, 0] *= 1 + 1e-4 * np.cos(0.7 * thread.points[:, 1])
    run = fb.Problem(describe, thread, dt=16 / steps, steps=steps, scheme="bdf2").simulate()
    a = run.observables["amplitude"] / run.observables["amplitude"][0]
    return [
        Comparison("growth rate", np.log(a[-1] / a[-2]) * steps / 16, 0.28041880, 2e-3),
        Comparison("amplitude at t = 10", np.interp(10, run.times, a), 9.899100, 2e-3),
    ]


def thermocapillary_drop(h: float = 0.15) -> list[Comparison]:
    """Young, Goldstein and Block's drop, in a sphere of radius 2, where σ falls with T = z."""

    def describe(m: fb.Model) -> None:
        T, _ = m.field("T", ("Lagrange", 2), initial=m.x[1])
        fluids = [Fluid(1, 1, on="drop"), Fluid(1, 1, on="bath")]
        boundaries = [Surface("interface", tension=3 - T), Wall("wall")]
        u = free_surface_flow(m, fluids, boundaries, inertia=False, axisymmetric=True).velocity
        dx = m.dx("drop")
        m.observe("speed", m.integral(u[1] * m.x[0] * dx) / m.integral(m.x[0] * dx))

    domain = fb.read_mesh(MESHES / "drop_in_sphere.geo", h)
    speed = fb.Problem(describe, domain, dt=1e-4, steps=1).simulate().observables["speed"][0]
    return [Comparison("speed", speed, 0.09791667, 2e-3)]


def receding_wall(axisymmetric: bool, steps: int = 100) -> list[Comparison]:
    """A side wall moves out at the speed 0.5, from 1 to 1.5. The surface stays flat."""
    k, viscosity = 1 + axisymmetric, 0.1

    def describe(m: fb.Model) -> None:
        boundaries = [
            Surface("top", tension=0.1),
            Wall(("left", "bottom"), slip=MIRROR),
            Wall("right", slip=MIRROR, velocity=(0.5, 0)),
        ]
        options = {"gravity": (0, -1), "axisymmetric": axisymmetric}
        options["initial"] = 0.5 * ufl.as_vector([m.x[0], -k * m.x[1]])
        flow = free_surface_flow(m, Fluid(1, viscosity), boundaries, **options)
        m.observe(
            "pressure", m.integral(flow.pressure * m.ds("bottom")) / m.integral(1 * m.ds("bottom"))
        )

    run = fb.Problem(
        describe, block(1, 1, 6, 6), dt=1 / steps, steps=steps, scheme="bdf2"
    ).simulate()
    a, height, found = 0.5 / 1.5, 1.5**-k, run.final.boundary_points("top")[:, 1]
    pressure = height + (2 * k - 1) * (a * height) ** 2 - 2 * k * viscosity * a
    return [
        Comparison(
            "height, at the worst node", found[np.abs(found - height).argmax()], height, 2e-3
        ),
        Comparison("pressure on the floor", run.observables["pressure"][-1], pressure, 2e-3),
    ]


def drawing(axisymmetric: bool, ratio: float = 3.0, steps: int = 3000) -> list[Comparison]:
    """A viscous film or fibre, 20 half-widths long, is drawn until it is steady."""

    def describe(m: fb.Model) -> None:
        boundaries = [
            Surface("right"),
            Wall("left", slip=MIRROR),
            Inflow("bottom", (0, 1)),
            TakeUp("top", m.series([0, 10, 100], [1, ratio, ratio])),
        ]
        free_surface_flow(m, Fluid(1, 1), boundaries, inertia=False, axisymmetric=axisymmetric)

    problem = fb.Problem(describe, block(1, 20, 2, 16), dt=54 / steps, steps=steps, scheme="bdf2")
    width = problem.simulate().final.boundary_points("top")[:, 0].max()
    return [Comparison("thinning", width ** -(1 + axisymmetric), ratio, 0.01)]


CASES: dict[str, Case] = {
    "viscous-drop": viscous_drop,
    "viscous-thread": viscous_thread,
    "thermocapillary-drop": thermocapillary_drop,
    "receding-wall": partial(receding_wall, False),
    "receding-wall-axisymmetric": partial(receding_wall, True),
    "drawn-film": partial(drawing, False),
    "drawn-fibre": partial(drawing, True),
}
