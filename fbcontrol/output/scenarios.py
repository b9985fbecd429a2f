"""The files and figures of scenarios."""

from pathlib import Path
from typing import Any

from fbcontrol.files.archives import write_arrays
from fbcontrol.output.folder import SCENARIOS, SERIES
from fbcontrol.output.series import run_of_scenario
from fbcontrol.studies.joint import JointSimulation
from fbcontrol.studies.scenarios import Scenarios

_MOST_ROWS = 6


def record(scenarios: Scenarios, run: JointSimulation) -> dict[str, Any]:
    """The summary's entry: what each scenario is, and how it fares."""
    entries = {}
    for (name, problem), weight in zip(scenarios.problems.items(), scenarios.weights, strict=True):
        own, violations = run.scenarios[name], {}
        for key, values in own.constraints.items():
            limits = problem.constraints[key]
            violations[key] = max(limits.lower - values.min(), values.max() - limits.upper, 0.0)
        entries[name] = {
            "cost": own.cost,
            "weight": weight,
            "parameters": {
                n: v for n, v in problem.parameters.items() if n not in scenarios.parameters
            },
            "violations": violations,
            "volume": own.volume,
            "final_time": own.times[-1],
        }
    return entries


def write_scenarios(folder: Path, run: JointSimulation) -> None:
    """The times and the observables of each, as "SCENARIO/NAME"."""
    arrays = {
        f"{name}/{key}": values
        for name, own in run.scenarios.items()
        for key, values in (own.observables | {"time": own.times}).items()
    }
    write_arrays(folder / SCENARIOS, arrays)


def snapshots(run: JointSimulation) -> dict[str, Any]:
    """The figure with a row for each scenario."""
    names = enumerate([*run.scenarios][:_MOST_ROWS])
    return {"kind": "snapshots", "rows": {run_of_scenario(SERIES, k): name for k, name in names}}
