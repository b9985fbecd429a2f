"""The runs that `run.py` compares. Each is a process of its own, and prints one line of JSON."""

import json
import resource
import sys
import time
from contextlib import suppress
from functools import partial
from importlib import import_module
from pathlib import Path

import numpy as np
import ufl
from mpi4py import MPI

import fbcontrol as fb
from fbcontrol import physics

sys.path[:0] = [str(Path(__file__).parents[1] / folder) for folder in ("demos", "validation")]

COMM = MPI.COMM_WORLD


def stefan(n: int, **options: float) -> fb.Problem:
    """The reference problem on n × n squares."""
    import stefan as demo

    settings = demo.Settings()
    options = {"dt": 0.01, "steps": 30} | options
    return fb.Problem(lambda m: demo.stefan(m, settings), demo.squares(n), **options)


def stefan3d(n: int, steps: int) -> fb.Problem:
    """The same equations on a cube of 6 n³ tetrahedra, with 3 × 3 × 3 sources."""
    from dolfinx.mesh import create_box

    def describe(m: fb.Model) -> None:
        source = physics.gaussian_sources(m, m.control("c", (3, 3, 3)), (-0.3, 0, 0.3), 25)
        front = m.x + m.dt * physics.paper_stefan(m, source)
        m.final_cost((front**2 - 1) ** 2 * m.ds(degree=4))

    cube = create_box(COMM, np.array([[-0.3] * 3, [0.3] * 3]), [n] * 3)
    return fb.Problem(describe, cube, dt=0.002, steps=steps)


def tank() -> fb.Problem:
    """The tank demo at its defaults."""
    import tank as demo

    return demo.case(demo.Settings()).problem


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def timed(work):
    COMM.Barrier()
    start = time.perf_counter()
    result = work()
    COMM.Barrier()
    return result, time.perf_counter() - start


def sweeps(problem: fb.Problem, repeat: int, hessian: bool = False) -> dict:
    """The best times of each sweep. The first round compiles and analyses, and is left out."""
    seconds: dict[str, list[float]] = {"forward": [], "adjoint": [], "hessian": []}
    for _ in range(repeat + 1):
        run, forward = timed(lambda: problem.evaluate(10))
        derivative, adjoint = timed(run.derivative)
        seconds["forward"].append(forward)
        seconds["adjoint"].append(adjoint)
    memory = peak_megabytes()
    for _ in range(repeat + 1 if hessian else 0):
        seconds["hessian"].append(timed(lambda: run.hessian(np.ones(derivative.size)))[1])
    best = {name: min(values[1:]) for name, values in seconds.items() if values}
    total = best["forward"] + best["adjoint"]
    return best | {"total": total, "megabytes": memory, "cost": run.cost, "sum": derivative.sum()}


def sensors(n: int, count: int) -> dict:
    """The reference problem without sensors, and with them. The runs take turns."""
    import stefan as demo

    places = np.random.default_rng(0).uniform(-0.29, 0.29, (count, 2))

    def describe(m: fb.Model, use: str) -> None:
        demo.stefan(m, demo.Settings())
        for k, value in enumerate(m.at(m.fields["theta"], place) for place in places):
            if use == "fit":
                m.fit(f"sensor {k}", value, np.linspace(0, 0.3, 25), np.zeros(25), noise=1)
            elif use == "cost":
                m.running_cost(value**2)

    uses = "none", "fit", "cost"
    problems = [
        fb.Problem(partial(describe, use=u), demo.squares(n), dt=0.01, steps=30) for u in uses
    ]
    rounds = [
        [timed(lambda p=p: p.evaluate(10).derivative())[1] for p in problems] for _ in range(12)
    ]
    return dict(zip(uses, np.min(rounds, axis=0), strict=True))


def scenarios(n: int, count: int) -> dict:
    """Cost and gradient of copies of the reference problem."""
    joint = fb.Scenarios([stefan(n) for _ in range(count)])
    return {"seconds": min(timed(lambda: joint.evaluate(10).derivative())[1] for _ in range(30))}


def feedback() -> dict:
    """The demo's mean sample, with its estimate, against a cold optimisation of its model."""
    import feedback as demo

    case = demo.case(demo.Settings())
    seconds = fb.close_loop(case.controller, case.problem).samples["seconds"]
    model = case.controller.problem
    model.derivative()
    cold = timed(lambda: fb.minimize(model, max_evaluations=60, tolerance=1e-3))[1]
    return {"sample": seconds[1:].mean(), "cold": cold}


def long_loop(samples: int) -> dict:
    """A swaying block is held at a temperature. The plan, the estimate and the plant remesh."""
    from dolfinx.mesh import create_unit_square

    def describe(m: fb.Model) -> None:
        q, (T, v) = m.control("q", lower=0), m.field("T", ("Lagrange", 1))
        m.move(ufl.as_vector([0.3 * ufl.cos(m.t) * m.x[1], 0]))
        loss = m.parameter("loss", 1.0) * T - q * m.x[1]
        m.solve((m.ddt(T) * v + ufl.dot(ufl.grad(T), ufl.grad(v)) + loss * v) * m.dx, T)
        m.running_cost(((T - 1) ** 2 + 0.01 * q**2) * m.dx)
        m.observe("probe", m.at(T, (0.5, 0.4)))

    square, options = create_unit_square(COMM, 8, 8), {"dt": 0.05, "remesh": fb.Remeshing(every=7)}
    model, plant = (fb.Problem(describe, square, steps=n, **options) for n in (6, 2 * samples))
    plant.parameters["loss"] = 1.5
    sensing = {"sensors": {"probe": 0.01}, "estimate": {"loss": 0.5}}
    controller, peaks = fb.Controller(model, 0.1, max_iterations=2, window=2, **sensing), []
    model.progress = lambda *_: peaks.extend(
        [peak_megabytes()] * (len(controller.log) > len(peaks))
    )
    remeshes = fb.close_loop(controller, plant).simulation.remeshes
    return {"early": peaks[19], "late": peak_megabytes(), "remeshes": remeshes}


def checkpoints(n: int, steps: int, states: int) -> dict:
    """A long run with room for a few states, against the same run with all states stored."""
    problem = stefan(n, dt=0.3 / steps, steps=steps)
    problem.derivative(10)
    sizes = problem._first.sizes.state / 1e6, problem._first.sizes.step / 1e6
    budgets = {"few": states * sizes[0] + sizes[1], "all": (steps + 2) * sizes[1] + 1e-3}
    result, derivatives = {}, {}
    for name, problem.memory in budgets.items():
        rounds = [timed(lambda c=c: problem.derivative(c)) for c in (10, 6)]
        derivatives[name] = np.array([derivative["c"] for derivative, _ in rounds])
        result[name] = sum(seconds for _, seconds in rounds)
    difference = np.abs(derivatives["few"] - derivatives["all"]).max(axis=(1, 2, 3))
    return result | {"error": (difference / np.abs(derivatives["all"]).max(axis=(1, 2, 3))).max()}


def growth(n: int, gradients: int) -> dict:
    """The peak memory after the second gradient, and after the last."""
    problem, peaks = stefan(n), []
    for k in range(gradients):
        problem.derivative(10 - k / gradients)
        peaks.append(peak_megabytes())
    return {"early": peaks[1], "late": peaks[-1]}


def remeshed(remeshes: int, memory: float) -> dict:
    """The peak memory of a gradient, for a drop that is remeshed after every step."""
    from remeshing_cases import drop

    drop(remeshes, memory=memory).derivative()
    return {"megabytes": peak_megabytes()}


def optimum(n: int, levels: int, least: float) -> dict:
    """The time from the start of the ellipse's optimisation until it is within 1% of `least`."""
    import stefan as demo

    def stop_if_near(result: fb.Result) -> None:
        if result.problem is None and result.cost <= 1.01 * least:
            raise StopIteration

    settings = demo.Settings(structured=n, b=0.6, alpha=1, regularization=1e-5)
    start = time.perf_counter()
    with suppress(StopIteration):
        problem = demo.case(settings).problem
        fb.minimize(problem, levels=levels, max_evaluations=400, callback=stop_if_near)
        sys.exit("The optimisation ended above its known least cost.")
    return {"seconds": time.perf_counter() - start}


def constrained(demo: str, method: str) -> dict:
    """A demo's optimisation, with its forms compiled beforehand."""
    script = import_module(demo)
    case = script.case(script.Settings())
    fb.minimize(case.problem, method=method, max_evaluations=3)
    options = {"max_evaluations": case.max_evaluations, "tolerance": case.tolerance}
    result, seconds = timed(lambda: fb.minimize(case.problem, method=method, **options))
    return {"seconds": seconds, "cost": result.cost, "evaluations": result.evaluations}


def sloshing(n: int, steps: int, repeat: int) -> dict:
    """Viscous sloshing up to t = 5, with a push in each step as the control."""
    from flow_cases import wavy_tank

    def describe(m: fb.Model) -> None:
        boundaries = [physics.Surface("surface"), physics.Wall("walls", slip=np.inf)]
        forces = {"gravity": (0, -1), "acceleration": (m.control("push"), 0)}
        physics.free_surface_flow(m, physics.Fluid(1, 1 / 200), boundaries, **forces)
        amplitude = 100 * m.x[1] * ufl.cos(np.pi * m.x[0]) * m.n[1] * m.ds("surface")
        m.observe("amplitude", amplitude)
        m.final_cost(amplitude)

    problem = fb.Problem(describe, wavy_tank(n, 0.01), dt=5 / steps, steps=steps, scheme="bdf2")
    rounds = [timed(lambda: problem.evaluate().derivative())[1] for _ in range(repeat + 1)]
    amplitudes = problem.simulate().observables["amplitude"][steps // 5 :: steps // 5]
    return {"total": min(rounds[1:]), "amplitude": amplitudes.tolist()}


WORKLOADS = {
    "sloshing": sloshing,
    "optimum": optimum,
    "constrained": constrained,
    "stefan": lambda n, repeat, hessian=False, **o: sweeps(stefan(n, **o), repeat, hessian),
    "stefan3d": lambda n, steps, repeat: sweeps(stefan3d(n, steps), repeat),
    "tank": lambda repeat: sweeps(tank(), repeat),
    "sensors": sensors,
    "scenarios": scenarios,
    "feedback": feedback,
    "long_loop": long_loop,
    "checkpoints": checkpoints,
    "growth": growth,
    "remeshed": remeshed,
}

if __name__ == "__main__":
    measured = WORKLOADS[sys.argv[1]](**json.loads(sys.argv[2]))
    if COMM.rank == 0:
        print(json.dumps(measured))
