"""Stefan problems with known solutions."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import ufl
from comparison import Case, Comparison
from mpi4py import MPI
from scipy.optimize import brentq
from scipy.special import erf, erfc, exp1

import fbcontrol as fb
from fbcontrol.arrays import Floats
from fbcontrol.physics import Material, Phase, stefan

from dolfinx.mesh import CellType, create_interval, create_unit_cube, create_unit_square  # isort: skip

MESHES = Path(__file__).with_name("meshes")
P1, P2 = ("Lagrange", 1), ("Lagrange", 2)
UNDERCOOLING = 0.5


def slab(cells: int, front: float, lengths: int = 1) -> fb.Domain:
    """The interval from "wall" over "front" to "far", which is `lengths` times as far away."""
    mesh = create_interval(MPI.COMM_WORLD, lengths * cells, [0, lengths])
    boundaries = {
        name: partial(lambda x, at: np.isclose(x[0], at), at=at)
        for name, at in {"wall": 0, "front": 1, "far": lengths}.items()
    }
    domain = fb.Domain(mesh, subdomains={"solid": lambda x: x[0] < 1}, boundaries=boundaries)
    domain.points[:] *= front
    return domain


def neumann_constant(k_wall: float, far: float) -> float:
    """λ in s = 2λ√(kt), for ρ = c = L = 1, a wall 1 from the melting point, and k = 1 beyond."""
    n = np.sqrt(k_wall)

    def balance(x: float) -> float:
        beyond = far * np.exp(-((n * x) ** 2)) / (n * erfc(n * x))
        return np.exp(-(x**2)) / erf(x) - beyond - np.sqrt(np.pi) * x

    return brentq(balance, 1e-3, 3)


def neumann_one_phase(cells: int = 40, steps: int = 200) -> list[Comparison]:
    """A hot wall melts a solid that is at its melting point, from t = 0.25 to 1."""
    start, lam = 0.25, neumann_constant(1, far=0)

    def describe(m: fb.Model) -> None:
        T, _ = m.field("T", P1, initial=1 - ufl.erf(m.x[0] / (2 * start**0.5)) / erf(lam))
        stefan(m, T, Material(liquid=Phase()), fixed="wall", temperatures={"wall": 1})

    domain = slab(cells, 2 * lam * start**0.5)
    run = fb.Problem(
        describe, domain, dt=(1 - start) / steps, steps=steps, scheme="bdf2"
    ).simulate()
    return [Comparison("front position", run.final.boundary_points("front").item(), 2 * lam, 1e-3)]


def neumann_two_phases(cells: int = 40, steps: int = 200) -> list[Comparison]:
    """A cold wall freezes a hot liquid of half the solid's conductivity, from t = 0.25 to 1."""
    start, k = 0.25, 2.0
    lam = neumann_constant(k, far=1)

    def describe(m: fb.Model) -> None:
        eta = m.x[0] / (2 * ufl.sqrt(k * (start + m.t)))
        in_solid = ufl.erf(eta) / erf(lam) - 1
        in_liquid = 1 - (1 - ufl.erf(k**0.5 * eta)) / erfc(k**0.5 * lam)
        T, _ = m.field("T", P1, initial=ufl.conditional(eta < lam, in_solid, in_liquid))
        material = Material(solid=Phase(conductivity=k), liquid=Phase())
        stefan(m, T, material, fixed=None, temperatures={"wall": -1, "far": in_liquid})

    domain = slab(cells, 2 * lam * (k * start) ** 0.5, lengths=5)
    run = fb.Problem(
        describe, domain, dt=(1 - start) / steps, steps=steps, scheme="bdf2"
    ).simulate()
    position = run.final.boundary_points("front").item()
    return [Comparison("front position", position, 2 * lam * k**0.5, 1e-3)]


def frank_solution(dim: int) -> tuple[float, Callable[[Floats], Floats]]:
    """S in R = S√t, and the temperature as a function of r/√t, for a disc or a sphere."""

    def F(s: Any) -> Any:
        if dim == 2:
            return exp1(s**2 / 4)
        return np.exp(-(s**2) / 4) / s - np.sqrt(np.pi) / 2 * erfc(s / 2)

    factor = 1 / 4 if dim == 2 else 1 / 2
    S = brentq(lambda s: factor * s**dim * np.exp(s**2 / 4) * F(s) - UNDERCOOLING, 0.1, 5)
    return S, lambda s: -UNDERCOOLING * (1 - F(s) / F(S))


def sector(h: float) -> fb.Domain:
    """A 24th of the shell between the radii 1 and 2.5, in curved hexahedra."""
    mesh = create_unit_cube(
        MPI.COMM_WORLD, *[round(np.pi / 4 / h)] * 2, round(1 / h), CellType.hexahedron
    )
    boundaries = {
        "front": lambda x: np.isclose(x[2], 0),
        "far": lambda x: np.isclose(x[2], 1),
        "symmetry": lambda x: np.isclose(abs(x[:2] - 0.5), 0.5).any(axis=0),
    }
    domain = fb.curved(fb.Domain(mesh, boundaries=boundaries))
    rays = np.column_stack([np.tan(np.pi / 4 * domain.points[:, :2]), np.ones(len(domain.points))])
    domain.points[:] = rays * (2.5 ** domain.points[:, 2] / np.linalg.norm(rays, axis=1))[:, None]
    return domain


def frank(
    geometry: str,
    h: float,
    steps: int,
    tolerance: float = 5e-3,
    axisymmetric: bool = False,
    remesh: float | fb.Remeshing = 0.0,
) -> list[Comparison]:
    """A round crystal grows into an undercooled melt, from t = 1 to 1.5.

    The front is unstable, so the node that is furthest off counts, not the mean.
    """
    domain = sector(h) if geometry == "sector" else fb.read_mesh(MESHES / geometry, h=h)
    domain = fb.curved(domain) if axisymmetric else domain
    S, profile = frank_solution(domain.dim + axisymmetric)
    domain.points[:] *= S
    far = np.linalg.norm(domain.boundary_points("far")[0])

    def describe(m: fb.Model) -> None:
        T, _ = m.field("T", P2)
        T.interpolate(lambda x: profile(np.linalg.norm(x, axis=0)))
        stefan(
            m,
            T,
            Material(liquid=Phase()),
            sliding="symmetry" if "symmetry" in m.domain.boundaries else (),
            fixed="far",
            temperatures={"far": m.series(m.times, profile(far / np.sqrt(1 + m.times)))},
            axisymmetric=axisymmetric,
        )

    problem = fb.Problem(
        describe, domain, dt=0.5 / steps, steps=steps, scheme="bdf2", remesh=remesh
    )
    run = problem.simulate()
    radii, exact = np.linalg.norm(run.final.boundary_points("front"), axis=1), S * np.sqrt(1.5)
    quantity = f"radius after {run.remeshes} remeshes" if remesh else "radius"
    return [Comparison(quantity, radii[np.abs(radii - exact).argmax()], exact, tolerance)]


def critical_radius(h: float = 0.08, axisymmetric: bool = False) -> list[Comparison]:
    """A crystal of radius 1 neither grows nor melts if the melt is undercooled by Γκ."""
    gamma, curvature = 0.1, 2 if axisymmetric else 1

    def describe(m: fb.Model) -> None:
        far = -m.control("undercooling", time="constant")
        T, _ = m.field("T", P2, initial=far)
        material = Material(liquid=Phase(heat_capacity=0), gibbs_thomson=gamma)
        walls: dict[str, Any] = {"sliding": "symmetry", "fixed": "far"}
        V = stefan(m, T, material, temperatures={"far": far}, axisymmetric=axisymmetric, **walls)
        m.observe("growth", V * m.ds("front"))

    problem = fb.Problem(describe, fb.read_mesh(MESHES / "quadrant.geo", h=h), dt=0.05, steps=2)
    found = brentq(lambda x: problem.simulate(x).observables["growth"][-1], 0, 0.5, xtol=1e-6)
    return [Comparison("undercooling at rest", found, gamma * curvature, 5e-3)]


def ripple(cells: int = 40, steps: int = 40) -> list[Comparison]:
    """A cosine on a front between two insulated phases decays at (k₁ + k₂) Γ q³ tanh(q/2) / ρL."""
    gamma, q = 0.01, np.pi
    material = Material(solid=Phase(2, 0), liquid=Phase(1, 0), gibbs_thomson=gamma)

    def describe(m: fb.Model) -> None:
        T, _ = m.field("T", P2)
        stefan(m, T, material, sliding=None)
        m.observe("amplitude", (m.x[1] - 0.5) * ufl.cos(q * m.x[0]) * m.dS("front", degree=4))

    domain = fb.Domain(
        create_unit_square(MPI.COMM_WORLD, cells, cells),
        subdomains={"solid": lambda x: x[1] < 0.5},
        boundaries={"front": lambda x: np.isclose(x[1], 0.5)},
    )
    x, y = domain.points.T
    y += 0.01 * np.cos(q * x) * np.sin(np.pi * y)
    run = fb.Problem(describe, domain, dt=1 / steps, steps=steps, scheme="bdf2").simulate()
    late = run.times >= 0.5
    rate = -np.polyfit(run.times[late], np.log(run.observables["amplitude"][late]), 1)[0]
    return [Comparison("decay rate", rate, 3 * gamma * q**3 * np.tanh(q / 2), 0.01)]


def melting_ice(m: fb.Model, latent_heat: Any, conductivity: Any) -> Any:
    """A pulse of heat crosses a layer of water, and melts ice. Returns the front's place in mm.

    The depth that melts in all tells the latent heat, and the delay tells the conductivity.
    """
    water = Phase(conductivity=conductivity, heat_capacity=4200)
    material = Material(liquid=water, density=1000, latent_heat=latent_heat)
    pulse = 3000 * np.sin(np.pi * np.minimum(m.times / 600, 1)) ** 2
    T, _ = m.field("T", P1)
    stefan(m, T, material, fixed="wall", fluxes={"wall": m.series(m.times, pulse)})
    return m.integral(1000 * m.x[0] * m.ds("front"))


def recovery(cells: int = 40, steps: int = 120) -> list[Comparison]:
    """Fit L and k to a front history that was made with a quarter of the cell size and step."""
    truth, guess = np.array([334e3, 0.6]), np.array([200e3, 1.0])

    def problem(describe: Callable[[fb.Model], None], refinement: int) -> fb.Problem:
        domain, n = slab(refinement * cells, 0.01), refinement * steps
        return fb.Problem(describe, domain, dt=1200 / n, steps=n, scheme="bdf2")

    measured = problem(lambda m: m.observe("depth", melting_ice(m, *truth)), 4).simulate()

    def fit(m: fb.Model) -> None:
        factors = m.control("factors", (2,), time="constant", initial=1, lower=0.2, upper=5)
        depth = melting_ice(m, guess[0] * factors[0], guess[1] * factors[1])
        m.running_cost((depth - m.series(measured.times, measured.observables["depth"])) ** 2)

    found = guess * fb.minimize(problem(fit, 1)).controls["factors"]
    names = "latent heat", "conductivity"
    return [Comparison(*row, 0.01) for row in zip(names, found, truth, strict=True)]


CASES: dict[str, Case] = {
    "neumann-one-phase": neumann_one_phase,
    "neumann-two-phases": neumann_two_phases,
    "frank-disc": partial(frank, "annulus.geo", h=0.08, steps=50),
    "frank-disc-remeshed": partial(
        frank, "annulus.geo", h=0.08, steps=50, remesh=fb.Remeshing(every=10)
    ),
    "frank-sphere-axisymmetric": partial(
        frank, "quadrant.geo", h=0.08, steps=50, tolerance=1e-3, axisymmetric=True
    ),
    "frank-sphere-3d": partial(frank, "sector", h=0.1, steps=25, tolerance=1e-3),
    "gibbs-thomson-disc": critical_radius,
    "gibbs-thomson-sphere": partial(critical_radius, axisymmetric=True),
    "gibbs-thomson-ripple": ripple,
    "recovery": recovery,
}
