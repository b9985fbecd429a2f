"""Fronts that merge, split and vanish."""

import math
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from functools import partial, reduce
from pathlib import Path
from warnings import catch_warnings

import numpy as np
import ufl
from axisymmetric_cases import block
from comparison import Case, Comparison
from dolfinx import fem
from mpi4py import MPI
from ufl import dot, grad, inner

import fbcontrol as fb
from fbcontrol.physics import (
    Fluid,
    Material,
    Phase,
    Surface,
    Wall,
    free_surface_flow,
    mesh_velocity,
    stefan,
)

type Disc = tuple[float, float, float]
"""The centre and the radius."""

QUASI_STEADY = Phase(1, 0)


def meshed(script: str, h: float, degree: int) -> fb.Domain:
    """The mesh of a script for gmsh's OpenCASCADE kernel."""
    options = f'SetFactory("OpenCASCADE"); Mesh.MeshSizeMax = {h}; Mesh.ElementOrder = {degree};'
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "shape.geo"
        path.write_text(f"{options}\nMesh.MinimumCirclePoints = 16;\n{script}\n")
        return fb.read_mesh(MPI.COMM_WORLD.bcast(path))


def discs(
    own: Sequence[Disc], h: float, degree: int = 2, wall: float = 0, holes: bool = False
) -> fb.Domain:
    """Discs "inside" a "front": alone, or within a round "wall", where they may be holes."""
    lines = [f"Disk({k}) = {{{x}, {y}, 0, {r}}};" for k, (x, y, r) in enumerate(own, start=1)]
    every, n = f"{{1:{len(own)}}}", len(own) + 1
    lines += [f'Physical Curve("front") = {every};']
    lines += [] if holes else [f'Physical Surface("inside") = {every};']
    if wall:
        lines += [f"Circle({n}) = {{0, 0, 0, {wall}}};"]
        lines += [f"Curve Loop({n + k}) = {{{n - k}}};" for k in range(n)]
        lines += [
            f"Plane Surface({n}) = {{{n}:{2 * n - 1}}};",
            f'Physical Curve("wall") = {{{n}}};',
        ]
        lines += [f'Physical Surface("outside") = {{{n}}};']
    return meshed("\n".join(lines), h, degree)


def two_pools(m: fb.Model) -> None:
    """Quasi-steady melting round two heaters of strength qπ. The cost is ∫y²."""
    q, (T, _) = m.control("q", time="constant", initial=1), m.field("T", ("Lagrange", 2))

    def heaters(v: fb.Expr) -> ufl.Form:
        return m.at(q * np.pi * v, (1, 0)) + m.at(q * np.pi * v, (-1, 0))

    stefan(m, T, Material(liquid=QUASI_STEADY), source=heaters)
    m.final_cost(m.x[1] ** 2 * m.dx)


def merger(h: float, steps: int, degree: int = 2) -> tuple[float, float]:
    """∫y² at t = 2 and its derivative by q, with `merge` at half the size of a cell."""
    domain, rule = discs([(-1, 0, 0.5), (1, 0, 0.5)], h, degree), fb.Remeshing(merge=h / 2)
    problem = fb.Problem(
        two_pools, domain, dt=1.75 / steps, steps=steps, scheme="bdf2", remesh=rule
    )
    return problem.cost(), problem.derivative()["q"].item()


def merging_discs() -> list[Comparison]:
    """Two discs become the oval ρ² = 2t + 2 cos 2θ. The errors fall with the mesh and `merge`."""
    exact, rows = np.pi * np.array([2.5, 3 * 1.75]), []
    runs = [(0.2, 35, 2), (0.2, 35, 1), (0.1, 70, 1)]
    curved, coarse, fine = (np.array(merger(*run)) for run in runs)
    for k, (name, tolerance) in enumerate([("∫y² at t = 2", 0.01), ("its derivative", 0.03)]):
        ratio = abs((fine[k] - exact[k]) / (coarse[k] - exact[k]))
        rows += [
            Comparison(f"{name}, curved cells", curved[k], exact[k], tolerance),
            Comparison(f"{name}, straight cells", coarse[k], exact[k], tolerance),
            Comparison("the share of that error that halving all sizes leaves", ratio, 0, 0.5),
        ]
    return rows


def melting_disc(h: float = 0.1, steps: int = 80, degree: int = 2) -> list[Comparison]:
    """A solid disc of radius 0.5 melts quasi-steadily, in a wall of radius 1 at temperature u."""

    def describe(m: fb.Model, stops: bool) -> None:
        u, (T, _) = m.control("u", time="constant", initial=1), m.field("T", ("Lagrange", 2))
        stefan(m, T, Material(liquid=QUASI_STEADY), fixed="wall", temperatures={"wall": u})
        m.final_cost(m.t)
        if stops:
            m.stop_when(np.pi - m.integral(1 * m.dx), below=0)

    domain = discs([(0, 0, 0.5)], h, degree, wall=1, holes=True)
    options = {
        "dt": 0.2 / steps,
        "steps": steps,
        "scheme": "bdf2",
        "remesh": fb.Remeshing(vanish=h / 4),
    }
    run = fb.Problem(partial(describe, stops=False), domain, **options).simulate()
    slope = fb.Problem(partial(describe, stops=True), domain, **options).derivative()["u"].item()
    return [
        Comparison("time of vanishing", run.events[0].time, 0.14914340, 0.01),
        Comparison("its derivative by u", slope, -0.14914340, 0.03),
        Comparison("area at t = 0.2", run.volume, domain.volume() + np.pi / 4, 0.005),
    ]


def by_curvature(m: fb.Model) -> None:
    """V = curvature, after Dziuk. The term in dt is of second order, and keeps it stable."""
    w, z = m.field("velocity", ("Lagrange", m.domain.degree, (2,)), on="front")
    along = ufl.Identity(2) - ufl.outer(m.n, m.n)
    work = dot(w, z) + inner(along + m.dt * (grad(w) - grad(m.old(w))) * along, grad(z))
    with m.at_start():
        m.solve((dot(w, z) + inner(along, grad(z))) * m.ds("front", degree=6), w)
    m.move(mesh_velocity(m, w, free="front"))
    m.solve(work * m.ds("front", degree=6), w)


def shrinking_curves(h: float = 0.15, steps: int = 300) -> list[Comparison]:
    """Circles of radii 0.5 and 1 lose area at the rate 2π, until nothing is left."""
    domain, rule = discs([(-1, 0, 0.5), (1, 0, 1)], h), fb.Remeshing(vanish=h / 4)
    run = fb.Problem(
        by_curvature, domain, dt=0.6 / steps, steps=steps, scheme="bdf2", remesh=rule
    ).simulate()
    return [
        Comparison(f"the circle of radius {r} vanishes", event.time, r**2 / 2, 0.01)
        for event, r in zip(run.events, (0.5, 1), strict=True)
    ]


def breaking_thread(n: int = 6, dt: float = 0.025, split: float = 0.1) -> list[Comparison]:
    """Half a wave of a thread with ν = 0.1, from the crest at z = 0 to the satellite."""

    def describe(m: fb.Model) -> None:
        boundaries = [Surface("right", tension=1), Wall(("bottom", "top"), slip=math.inf)]
        free_surface_flow(m, Fluid(1, 0.1), boundaries, axisymmetric=True)
        volumes = [2 * np.pi * piece * m.x[0] * m.dx for piece in m.pieces()]
        m.observe("volume", sum(volumes))
        m.observe("least", reduce(ufl.min_value, map(m.integral, volumes)))

    thread, necks = block(1, np.pi / 0.7, n, 4 * n), []
    thread.points[:, 0] *= np.sqrt(1 - 0.05**2 / 2) + 0.05 * np.cos(0.7 * thread.points[:, 1])
    rule = fb.Remeshing(split=split)
    problem = fb.Problem(describe, thread, dt=dt, until=12, scheme="bdf2", remesh=rule)
    run = problem.simulate(
        None, lambda s: necks.append(s.domain.boundary_points("right")[:, 0].min())
    )
    whole, volume = run.times <= run.events[0].time, run.observables["volume"]
    times = np.interp([-0.5, -0.2, -0.1], -np.array(necks)[whole], run.times[whole])
    table = {0.5: 9.5410, 0.2: 11.2942, 0.1: 11.570}
    satellite = np.cbrt(2 * run.observables["least"][-1] * 3 / (4 * np.pi))
    return [
        *(
            Comparison(f"the least radius is {r}", t, table[r], 0.01)
            for r, t in zip(table, times, strict=True)
        ),
        Comparison("radius of the satellite", satellite, 0.49, 0.05),
        Comparison("volume at t = 12", volume[-1], volume[0], 0.005),
    ]


def arrangement(seed: int) -> fb.Problem:
    """Two to five discs, each of which grows or shrinks at a speed of its own.

    They are the whole mesh, holes in it, or a second subdomain, on straight or curved cells.
    """
    random, own = np.random.default_rng(seed), list[Disc]()
    count = random.integers(2, 6)
    while len(own) < count:
        x, y, r = *random.uniform(-0.7, 0.7, 2), random.uniform(0.12, 0.3)
        if np.hypot(x, y) + r < 0.95 and all(
            np.hypot(x - a, y - b) > r + c + 0.05 for a, b, c in own
        ):
            own.append((x, y, r))
    speeds = random.choice([1, 1, -1], count) * random.uniform(0.4, 1, count)
    wall, holes = seed % 3 > 0, seed % 3 == 2

    def describe(m: fb.Model) -> None:
        centres = fem.Constant(m.mesh, np.resize([disc[:2] for disc in own], (5, 2)))
        rates = fem.Constant(m.mesh, np.resize(speeds, 5))
        weights = [ufl.exp(-12 * (m.x - centres[k, :]) ** 2) for k in range(5)]
        speed = dot(ufl.as_vector(weights), rates) / sum(weights)
        normal = -m.n if holes else ufl.jump(m.indicator("inside"), m.n) if wall else m.n
        m.move(mesh_velocity(m, speed * normal, free="front", sliding="wall" if wall else ()))

    domain = discs(own, 0.12, 1 + seed // 3 % 2, 1.0 * wall, holes)
    rule = fb.Remeshing(merge=0.05, split=0.05, vanish=0.05)
    return fb.Problem(describe, domain, dt=0.02, steps=15, remesh=rule)


def random_discs(count: int = 200) -> list[Comparison]:
    """Each run finishes, or stops with a RunError. Any other error ends the validation."""
    finished = 0
    for seed in range(count):
        with suppress(fb.RunError), catch_warnings(action="ignore"):
            finished += np.isfinite(arrangement(seed).simulate().volume)
    return [Comparison(f"runs of {count} that finish", finished, count, 0.025)]


CASES: dict[str, Case] = {
    "merging-discs": merging_discs,
    "melting-disc": melting_disc,
    "shrinking-curves": shrinking_curves,
    "breaking-thread": breaking_thread,
    "random-discs": random_discs,
}
