"""Melts that flow. Lengths are in units of the height H, and times in H²/α."""

import math
from functools import partial

import numpy as np
import ufl
from comparison import Case, Comparison
from mpi4py import MPI
from scipy.optimize import brentq
from scipy.special import erf, erfc

import fbcontrol as fb
from fbcontrol import physics
from fbcontrol.physics import Carried, Fluid, Material, Melt, Opening, Phase, Wall

from dolfinx.mesh import create_rectangle  # isort: skip

P2 = ("Lagrange", 2)


def cavity(nx: int, ny: int, width: float = 1.0, right: str = "right") -> fb.Domain:
    """A box of height 1, whose cells are finer towards its sides."""
    sides = {
        "left": lambda x: np.isclose(x[0], 0),
        right: lambda x: np.isclose(x[0], 1),
        "lids": lambda x: np.isclose(abs(x[1] - 0.5), 0.5),
    }
    box = fb.Domain(create_rectangle(MPI.COMM_WORLD, [(0, 0), (1, 1)], [nx, ny]), boundaries=sides)
    box.points[:] = (box.points - 0.1 * np.sin(2 * np.pi * box.points)) * (width, 1)
    return box


def heated_cavity(n: int = 20, cases: tuple[float, ...] = (1e4, 1e5)) -> list[Comparison]:
    """De Vahl Davis's square at Pr = 0.71, marched to its steady state."""

    def describe(m: fb.Model) -> None:
        T, v = m.field("T", P2, initial=1 - m.x[0])
        heat = Carried(T, 1, values={"left": 1, "right": 0})
        lift = (0, 0.71 * m.parameter("Ra", 0) * T)
        walls = [Wall(("left", "right", "lids"))]
        u = physics.free_surface_flow(m, Fluid(1, 0.71), walls, force=lift, carried=[heat]).velocity
        steady = (ufl.dot(u, ufl.grad(T)) * v + ufl.dot(ufl.grad(T), ufl.grad(v))) * m.dx
        m.observe("Nu", physics.flux(m, steady, "right") * m.ds("right"))

    problem = fb.Problem(describe, cavity(n, n), times=np.append(0, np.geomspace(1e-3, 20, 25)))
    rows = []
    for problem.parameters["Ra"] in cases:
        Ra, found = problem.parameters["Ra"], problem.simulate().observables["Nu"][-1]
        rows.append(
            Comparison(f"Nu at Ra = {Ra:.0e}", found, {1e4: 2.244816, 1e5: 4.5216}[Ra], 2e-3)
        )
    return rows


def side_melting(nx: int = 14, ny: int = 20, steps: int = 100) -> list[Comparison]:
    """Ra = 5e4, Pr = 1 and Ste = 0.1, from a layer of 0.1 at rest, against a spectral code."""
    lam = brentq(lambda x: math.sqrt(np.pi) * x * np.exp(x**2) * erf(x) - 0.1, 0.1, 1)

    def describe(m: fb.Model) -> None:
        T, _ = m.field("T", P2, initial=1 - ufl.erf(10 * lam * m.x[0]) / erf(lam))
        physics.stefan(
            m,
            T,
            Material(liquid=Phase(), latent_heat=10),
            melt=Fluid(1, 1, expansion=5e4),
            gravity=(0, -1),
            sliding=("left", "lids"),
            temperatures={"left": 1},
        )
        m.observe("Nu", -T.dx(0) * m.ds("left"))

    box = fb.curved(cavity(nx, ny, 0.1, right="front"))
    run = fb.Problem(
        describe, box, times=np.linspace(0, 1, steps + 1) ** 1.5, scheme="bdf2"
    ).simulate()
    x, y = run.final.boundary_points("front").T
    found = run.volume, x[y.argmin()], x[y.argmax()], run.observables["Nu"][-1]
    names = "area", "front at the bottom", "front at the top", "Nu on the hot wall"
    exact = 0.5376, 0.3332, 0.7143, 4.167
    return [Comparison(*row, 2e-3) for row in zip(names, found, exact, strict=True)]


def shrinkage(cells: int = 12, steps: int = 60, ratio: float = 1.5) -> list[Comparison]:
    """Neumann's freezing from t = 0.25 to 1, where the solid is denser and draws the melt in.

    With unit k, c, L and density of the melt, s = 2λ√(t/ρ), and the melt moves at (1 − ρ) s′.
    """
    start, root = 0.25, math.sqrt(ratio)

    def balance(x: float) -> float:
        melt = np.exp(-ratio * x**2) / (root * erfc(root * x))
        return np.exp(-(x**2)) / erf(x) - melt - math.sqrt(np.pi) * x

    lam = brentq(balance, 1e-3, 3)

    def describe(m: fb.Model) -> None:
        eta = root * m.x[0] / (2 * ufl.sqrt(start + m.t))
        in_melt = 1 - (1 - ufl.erf((eta + (ratio - 1) * lam) / root)) / erfc(root * lam)
        initial = ufl.conditional(eta < lam, ufl.erf(eta) / erf(lam) - 1, in_melt)
        T, _ = m.field("T", P2, initial=initial)
        physics.stefan(
            m,
            T,
            Material(solid=Phase(), liquid=Phase(), density=ratio),
            melt=Melt(Fluid(1, 1), [Opening("far"), Wall("sides", slip=math.inf)]),
            sliding=None,
            temperatures={"wall": -1, "far": in_melt},
        )
        m.observe("feed", m.fields["u"][0] * m.ds("far"))

    front = 2 * lam * math.sqrt(start / ratio)
    domain = fb.Domain(
        create_rectangle(MPI.COMM_WORLD, [(0, 0), (6 * front, 1)], [6 * cells, 2]),
        subdomains={"solid": lambda x: x[0] < front, "melt": lambda x: x[0] > front},
        boundaries={
            "wall": lambda x: np.isclose(x[0], 0),
            "front": lambda x: np.isclose(x[0], front),
            "far": lambda x: np.isclose(x[0], 6 * front),
            "sides": lambda x: np.isclose(abs(x[1] - 0.5), 0.5),
        },
    )
    run = fb.Problem(describe, domain, until=1 - start, dt=0.75 / steps, scheme="bdf2").simulate()
    return [
        Comparison(
            "front position", run.final.boundary_points("front")[:, 0].mean(), 2 * lam / root, 2e-3
        ),
        Comparison(
            "speed of the melt", run.observables["feed"][-1], (1 - ratio) * lam / root, 2e-3
        ),
    ]


def casting(m: fb.Model, closed: bool = False) -> None:
    """A rod is pulled out at "back", and freezes outwards from there, into a stirred alloy."""
    T, _ = m.field("T", ("Lagrange", 1), initial=m.x[0] - 0.5)
    C, _ = m.field("C", ("Lagrange", 1), initial=1, on="east")
    c = m.control("c", shape=(3,), initial=[1, 0.1, 1])
    solute = Carried(C, 0.05, partition=m.parameter("partition", 0.3))
    force = ufl.as_vector([20 * c[2] * (m.x[1] - 0.5), -m.parameter("sinking", 1.0) * C])
    boundaries = [] if closed else [Opening("front"), Wall("top", slip=math.inf)]
    fluid = Fluid(m.parameter("density", 0.9), 0.05, expansion=0.5)
    physics.stefan(
        m,
        T,
        Material(solid=Phase(2), liquid=Phase()),
        front="middle",
        solid="west",
        sliding=None,
        temperatures={"back": -c[0], "front": 0.5},
        melt=Melt(fluid, boundaries, force=force, carried=[solute]),
        gravity=(0, -10),
        pull=(-c[1], 0),
    )
    m.final_cost((T**2 + C**2 + m.fields["u"] ** 2) * m.dx("east"))
    m.observe("solute", C * m.dx("east"))
    m.observe("melt", 1 * m.dx("east"))


def second_derivatives(scheme: str) -> list[Comparison]:
    """A Taylor test of the Hessian of `casting`, through a remesh."""
    places = {"back": (0, 0), "middle": (0, 0.5), "front": (0, 1), "bottom": (1, 0), "top": (1, 1)}
    square = fb.Domain(
        create_rectangle(MPI.COMM_WORLD, [(0, 0), (1, 1)], [4, 4]),
        subdomains={"west": lambda x: x[0] < 0.5, "east": lambda x: x[0] > 0.5},
        boundaries={n: lambda x, k=k, at=at: np.isclose(x[k], at) for n, (k, at) in places.items()},
    )
    options = {"scheme": scheme, "remesh": fb.Remeshing(every=3)}
    rates = fb.check(
        fb.Problem(casting, square, dt=0.02, steps=4, **options), hessian=True
    ).hessian_rates
    return [Comparison("Taylor rate", min(rates), 3, 0.03)]


CASES: dict[str, Case] = {
    "heated-cavity": heated_cavity,
    "melting-from-the-side": side_melting,
    "neumann-unequal-densities": shrinkage,
    "melt-hessian-euler": partial(second_derivatives, "euler"),
    "melt-hessian-bdf2": partial(second_derivatives, "bdf2"),
}
