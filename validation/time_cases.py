"""Adaptive steps, events and optimal times, on a melting slab with answers in closed form.

In the slab, the moment M = ∫xT dx + s²/2 obeys M′ = u for the wall's temperature u. So costs on M
and u have textbook optima while the front s moves. Without heat capacity, s s′ = u.
"""

import numpy as np
import ufl
from comparison import Case, Comparison
from scipy.special import erf
from stefan_cases import P2, neumann_constant, slab

import fbcontrol as fb
from fbcontrol.physics import Material, Phase, stefan

SECOND_ORDER = {"scheme": "bdf2", "time_rule": "trapezoid"}


def neumann_adaptive(tolerance: float = 1e-4) -> list[Comparison]:
    """Melting from a layer of a thousandth of its final thickness."""
    start, lam = 1e-6, neumann_constant(1, far=0)

    def describe(m: fb.Model) -> None:
        T, _ = m.field("T", P2, initial=1 - ufl.erf(m.x[0] / (2 * start**0.5)) / erf(lam))
        stefan(m, T, Material(liquid=Phase()), fixed="wall", temperatures={"wall": 1})

    domain = slab(20, 2 * lam * start**0.5)
    options = {"dt": 1e-7, "until": 1 - start, "time_tolerance": tolerance, "scheme": "bdf2"}
    run = fb.Problem(describe, domain, **options).simulate()
    return [
        Comparison(f"front position after {len(run.times) - 1} steps", run.volume, 2 * lam, 1e-3)
    ]


def moment(m: fb.Model, u: fb.Expr) -> fb.Expr:
    """Melt the slab of thickness 0.5 from T = 1 − 2x, and give its M."""
    T, _ = m.field("T", P2, initial=1 - 2 * m.x[0])
    stefan(m, T, Material(liquid=Phase()), fixed="wall", temperatures={"wall": u})
    return m.integral(m.x[0] * (T + 1) * m.dx)


def quasi_steady(m: fb.Model, u: fb.Expr) -> fb.Expr:
    """Melt a slab without heat capacity, and give the speed of its front."""
    T, _ = m.field("T", P2)
    growth = stefan(m, T, Material(liquid=Phase(1, 0)), fixed="wall", temperatures={"wall": u})
    return -m.integral(growth * m.ds("front"))


def tracking(steps: int = 100) -> list[Comparison]:
    """½ ∫ (M − 1)² + u²/4 dt is least for u = (5/3) sinh 2(1 − t) / cosh 2."""

    def describe(m: fb.Model) -> None:
        u = m.control("u", time=21, initial=1)
        m.running_cost(((moment(m, u) - 1) ** 2 + u**2 / 4) / 2)

    problem = fb.Problem(describe, slab(20, 0.5), dt=1 / steps, steps=steps, **SECOND_ORDER)
    result = fb.minimize(problem, tolerance=1e-4)
    return [
        Comparison("cost", result.cost, (5 / 6) ** 2 * np.tanh(2) / 4, 2e-3),
        Comparison("final thickness", problem.simulate(result.controls).volume, 1.218912, 2e-3),
    ]


def free_duration(steps: int = 100) -> list[Comparison]:
    """The duration plus ∫ u²/4 dt, with M = 1 at the end, is least for u = 2."""

    def describe(m: fb.Model) -> None:
        u = m.control("u", time=5, initial=1)
        m.constrain("moment", moment(m, u), lower=1, upper=1)
        m.running_cost(u**2 / 4)
        m.final_cost(m.duration(initial=1, lower=0.05, upper=5))

    problem = fb.Problem(describe, slab(20, 0.5), dt=1 / steps, steps=steps, **SECOND_ORDER)
    result = fb.minimize(problem, tolerance=1e-4)
    return [
        Comparison("cost", result.cost, 5 / 6, 5e-3),
        Comparison("duration", result.controls["duration"].item(), 5 / 12, 5e-3),
    ]


def least_time(by_event: bool = True) -> list[Comparison]:
    """From s = 0.25 to 1 with u ≤ 1 and s′ ≤ 2, it takes 0.5 with u = min(0.5 + 4t, 1)."""

    def describe(m: fb.Model) -> None:
        u = m.control("u", time=17 if by_event else 9, initial=0.3, lower=0, upper=1)
        m.constrain("front speed", quasi_steady(m, u), upper=2, when="always")
        if by_event:
            m.stop_when(1 * m.dx, above=1)
        else:
            m.duration(initial=1, lower=0.05, upper=5)
            m.constrain("thickness", 1 * m.dx, lower=1)
        m.final_cost(m.t)

    problem = fb.Problem(describe, slab(4, 0.25), until=1, dt=1 / 160, **SECOND_ORDER)
    return [Comparison("time", fb.minimize(problem, tolerance=1e-4).cost, 0.5, 5e-3)]


def limit_at_every_step(steps: int = 100) -> list[Comparison]:
    """½ ∫ u² dt, with M − 1/6 ≥ 3t² − 2t³, is least for u = 9/8 up to t = ¾, then 6t (1 − t)."""

    def describe(m: fb.Model) -> None:
        u = m.control("u")
        m.constrain("path", moment(m, u) - 3 * m.t**2 + 2 * m.t**3, lower=1 / 6, when="always")
        m.running_cost(u**2 / 2)

    result = fb.minimize(fb.Problem(describe, slab(20, 0.5), dt=1 / steps, steps=steps))
    assert result.status == "converged" and result.evaluations <= 20, result
    return [
        Comparison(f"cost after {result.evaluations} sweeps", result.cost, 0.53671875, 1 / steps)
    ]


def event(steps: int = 100) -> list[Comparison]:
    """With a constant u, the front reaches 1 from 0.5 at t = 3 / 8u."""

    def describe(m: fb.Model) -> None:
        quasi_steady(m, m.control("u", time="constant"))
        m.stop_when(1 * m.dx, above=1)
        m.final_cost(m.t)

    problem, u = fb.Problem(describe, slab(4, 0.5), until=1, dt=1 / steps, scheme="bdf2"), 0.7
    return [
        Comparison("time", problem.cost(u), 3 / (8 * u), 1e-3),
        Comparison("its derivative", problem.derivative(u)["u"].item(), -3 / (8 * u**2), 1e-3),
        Comparison(
            "its second derivative", problem.hessian(u, 1)["u"].item(), 3 / (4 * u**3), 1e-2
        ),
    ]


CASES: dict[str, Case] = {
    "neumann-adaptive": neumann_adaptive,
    "slab-event": event,
    "slab-tracking": tracking,
    "slab-limit-at-every-step": limit_at_every_step,
    "slab-free-duration": free_duration,
    "slab-least-time-by-event": least_time,
    "slab-least-time-by-duration": lambda: least_time(by_event=False),
}
