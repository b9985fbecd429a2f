"""Measure speed, memory and scaling, as ratios within one run. Use an otherwise idle machine."""

import argparse
import compileall
import json
import operator
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE.parent / "scripts"))

from launcher import python_on  # noqa: E402

RELATIONS = {"≥": operator.ge, "≤": operator.le}

LEAST_COST = 0.0048296364  # Of the ellipse at N = 128.
AMPLITUDES = -0.133866, -0.805101, 0.380512, 0.542532, -0.508022  # Of linear theory, t = 1 to 5.
PEER_EVALUATIONS = 80  # SciPy's L-BFGS-B, the peers' default, takes so many to come within 1%.


@dataclass(frozen=True)
class Row:
    """A measured ratio, its target, and the figures behind it."""

    measure: str
    value: float
    relation: str
    target: float
    detail: str = ""

    def __str__(self) -> str:
        missed = "" if RELATIONS[self.relation](self.value, self.target) else " (missed)"
        cells = self.measure, f"{self.value:.3g}", f"{self.relation} {self.target:g}{missed}"
        return f"| {' | '.join(cells)} | {self.detail} |"


def output_of(*command: object) -> str:
    environment = os.environ | {"OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
    done = subprocess.run(
        [str(word) for word in command], capture_output=True, text=True, env=environment
    )
    if done.returncode:
        sys.exit(f"{' '.join(map(str, command))} failed:\n{done.stderr}")
    return done.stdout


@cache
def ours(workload: str, ranks: int = 1, **arguments: object) -> dict[str, float]:
    command = *python_on(ranks), HERE / "workloads.py", workload, json.dumps(arguments)
    return json.loads(output_of(*command).splitlines()[-1])


def ratio(measure: str, a: float, b: float, relation: str, target: float, unit: str = "s") -> Row:
    return Row(measure, a / b, relation, target, f"{a:.4g} {unit} / {b:.4g} {unit}")


def against_peers(peers: list[list[str]]) -> Iterator[Row]:
    """Each peer takes N, and prints its cost and the times of its sweeps as JSON."""
    if not peers:
        print("No --peer was given, so the comparison with peers is left out.", file=sys.stderr)
        return
    for n, target in {64: 6, 128: 3.5}.items():
        theirs = []
        for peer in peers:
            hessian = n == 128 and "dolfinx" in Path(peer[1]).name
            flags = ["--separable"] + ([] if hessian else ["--no-hessian"])
            if n == 64:
                output_of(*peer, 4, "--separable", "--reps", 1)  # Fills its compiler's cache.
            theirs.append(json.loads(output_of(*peer, n, *flags)))
        own = ours("stefan", n=n, repeat=2, hessian=n == 128)
        for peer in theirs:
            if (
                abs(peer["J"] / own["cost"] - 1) > 1e-9
                or abs(peer["grad_sum"] / own["sum"] - 1) > 1e-9
            ):
                sys.exit(f"{peer['peer']} and fbcontrol disagree: {peer} against {own}.")
        best, name = min((min(p["t_replay"]) + min(p["t_gradient"]), p["peer"]) for p in theirs)
        yield ratio(
            f"cost + gradient, N = {n}: {name} / fbcontrol", best, own["total"], "≥", target
        )
        if n == 128:
            ours("optimum", n=32, levels=2, least=1)  # Fills the compiler's cache.
            found = ours("optimum", n=n, levels=4, least=LEAST_COST)["seconds"]
            measure = f"time to within 1% of the optimum, N = {n}: {name} / fbcontrol"
            yield ratio(measure, PEER_EVALUATIONS * best, found, "≥", 30)
        for peer in (peer for peer in theirs if "t_hessian" in peer):
            measure = f"Hessian action, N = {n}: {peer['peer']} / fbcontrol"
            yield ratio(measure, min(peer["t_hessian"]), own["hessian"], "≥", 4)


def against_flow_peer(peer: list[str] | None) -> Iterator[Row]:
    """It takes N and the steps, and prints the time of its run and the amplitudes as JSON."""
    if not peer:
        print("No --flow-peer was given, so that comparison is left out.", file=sys.stderr)
        return
    theirs = json.loads(output_of(*peer, 20, 300).splitlines()[-1])
    own, name = ours("sloshing", n=20, steps=300, repeat=2), theirs["peer"]
    measure = f"viscous sloshing: {name}'s forward run / our cost + gradient"
    yield ratio(measure, theirs["t_forward"], own["total"], "≥", 3)
    errors = (max(map(abs, map(operator.sub, r["amplitude"], AMPLITUDES))) for r in (own, theirs))
    yield ratio(f"the same: our error / {name}'s", *errors, "≤", 1, "")


def adjoint() -> Iterator[Row]:
    runs = {
        "Stefan, N = 128": ours("stefan", n=128, repeat=2, hessian=True),
        "tank": ours("tank", repeat=2),
    }
    for name, run in runs.items():
        yield ratio(f"adjoint / forward, {name}", run["adjoint"], run["forward"], "≤", 0.8)


def constraints() -> Iterator[Row]:
    for demo in ("sloshing", "drying"):
        sqp, other = (ours("constrained", demo=demo, method=name) for name in ("sqp", "lbfgs"))
        row = ratio(
            f"SQP / augmented Lagrangian, {demo}", sqp["seconds"], other["seconds"], "≤", 0.5
        )
        counts = f"{sqp['evaluations']} and {other['evaluations']} evaluations"
        costs = f"costs {sqp['cost']:.4g} and {other['cost']:.4g}"
        yield replace(row, detail=f"{row.detail}; {counts}; {costs}")


def sensors() -> Iterator[Row]:
    run = ours("sensors", n=64, count=100)
    for use, name in (("fit", "m.fit"), ("cost", "m.running_cost")):
        yield ratio(
            f"cost + gradient, N = 64: with 100 sensors in `{name}` / without",
            run[use],
            run["none"],
            "≤",
            1.1,
        )


def ranks() -> Iterator[Row]:
    cases = {
        "N = 256": lambda ranks: ours("stefan", ranks, n=256, repeat=2),
        "384,000 tetrahedra": lambda ranks: ours("stefan3d", ranks, n=40, steps=3, repeat=2),
    }
    for name, run in cases.items():
        yield ratio(f"1 rank / 2 ranks, {name}", run(1)["total"], run(2)["total"], "≥", 1.5)


def scenarios() -> Iterator[Row]:
    one, two = (ours("scenarios", ranks, n=32, count=4)["seconds"] for ranks in (1, 2))
    yield ratio("four scenarios, N = 32: 1 rank / 2 ranks", one, two, "≥", 1.7)


def feedback() -> Iterator[Row]:
    run = ours("feedback")
    yield ratio(
        "the feedback demo: a sample / a cold optimisation", run["sample"], run["cold"], "≤", 0.2
    )
    run = ours("long_loop", samples=200)
    measure = f"peak memory with {run['remeshes']} remeshes, 200th sample / 20th"
    yield ratio(measure, run["late"], run["early"], "≤", 1.05, "MB")


def steps() -> Iterator[Row]:
    few, many = (ours("stefan", n=64, repeat=3, steps=count, dt=0.3 / count) for count in (30, 300))
    yield ratio("300 steps / 30 steps, N = 64", many["total"], few["total"], "≤", 11)


def cells() -> Iterator[Row]:
    small, large = (ours("stefan3d", n=n, steps=3, repeat=2) for n in (26, 56))
    measure = "1,053,696 tetrahedra / 105,456"
    yield ratio(f"{measure}, time", large["total"], small["total"], "≤", 15)
    yield ratio(f"{measure}, peak memory", large["megabytes"], small["megabytes"], "≤", 11, "MB")


def checkpoints() -> Iterator[Row]:
    run = ours("checkpoints", n=16, steps=2000, states=30)
    yield ratio("2,000 steps: 30 states / all states, time", run["few"], run["all"], "≤", 3)
    yield Row("the same: difference of the gradients, at two controls", run["error"], "≤", 1e-10)


def growth() -> Iterator[Row]:
    run = ours("growth", n=32, gradients=50)
    yield ratio("peak memory, 50th gradient / 2nd", run["late"], run["early"], "≤", 1.02, "MB")


def remeshes() -> Iterator[Row]:
    _, few, many = (ours("remeshed", remeshes=n, memory=10)["megabytes"] for n in (1, 20, 200))
    yield ratio("peak memory with `--memory 10`, 200 remeshes / 20", many, few, "≤", 1.1, "MB")


def start() -> Iterator[Row]:
    def best(*command: object) -> float:
        seconds = []
        for _ in range(6):
            begin = time.perf_counter()
            output_of(sys.executable, *command)
            seconds.append(time.perf_counter() - begin)
        return min(seconds)

    compileall.compile_dir(HERE.parent / "fbcontrol", quiet=1)  # As pip does on installing.
    with tempfile.TemporaryDirectory() as out:
        demo = best(HERE / "first_step.py", "--out", out, "--overwrite")
    imports = best("-c", "from mpi4py import MPI; import dolfinx, gmsh, os; os._exit(0)")
    yield ratio("start of the Stefan demo / import of DOLFINx and gmsh", demo, imports, "≤", 2)


def main() -> None:
    groups = [adjoint, constraints, sensors, ranks, scenarios, feedback, steps, cells]
    groups += [checkpoints, growth, remeshes, start]
    own = {group.__name__: group for group in groups}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", choices=["peers", "flow", *own], help="default: all")
    parser.add_argument(
        "--peer",
        nargs=2,
        action="append",
        default=[],
        metavar=("PYTHON", "SCRIPT"),
        help="a peer's program for the reference problem, and the Python that runs it",
    )
    parser.add_argument(
        "--flow-peer", nargs=2, metavar=("PYTHON", "SCRIPT"), help="the same for viscous sloshing"
    )
    arguments = parser.parse_args()
    peers = {
        "peers": lambda: against_peers(arguments.peer),
        "flow": lambda: against_flow_peer(arguments.flow_peer),
    }
    print("| measure | ratio | target | from |\n|---|---|---|---|")
    for name, rows in (peers | own).items():
        if name in (arguments.only or [name]):
            for row in rows():
                print(row, flush=True)


if __name__ == "__main__":
    main()
