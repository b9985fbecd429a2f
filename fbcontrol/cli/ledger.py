"""What a run of a script leaves in its result folder, and says at its end."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from fbcontrol.arrays import Floats
from fbcontrol.cli.case import Case
from fbcontrol.cli.settings import Settings, active_keys
from fbcontrol.errors import InputError, RunError, from_root, on_root, position, trial
from fbcontrol.output import fits, folder, pictures, scenarios
from fbcontrol.output.control_charts import Applied, control_panels
from fbcontrol.output.controls import write_controls
from fbcontrol.output.figures import Figures
from fbcontrol.output.files import read_json, write_json
from fbcontrol.output.notices import Notices
from fbcontrol.output.panels import Panel
from fbcontrol.output.records import write_observables
from fbcontrol.output.report import write_report
from fbcontrol.output.run_charts import observable_panels
from fbcontrol.output.series import filmed
from fbcontrol.output.sheet import Sheet
from fbcontrol.studies.joint import JointSimulation
from fbcontrol.studies.progress import Reporter
from fbcontrol.studies.scenarios import Scenarios
from fbcontrol.sweep.evaluation import Outcome
from fbcontrol.sweep.problem import Problem
from fbcontrol.sweep.simulation import Simulation

_TOTALS = ("cost", "volume", "min_quality", "remeshes")


@dataclass(frozen=True)
class Reference:
    """Controls to compare with: the first guess of an optimum, or the first plan of a loop."""

    label: str
    problem: Problem
    controls: dict[str, Floats]


class Ledger:
    """All ranks make the same calls. Rank 0 writes everything but the frames.

    Attributes:
        case: The one whose figures are drawn.
        summary: The entries of summary.json so far.
        outcome: The run that is saved, once there is one.
        reference: The run to draw beside it, if any.
        findings: What is printed after the numbers: error bars, and the verification.
    """

    def __init__(self, out: Path, case: Case, settings: Settings, notices: Notices) -> None:
        self._out, self.case, self._comm, self._notices = out, case, case.problem.comm, notices
        values = asdict(settings)
        self._given = {
            "settings": {key.name: values[key.name] for key in active_keys(settings)},
            "parameters": dict(case.problem.parameters),
        }
        self._sheet, self._label = Sheet(), ""
        self.summary: dict[str, Any] = {}
        self.outcome: Figures | None = None
        self.reference: Reference | None = None
        self.findings: list[object] = []

    def write(self, writer: Callable[..., object], *arguments: object) -> None:
        """Call a function of the folder and further arguments on rank 0."""
        on_root(self._comm, lambda: writer(self._out, *arguments))

    def note(self, entries: Mapping[str, Any] | None = None) -> None:
        """Add to the summary, and write it with the warnings so far."""
        self.summary |= entries or {}
        summary = self.summary | self._given | {"warnings": self._notices.gather()}
        on_root(self._comm, lambda: write_json(self._out / folder.SUMMARY, summary))

    def amend(self, entries: Mapping[str, Any]) -> None:
        """Add to the summary of an earlier run, and change nothing else."""
        path = self._out / folder.SUMMARY
        summary = from_root(self._comm, lambda: read_json(path)) | dict(entries)
        summary["warnings"] = [*dict.fromkeys(summary.get("warnings", []) + self._notices.gather())]
        on_root(self._comm, lambda: write_json(path, summary))
        self.write(write_report)

    def record(
        self,
        problem: Problem,
        controls: dict[str, Floats],
        history: dict[str, Floats],
        label: str = "",
    ) -> Simulation:
        """Save the controls, and the frames and observables of a fresh run with them."""
        case, look = self.case, problem._first.program.look
        target = look.target if case.target is None else case.target
        self._sheet.look = replace(look, color=case.color or look.color, target=target)
        self._label = label
        self.write(write_controls, controls, problem.controls)
        self.write(self._sheet.write)
        run = filmed(problem, controls, self._out, folder.SERIES)
        self.write(write_observables, run.times, run.observables)
        self.outcome = Figures(problem, controls, run, history, self._out, self._sheet.figures)
        if run.fits:
            self.write(fits.write_fits, run.fits)
        if isinstance(run, JointSimulation):
            self.write(scenarios.write_scenarios, run)
            self._sheet.figures["scenarios"] = scenarios.snapshots(run)
        self._chart(self.outcome, None)
        return run

    def add_chart(self, name: str, panels: list[Panel]) -> None:
        """Save a chart, to be drawn as NAME.png."""
        self._sheet.charts[name] = panels
        self.write(self._sheet.write)

    def _chart(self, own: Figures, other: Simulation | None) -> None:
        """Those of the controls and the observables. `other` is the run of the reference."""
        run, reference, before = own.simulation, self.reference, None
        runs = {reference.label: other} if reference and other else {}
        if reference:
            end = other.times[-1] if other else np.inf
            before = Applied(
                reference.label, reference.problem.controls, reference.controls, run.times[0], end
            )
        applied = Applied(self._label, own.problem.controls, own.controls, *run.times[[0, -1]])
        self._sheet.charts["controls"] = control_panels(applied, before, self._sheet.look)
        self.add_chart("observables", observable_panels(runs | {self._label: run}))

    def _compare(self, own: Figures, reference: Reference) -> None:
        try:
            with trial():
                run = filmed(reference.problem, reference.controls, self._out, reference.label)
        except RunError as error:
            self._notices.add(f"The pictures lack the run of the {reference.label}. {error}")
            return
        self._sheet.rows = {reference.label: reference.label, folder.SERIES: self._label}
        self._chart(own, run)

    def draw(self, reporter: Reporter, is_given_level: bool) -> None:
        """Run the reference, let the script ask for its own figures, draw all, and report."""
        if self.outcome is None:
            return
        reporter.say("Drawing the pictures.")
        if self.reference:
            self._compare(self.outcome, self.reference)
        if self.case.figures:
            try:
                self.case.figures(self.outcome)
                self.write(self._sheet.write)
            except Exception as error:
                if not isinstance(error, RunError) and is_given_level:
                    raise  # On another level, they may only lack what the script took for given.
                self._notices.add(f"could not make the script's own figures: {error}")
        if self._comm.rank == 0:
            for warning in pictures.draw(self._out):
                self._notices.add(warning)
        self.note()
        self.write(write_report)

    def fail(self, error: BaseException) -> None:
        """Without collective calls, since the other ranks may not have failed."""
        if self._comm.rank != 0:
            return
        status = "interrupted" if isinstance(error, KeyboardInterrupt) else "failed"
        summary = self.summary | {"status": status, "message": str(error)}
        if "seconds" in self.summary:  # Only the verification was cut short.
            self._notices.add("The result is saved, but not verified. The action verify does that.")
            summary = dict(self.summary)
        summary["warnings"] = self._notices.texts
        with suppress(RunError):
            write_json(self._out / folder.SUMMARY, summary)
            write_report(self._out)
        if (self._out / folder.RESTART).exists() and not isinstance(error, InputError):
            error.add_note(f"The last iterate is saved in {self._out}: go on with --resume.")

    def report(self, reporter: Reporter) -> None:
        """Print the closing lines."""
        summary = self.summary
        reporter.say(": ".join(summary[key] for key in ("status", "message") if key in summary))
        numbers = {name: summary[name] for name in (*_TOTALS, "steps", "final_time", "seconds")}
        for name, value in summary["metrics"].items():
            numbers[f"{name} (metric)" if name in numbers else name] = value
        numbers |= {f"cost of {n}": own["cost"] for n, own in summary.get("scenarios", {}).items()}
        for name, value in numbers.items():
            if isinstance(value, int | float):
                reporter.say(f"  {name:<20} {value:.6g}")
        for event in summary.get("events", []):
            reporter.say(
                f"  {event['kind']:<20} at t = {event['time']:.6g}, {position(event['place'])}"
            )
        reporter.say(f"Results are in {self._out}: open {folder.REPORT}.")
        for finding in self.findings:
            reporter.say(str(finding))


def totals(problem: Problem, run: Outcome, metrics: Mapping[str, Any]) -> dict[str, Any]:
    """The summary's entries that every action has."""
    entries = {name: getattr(run, name) for name in _TOTALS}
    entries |= {"steps": len(run.times) - 1, "final_time": run.times[-1], "stopped": run.stopped}
    entries["discretisation"] = _discretisation(problem)
    if run.constraints:
        entries["limits"] = {
            n: _limits(problem, n, values) for n, values in run.constraints.items()
        }
    if problem.remesh and problem.remesh.changes_topology:
        entries["events"] = [asdict(event) for event in run.events]
    if isinstance(run, JointSimulation) and isinstance(problem, Scenarios):
        entries["scenarios"] = scenarios.record(problem, run)
    return entries | {"metrics": dict(metrics)}


def _discretisation(problem: Problem) -> dict[str, Any]:
    recipe, domain = problem._setup.recipe, problem.domain
    return {
        "dimension": domain.dim,
        "cells": domain.num_cells,
        "cell_degree": domain.degree,
        "scheme": recipe.scheme,
        "time_rule": "trapezoid" if recipe.trapezoid else "rectangle",
        "first_step": problem.dt,
    }


def _limits(problem: Problem, name: str, values: Floats) -> dict[str, Any]:
    own = {key: getattr(problem.constraints[name], key) for key in ("when", "lower", "upper")}
    return own | {"least": values.min(initial=np.inf), "greatest": values.max(initial=-np.inf)}
