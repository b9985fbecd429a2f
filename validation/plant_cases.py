"""Scenarios and feedback on the melting slab, whose optima are known in closed form."""

from functools import partial

import numpy as np
from comparison import Case, Comparison
from stefan_cases import P2, slab
from time_cases import SECOND_ORDER, moment

import fbcontrol as fb
from fbcontrol.physics import Material, Phase, stefan

STEFAN_NUMBERS = np.array([0.8, 1, 1.5])


def scenarios(risk: str, steps: int = 50) -> fb.Scenarios:
    """Without heat capacity, s(1)² = 1/4 + 2 St ∫u dt. That is to be 1."""

    def describe(m: fb.Model) -> None:
        u, (T, _) = (
            m.control("u", time=3 if risk == "mean" else "constant", initial=0.2),
            m.field("T", P2),
        )
        material = Material(liquid=Phase(1, 0), latent_heat=1 / m.parameter("St", 1.0))
        stefan(m, T, material, fixed="wall", temperatures={"wall": u})
        m.final_cost((m.integral(1 * m.dx) ** 2 - 1) ** 2 / 2)
        m.observe("thickness", 1 * m.dx)
        if risk == "mean":
            m.running_cost(0.05 * u**2)

    problem = fb.Problem(describe, slab(4, 0.5), dt=1 / steps, steps=steps, **SECOND_ORDER)
    return fb.Scenarios.of(problem, [{"St": own} for own in STEFAN_NUMBERS], risk=risk)


def best_for_all(risk: str, steps: int = 200) -> list[Comparison]:
    """The mean is least for a constant u. The worst is least when the outer two miss alike."""
    result = fb.minimize(scenarios(risk, steps))
    assert result.status == "converged", result
    total, St = np.trapezoid(np.broadcast_to(result.controls["u"], 3), dx=0.5), STEFAN_NUMBERS
    if risk == "mean":
        u = 1.5 * St.mean() / (4 * np.mean(St**2) + 0.1)
        cost = np.mean((2 * St * u - 0.75) ** 2) / 2 + 0.05 * u**2
        return [Comparison("∫u dt", total, u, 1e-3), Comparison("cost", result.cost, cost, 1e-3)]
    u = 0.75 / (St[0] + St[-1])
    return [
        Comparison("∫u dt", total, u, 1e-3),
        Comparison("largest miss", (2 * result.cost) ** 0.5, 0.75 - 2 * St[0] * u, 1e-3),
    ]


def tracking(dt: float, until: float, time: int | str = "steps", cells: int = 20) -> fb.Problem:
    """The cost is ½ ∫ (M − 1)² + u²/4 dt, where M′ = u."""

    def describe(m: fb.Model) -> None:
        u = m.control("u", time=time, initial=1)
        m.observe("M", M := moment(m, u))
        m.running_cost(((M - 1) ** 2 + u**2 / 4) / 2)

    return fb.Problem(describe, slab(cells, 0.5), dt=dt, until=until, **SECOND_ORDER)


def receding(dt: float = 0.005, samples: int = 5) -> list[Comparison]:
    """Each plan over 0.5 is followed for 0.1, which shrinks 1 − M by cosh 0.8 / cosh 1."""
    loop = fb.close_loop(fb.Controller(tracking(dt, 0.5), 0.1), tracking(dt, 0.1 * samples))
    gaps = 1 - loop.simulation.observables["M"][:: round(0.1 / dt)]
    factors, exact = gaps[1:] / gaps[:-1], np.cosh(0.8) / np.cosh(1)
    worst = factors[np.abs(factors - exact).argmax()]
    return [Comparison("factor, in the worst sample", worst, exact, 5e-3)]


def shrinking(time: int | str, dt: float = 0.02) -> list[Comparison]:
    """With nothing to disturb it, the loop keeps to the open-loop optimum."""
    problem = tracking(dt, 1, time)
    best = fb.minimize(problem)
    loop = fb.close_loop(fb.Controller(problem, 0.2, horizon="shrinking"), problem)
    u = np.interp(loop.simulation.times[1:], problem.controls["u"].times, best.controls["u"])
    return [Comparison("largest change of u", np.abs(loop.controls["u"] - u).max(), 0, 1e-4)]


CASES: dict[str, Case] = {
    "scenarios-mean": partial(best_for_all, "mean"),
    "scenarios-worst": partial(best_for_all, "worst"),
    "feedback-receding": receding,
    "feedback-shrinking": partial(shrinking, "steps"),
    "feedback-shrinking-knots": partial(shrinking, 6),
}
