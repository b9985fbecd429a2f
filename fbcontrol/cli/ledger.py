"""What a run of a script leaves in its result folder, and says at its end."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from fbcontrol.arrays import Floats
from fbcontrol.cli.case import Case
from fbcontrol.cli.settings import Settings, keys
from fbcontrol.errors import InputError, RunError, from_root, on_root, position
from fbcontrol.output import fits, folder, pictures, scenarios
from fbcontrol.output.controls import write_controls
from fbcontrol.output.figures import Figures
from fbcontrol.output.files import read_json, write_json
from fbcontrol.output.notices import Notices
from fbcontrol.output.progress import Reporter
from fbcontrol.output.records import write_observables
from fbcontrol.output.series import filmed
from fbcontrol.studies.joint import JointSimulation
from fbcontrol.studies.scenarios import Scenarios
from fbcontrol.sweep.evaluation import Outcome
from fbcontrol.sweep.problem import Problem

_TOTALS = ("cost", "volume", "min_quality", "remeshes")


class Ledger:
    """All ranks make the same calls. Rank 0 writes everything but the frames.

    Attributes:
        case: The one whose figures are drawn.
        summary: The entries of summary.json so far.
        outcome: The run that is saved, once there is one.
        findings: What is printed after the numbers: error bars, and the verification.
    """

    def __init__(self, out: Path, case: Case, settings: Settings, notices: Notices) -> None:
        self._out, self.case, self._comm, self._notices = out, case, case.problem.comm, notices
        values = asdict(settings)
        self._given = {
            "settings": {key.name: values[key.name] for key in keys(settings)},
            "parameters": dict(case.problem.parameters),
        }
        self._figures: dict[str, dict[str, Any]] = {}
        self.summary: dict[str, Any] = {}
        self.outcome: Figures | None = None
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

    def record(
        self, problem: Problem, controls: dict[str, Floats], history: dict[str, Floats]
    ) -> Figures:
        """Save the controls, and the frames and observables of a fresh run with them."""
        self.write(write_controls, controls, problem.controls)
        self.write_figures()
        run = filmed(problem, controls, self._out, folder.SERIES)
        self.write(write_observables, run.times, run.observables)
        self.outcome = Figures(problem, controls, run, history, self._out, self._figures)
        if run.fits:
            self.write(fits.write_fits, run.fits)
        if isinstance(run, JointSimulation):
            self.write(scenarios.write_scenarios, run)
            scenarios.plan_figures(self.outcome, run)
            self.write_figures()
        return self.outcome

    def write_figures(self) -> None:
        """Save what has been asked to be drawn."""
        plan = {"color": self.case.color, "target": self.case.target, "figures": self._figures}
        on_root(self._comm, lambda: write_json(self._out / folder.FIGURES, plan))

    def draw(self, reporter: Reporter, is_given_level: bool) -> None:
        """Let the script ask for its own figures, and draw all."""
        if self.outcome is None:
            return
        if self.case.figures:
            try:
                self.case.figures(self.outcome)
                self.write_figures()
            except Exception as error:
                if not isinstance(error, RunError) and is_given_level:
                    raise  # On another level, they may only lack what the script took for given.
                self._notices.add(f"could not make the script's own figures: {error}")
        if self._comm.rank == 0:
            reporter.say("Drawing the pictures.")
            for warning in pictures.draw(self._out):
                self._notices.add(warning)
        self.note()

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
        reporter.say(f"Results are in {self._out}.")
        for finding in self.findings:
            reporter.say(str(finding))


def totals(problem: Problem, run: Outcome, metrics: Mapping[str, Any]) -> dict[str, Any]:
    """The summary's entries that every action has."""
    entries = {name: getattr(run, name) for name in _TOTALS}
    entries |= {"steps": len(run.times) - 1, "final_time": run.times[-1], "stopped": run.stopped}
    if problem.remesh and problem.remesh.changes_topology:
        entries["events"] = [asdict(event) for event in run.events]
    if isinstance(run, JointSimulation) and isinstance(problem, Scenarios):
        entries["scenarios"] = scenarios.record(problem, run)
    return entries | {"metrics": dict(metrics)}
