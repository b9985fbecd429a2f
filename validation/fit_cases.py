"""Fits and their error bars, against posteriors in closed form and against the truth."""

from collections.abc import Callable

import numpy as np
import ufl
from comparison import Case, Comparison
from dolfinx.mesh import create_unit_square
from mpi4py import MPI
from scipy.optimize import brentq
from scipy.special import erf
from stefan_cases import P2, slab
from time_cases import moment

import fbcontrol as fb
from fbcontrol.physics import Material, Phase, stefan

SLAB_TIMES = np.linspace(0.2, 1, 5)
SLAB_READINGS = [0.215, 0.431, 0.703, 0.952, 1.255]
NEUMANN_TIMES, START = np.linspace(0.3, 1, 8), 0.1


def slab_fit(steps: int = 100) -> fb.Problem:
    """The slab under u = a + bt, where M − 1/6 = at + bt²/2 is linear in the unknowns."""

    def describe(m: fb.Model) -> None:
        p = m.control("p", (2,), time="constant", initial=[1, 0], prior=0.5)
        m.fit("M", moment(m, p[0] + p[1] * m.t) - 1 / 6, SLAB_TIMES, SLAB_READINGS, noise=0.01)

    return fb.Problem(describe, slab(20, 0.5), dt=1 / steps, steps=steps, scheme="bdf2")


def exact_posterior(steps: int = 200) -> list[Comparison]:
    """Its posterior is Gaussian."""
    A = np.column_stack([SLAB_TIMES, SLAB_TIMES**2 / 2]) / 0.01
    covariance = np.linalg.inv(A.T @ A + np.eye(2) / 0.5**2)
    mean = covariance @ (A.T @ SLAB_READINGS / 0.01 + np.array([1, 0]) / 0.5**2)
    deviation = np.sqrt(np.diag(covariance))
    problem = slab_fit(steps)
    found = fb.uncertainty(problem, result := fb.minimize(problem))
    assert found.correlation is not None
    rows = [
        Comparison(f"{what} of {name}", values["p"][k], exact[k], 5e-3)
        for what, values, exact in (
            ("mean", found.controls, mean),
            ("deviation", found.deviation, deviation),
        )
        for k, name in enumerate("ab")
    ]
    return [
        *rows,
        Comparison(
            "correlation", found.correlation[0, 1], covariance[0, 1] / deviation.prod(), 5e-3
        ),
        Comparison(
            "band of M at t = 1",
            found.bands["M"][-1],
            0.01 * np.sqrt(A[-1] @ covariance @ A[-1]),
            5e-3,
        ),
        Comparison("forward sweeps, with two for the bars", result.evaluations + 2, 0, 6),
    ]


def neumann_readings(alpha: float = 1, stefan_number: float = 1) -> np.ndarray:
    """The exact front, and the temperature at x = 0.3."""
    lam = brentq(lambda x: np.pi**0.5 * x * np.exp(x**2) * erf(x) - stefan_number, 0.01, 3)
    root = np.sqrt(alpha * NEUMANN_TIMES)
    return np.array([2 * lam * root, 1 - erf(0.3 / (2 * root)) / erf(lam)])


def neumann_fit(readings: np.ndarray, steps: int = 90, guess: float = 1.0) -> fb.Problem:
    """α and St from the front, and from the temperature if `readings` has a second row."""

    def describe(m: fb.Model) -> None:
        alpha, St = (
            m.control(name, time="constant", initial=guess, lower=0.2, upper=5)
            for name in ("alpha", "St")
        )
        lam, test = m.field("lambda", ("Real", 0), initial=0.6)
        with m.at_start():  # The first layer and its profile follow the parameters.
            root = np.pi**0.5 * lam * ufl.exp(lam**2) * ufl.erf(lam) - St
            m.solve(root * test * m.dx, lam)
            m.move((2 * lam * ufl.sqrt(alpha * START) - 1) * m.x)
        profile = 1 - ufl.erf(m.x[0] / (2 * ufl.sqrt(alpha * START))) / ufl.erf(lam)
        T, _ = m.field("T", P2, initial=profile)
        material = Material(liquid=Phase(alpha), latent_heat=1 / St)
        stefan(m, T, material, fixed="wall", temperatures={"wall": 1})
        values = {"front": m.gauge("front", 0, 1), "thermocouple": m.at(T, 0.3, outside=0)}
        for (name, value), row in zip(values.items(), readings, strict=False):
            m.fit(name, value, NEUMANN_TIMES, row, noise=0.01)

    return fb.Problem(describe, slab(10, 1), times=np.linspace(START, 1, steps + 1), scheme="bdf2")


def neumann_parameters(steps: int = 180) -> list[Comparison]:
    """The front alone fixes one combination. With both, the exact solution gives the deviations."""
    slopes = [
        (neumann_readings(*(1 + step)) - neumann_readings(*(1 - step))).ravel() / 2e-5 / 0.01
        for step in 1e-5 * np.eye(2)
    ]
    exact = np.sqrt(np.diag(np.linalg.inv(np.array(slopes) @ np.transpose(slopes))))
    found = []
    for count in (1, 2):
        problem = neumann_fit(neumann_readings()[:count], steps, guess=1.2)
        found.append(fb.uncertainty(problem, fb.minimize(problem)))
    loose = sum(np.isinf(own) for own in found[0].deviation.values())
    rows = [
        Comparison(f"deviation of {name}", float(found[1].deviation[name]), own, 1e-2)
        for name, own in zip(("alpha", "St"), exact, strict=True)
    ]
    return [Comparison("undetermined from the front alone", loose, 2, 0), *rows]


def coverage(draws: int = 100) -> list[Comparison]:
    """How often the 95% intervals hold the truth, with exact readings plus seeded noise."""
    random, held = np.random.default_rng(0), np.zeros(2)
    for _ in range(draws):
        problem = neumann_fit(random.normal(neumann_readings(), 0.01), steps=60)
        found = fb.uncertainty(problem, fb.minimize(problem))
        held += [abs(found.controls[n] - 1) <= 1.96 * found.deviation[n] for n in ("alpha", "St")]
    return [
        Comparison(f"intervals of {name} that hold it, from 89 to 99", count, 94, 5.001 / 94)
        for name, count in zip(("alpha", "St"), held, strict=True)
    ]


def plate(
    cells: int, steps: int, knots: int, read: Callable[..., None], **prior: object
) -> fb.Problem:
    """A plate that an unknown flux heats from one side, while it wears away on the other."""

    def describe(m: fb.Model) -> None:
        flux = m.control("flux", element=("Lagrange", 1), on="wall", time=knots, **prior)
        T, v = m.field("T", ("Lagrange", 1))
        m.move(ufl.as_vector([-0.5 * m.x[0] * T, 0]))
        heat = m.ddt(T) * v + ufl.dot(ufl.grad(T), ufl.grad(v))
        m.solve(heat * m.dx - flux * v * m.ds("wall"), T)
        for k, y in enumerate(np.linspace(0.05, 0.95, 8)):
            read(m, f"TC{k}", m.at(T, (0.04, y)))

    square = create_unit_square(MPI.COMM_WORLD, cells // 3, cells)
    domain = fb.Domain(square, boundaries={"wall": lambda x: np.isclose(x[0], 0)})
    domain.points[:, 0] *= 0.3
    return fb.Problem(describe, domain, dt=0.25 / steps, steps=steps, scheme="bdf2")


def wall_flux(cells: int = 39, steps: int = 48, knots: int = 25) -> list[Comparison]:
    """A hot spot that travels along a wall, from eight sensors. The data are from a finer run."""

    def truth(problem: fb.Problem) -> np.ndarray:
        flux = problem.controls["flux"]
        assert flux.times is not None and flux.points is not None
        return 2 * np.exp(-(((flux.points[:, 1] - 0.2 - 2.4 * flux.times[:, None]) / 0.25) ** 2))

    fine = plate(2 * cells, 2 * steps, knots, lambda m, name, T: m.observe(name, T))
    run, times = fine.simulate(truth(fine)), np.linspace(0.005, 0.25, 50)
    random = np.random.default_rng(0)
    data = {
        n: random.normal(np.interp(times, run.times, T), 0.005) for n, T in run.observables.items()
    }
    prior = fb.Prior(1.0, length=1.0, time=0.5)
    problem = plate(
        cells,
        steps,
        knots,
        lambda m, n, T: m.fit(n, T, times, data[n], 0.005),
        initial=0.5,
        prior=prior,
    )
    found = fb.uncertainty(problem, result := fb.minimize(problem))
    error, size = found.controls["flux"] - truth(problem), truth(problem).size
    outside = np.mean(abs(error) > 1.96 * found.deviation["flux"])
    return [
        Comparison(
            f"error in {size:,} unknowns, in the mean square",
            np.linalg.norm(error) / np.linalg.norm(truth(problem)),
            0,
            0.1,
        ),
        Comparison("share of them outside their 95% interval", outside, 0, 0.05),
        Comparison("mean deviation, over the prior's", found.deviation["flux"].mean(), 0, 0.3),
        Comparison("rank, over the unknowns", found.rank / size, 0, 0.3),
        Comparison("Jacobians formed", result.history["jacobians"][-1], 0, 0),
    ]


CASES: dict[str, Case] = {
    "slab-posterior": exact_posterior,
    "neumann-parameters": neumann_parameters,
    "neumann-coverage": coverage,
    "wall-flux": wall_flux,
}
