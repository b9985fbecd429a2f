"""The actions of a script, and the files that they leave."""

import time
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from fbcontrol.arrays import Floats
from fbcontrol.cli.arguments import Arguments
from fbcontrol.cli.cases import Cases
from fbcontrol.cli.failures import deferred_signals
from fbcontrol.cli.settings import keys
from fbcontrol.cli.start import identify, initial_controls, saved_iterate
from fbcontrol.errors import InputError, RunError, from_root, on_root
from fbcontrol.files.archives import write_arrays
from fbcontrol.optimize.check import check
from fbcontrol.optimize.minimize import Options
from fbcontrol.optimize.result import Result
from fbcontrol.output import fits, folder, loops, pictures, scenarios
from fbcontrol.output.controls import write_controls
from fbcontrol.output.figures import Figures
from fbcontrol.output.files import read_json, write_json
from fbcontrol.output.notices import Notices
from fbcontrol.output.progress import Reporter
from fbcontrol.output.records import write_history, write_observables
from fbcontrol.output.restart import Restart, write_restart
from fbcontrol.output.series import filmed
from fbcontrol.studies.joint import JointSimulation
from fbcontrol.studies.levels import Ladder, Rung
from fbcontrol.studies.loop import Circuit, Loop
from fbcontrol.studies.posterior import Posterior
from fbcontrol.studies.replays import Verification
from fbcontrol.studies.scenarios import Scenarios
from fbcontrol.studies.uncertainty import Uncertainty, summarised
from fbcontrol.studies.verification import Verifier, measured
from fbcontrol.sweep.evaluation import Outcome
from fbcontrol.sweep.simulation import Simulation

_TOTALS = ("cost", "volume", "min_quality", "remeshes")


class Job:
    """One run of a case, on all ranks. Rank 0 writes everything but the frames."""

    def __init__(self, cases: Cases, arguments: Arguments, notices: Notices) -> None:
        """Read and check all input. The result folder is not touched until `run`."""
        self._cases, self._arguments, self._notices = cases, arguments, notices
        self._case = case = cases.case(cases.given)
        self._problem, self._out = case.problem, arguments.out
        self._comm = case.problem.comm
        self._reporter = Reporter(self._comm)
        self._summary: dict[str, Any] = {"action": arguments.action, "status": "running"}
        self._figures: dict[str, dict[str, Any]] = {}
        self._parameters = dict(case.problem.parameters)
        self._outcome: Figures | None = None
        if arguments.memory is not None:
            self._problem.memory = arguments.memory
        self._rung = Rung()
        self._verification: Verification | None = None
        self._uncertainty: Uncertainty | None = None
        self._in_place = from_root(self._comm, arguments.verifies_in_place)
        self._identity: dict[str, str] = {}
        if arguments.action == "optimize":
            self._identity = identify(self._problem, arguments.settings)
        self._restart, initial = None, arguments.settings.initial
        if arguments.resume or self._in_place:
            verb = "resume" if arguments.resume else "verify"
            self._restart = saved_iterate(cases, self._out, arguments.settings, verb)
        elif arguments.action == "verify" and isinstance(initial, Path):
            with suppress(InputError):  # Of another problem, only the controls are taken.
                self._restart = saved_iterate(cases, initial, arguments.settings, "verify")
        self._method = arguments.method or (self._restart or case).method
        self._initial = initial_controls(self._problem, None if self._restart else initial)
        self.loop: Loop | None = None
        if arguments.action == "optimize" and case.controller:
            arguments.require_plain("a closed loop")
            self._circuit = Circuit(case.controller, case.problem, case.seed)
        elif arguments.action == "optimize":
            budget = arguments.max_evaluations or case.max_evaluations
            options = Options(self._method, budget, case.tolerance, self._accept)
            self._ladder = Ladder(cases, options, arguments.levels, arguments.refine)

    def run(self) -> None:
        """Do the action, save its results, and only then draw.

        Raises:
            RunError: If the run or the check fails, or the problem is infeasible.
        """
        if self._in_place:
            self._verify_in_place()
            return
        on_root(self._comm, lambda: folder.clear(self._out, keep_restart=self._arguments.resume))
        self._write_summary()
        try:
            with self._watched():
                self._compute()
        except (InputError, RunError, KeyboardInterrupt) as error:
            self._record_failure(error)
            raise
        if self._outcome is not None and self._arguments.plots:
            self._draw(self._outcome)
            self._write_summary()  # With any warnings from that.
        self._report()
        if self._summary["status"] in ("failed", "infeasible"):
            raise RunError(self._summary["message"])

    @contextmanager
    def _watched(self) -> Iterator[None]:
        """Show the progress of sweeps, and let a signal end one between two steps."""
        with closing(self._reporter), deferred_signals(self._comm) as stop_if_asked:

            def progress(sweep: str, done: int, total: int) -> None:
                stop_if_asked()
                self._reporter.advance(sweep, done, total)

            self._problem.progress = progress
            try:
                yield
            finally:
                self._problem.progress = self._cases.given.progress = None

    def _compute(self) -> None:
        actions = {
            "optimize": self._close_loop if self._case.controller else self._optimize,
            "simulate": self._simulate,
            "gradient": self._gradient,
            "check": self._check,
            "verify": self._verify,
        }
        start = time.perf_counter()
        self._summary |= actions[self._arguments.action]()
        self._summary["seconds"] = time.perf_counter() - start
        self._write_summary()
        action, saved, posterior = (
            self._arguments.action,
            None if self.loop else self._outcome,
            None,
        )
        if saved and action == "optimize" and self._problem.is_fit:
            posterior = self._add_uncertainty(saved.controls)
        if saved and action in ("optimize", "verify") and self._arguments.verify:
            self._add_verification(saved.controls, saved.simulation, posterior)
            self._write_summary()

    def _add_uncertainty(self, controls: dict[str, Floats]) -> Posterior | None:
        """The result is saved, whatever comes of this and of the verification."""
        self._reporter.say("Finding the error bars.")
        try:
            posterior = Posterior(self._problem, self._problem.pack(controls))
            self._uncertainty = found = summarised(self._problem, posterior)
            on_root(self._comm, lambda: fits.write_uncertainty(self._out, found))
            self._summary["uncertainty"] = fits.record(found)
        except (InputError, RunError) as error:
            self._notices.add(f"There are no error bars. {error}")
            posterior = None
        self._write_summary()
        return posterior

    def _add_verification(
        self,
        controls: dict[str, Floats],
        run: Simulation | None,
        posterior: Posterior | None = None,
    ) -> None:
        if self._verification is None:
            self._reporter.say("Verifying, with h halved and with dt halved.")
            verifier = Verifier(self._cases, self._rung.halvings, self._problem, controls)
            metrics = self._summary["metrics"] if run else None
            self._verification = verifier.verdict(run, metrics, posterior)
        self._summary["verification"] = self._verification.record()

    def _verify_in_place(self) -> None:
        """Add the verification to the summary of an optimisation, and change nothing else."""
        assert self._restart is not None
        path = self._out / folder.SUMMARY
        self._summary = summary = from_root(self._comm, lambda: read_json(path))
        with self._watched():
            self._go_to(self._restart.result)
            self._add_verification(self._restart.result.controls, None)
        summary["warnings"] = [*dict.fromkeys(summary.get("warnings", []) + self._notices.gather())]
        on_root(self._comm, lambda: write_json(path, summary))
        self._reporter.say(str(self._verification))

    def _go_to(self, result: Result) -> None:
        """Change to the level that a result was found on."""
        self._rung = Rung.of(result)
        self._problem = result.problem or self._cases.at(self._rung.halvings)
        self._case = self._cases.case(self._problem)

    def _save(self, result: Result) -> None:
        restart = Restart(result, self._method, self._identity)
        on_root(self._comm, lambda: write_restart(self._out / folder.RESTART, restart))

    def _accept(self, result: Result) -> None:
        self._save(result)
        budget = self._arguments.max_evaluations or self._case.max_evaluations
        self._reporter.iteration(result, max(budget, Rung.of(result).budget(budget)))

    def _optimize(self) -> dict[str, Any]:
        if self._restart:
            self._reporter.say(f"Resuming from iteration {self._restart.result.iterations}.")
        elif self._arguments.resume:
            self._notices.add(f"{self._out} holds no iterate to resume from; starting afresh.")
        resume = self._restart.result if self._restart else None
        result = self._ladder.climb(self._initial, resume, self._arguments.verify)
        self._save(result)
        self._go_to(result)
        self._verification = result.verification
        on_root(self._comm, lambda: write_history(self._out, result.history))
        return self._record(result.controls, result.history) | {
            "status": result.status,
            "message": result.message,
            "method": result.method,
            "level": self._rung.level,
            "initial_cost": result.initial_cost,
            "iterations": result.iterations,
            "evaluations": result.evaluations,
            "constraints": {name: asdict(report) for name, report in result.constraints.items()},
        }

    def _close_loop(self) -> dict[str, Any]:
        assert self._case.controller is not None
        model = self._case.controller.problem
        before, model.progress = model.progress, self._problem.progress
        try:
            self.loop = loop = self._circuit.close(self._reporter.sample)
        finally:
            model.progress = before
        on_root(self._comm, lambda: loops.write_samples(self._out, loop))
        self._problem = loop.problem
        totals = self._record(loop.controls, {})
        assert self._outcome is not None
        loops.plan_figures(self._outcome, loop)
        self._write_figures()
        return totals | loops.record(loop)

    def _simulate(self) -> dict[str, Any]:
        for _ in range(self._arguments.repeat - 1):
            self._problem.simulate(self._initial)
        return self._record(self._problem.unpack(self._initial), {}) | {"status": "done"}

    def _verify(self) -> dict[str, Any]:
        if self._restart is None:
            return self._simulate()
        self._go_to(self._restart.result)
        return self._record(self._restart.result.controls, {}) | {"status": "done"}

    def _gradient(self) -> dict[str, Any]:
        seconds = []
        for _ in range(self._arguments.repeat):
            start = time.perf_counter()
            evaluation = self._problem.evaluate(self._initial)
            derivative = self._problem.unpack(evaluation.derivative())
            seconds.append(time.perf_counter() - start)
        on_root(self._comm, lambda: write_arrays(self._out / folder.DERIVATIVE, derivative))
        report = {"status": "done", "evaluation_seconds": seconds}
        if self._case.metrics:
            return report | self._measure(self._problem.simulate(self._initial))
        return report | _totals(evaluation, {})

    def _check(self) -> dict[str, Any]:
        outcome = check(self._problem, self._initial, hessian=self._method == "newton")
        rates = {"taylor_rates": outcome.taylor_rates}
        if outcome.hessian_rates is not None:
            rates["hessian_rates"] = outcome.hessian_rates
        for name, values in rates.items():
            self._reporter.say(f"{name}: {', '.join(f'{rate:.3f}' for rate in values)}")
        self._reporter.say(f"difference_error: {outcome.difference_error:.2e}")
        verdict = "agree" if outcome.passed else "do not agree"
        return self._measure(self._problem.simulate(self._initial)) | {
            "status": "passed" if outcome.passed else "failed",
            "message": f"The derivatives {verdict} with differences of the cost.",
            "difference_error": outcome.difference_error,
            **rates,
        }

    def _record(self, controls: dict[str, Floats], history: dict[str, Floats]) -> dict[str, Any]:
        """Save the controls, and the frames and observables of a fresh run with them."""
        problem, out = self._problem, self._out
        on_root(self._comm, lambda: write_controls(out, controls, problem.controls))
        self._write_figures()
        run = filmed(problem, controls, out, folder.SERIES)
        on_root(self._comm, lambda: write_observables(out, run.times, run.observables))
        if run.fits:
            on_root(self._comm, lambda: fits.write_fits(out, run.fits))
        self._outcome = Figures(problem, controls, run, history, out, self._figures)
        if isinstance(run, JointSimulation):
            on_root(self._comm, lambda: scenarios.write_scenarios(out, run))
            scenarios.plan_figures(self._outcome, run)
            self._write_figures()
        return self._measure(run)

    def _measure(self, run: Simulation) -> dict[str, Any]:
        totals = _totals(run, measured(self._cases, self._problem, run))
        if isinstance(run, JointSimulation) and isinstance(self._problem, Scenarios):
            totals["scenarios"] = scenarios.record(self._problem, run)
        return totals

    def _write_summary(self) -> None:
        settings = asdict(self._arguments.settings)
        summary = self._summary | {
            "settings": {key.name: settings[key.name] for key in keys(self._arguments.settings)},
            "parameters": self._parameters,
            "warnings": self._notices.gather(),
        }
        on_root(self._comm, lambda: write_json(self._out / folder.SUMMARY, summary))

    def _write_figures(self) -> None:
        plan = {"color": self._case.color, "target": self._case.target, "figures": self._figures}
        on_root(self._comm, lambda: write_json(self._out / folder.FIGURES, plan))

    def _record_failure(self, error: BaseException) -> None:
        """Without collective calls, since the other ranks may not have failed."""
        if self._comm.rank != 0:
            return
        status = "interrupted" if isinstance(error, KeyboardInterrupt) else "failed"
        summary = self._summary | {"status": status, "message": str(error)}
        if "seconds" in self._summary:  # Only the verification was cut short.
            self._notices.add("The result is saved, but not verified. The action verify does that.")
            summary = dict(self._summary)
        summary["warnings"] = self._notices.texts
        with suppress(RunError):
            write_json(self._out / folder.SUMMARY, summary)
        if (self._out / folder.RESTART).exists() and not isinstance(error, InputError):
            error.add_note(f"The last iterate is saved in {self._out}: go on with --resume.")

    def _report(self) -> None:
        summary = self._summary
        self._reporter.say(": ".join(summary[k] for k in ("status", "message") if k in summary))
        numbers = {name: summary[name] for name in (*_TOTALS, "steps", "final_time", "seconds")}
        for name, value in summary["metrics"].items():
            numbers[f"{name} (metric)" if name in numbers else name] = value
        numbers |= {f"cost of {n}": own["cost"] for n, own in summary.get("scenarios", {}).items()}
        for name, value in numbers.items():
            if isinstance(value, int | float):
                self._reporter.say(f"  {name:<20} {value:.6g}")
        self._reporter.say(f"Results are in {self._out}.")
        for found in filter(None, (self._uncertainty, self._verification)):
            self._reporter.say(str(found))

    def _draw(self, figures: Figures) -> None:
        if self._case.figures:
            try:
                self._case.figures(figures)
                self._write_figures()
            except Exception as error:
                if not isinstance(error, RunError) and not self._rung.level:
                    raise  # On another level, they may only lack what the script took for given.
                self._notices.add(f"could not make the script's own figures: {error}")
        if self._comm.rank == 0:
            self._reporter.say("Drawing the pictures.")
            for warning in pictures.draw(self._out):
                self._notices.add(warning)


def _totals(run: Outcome, metrics: Mapping[str, Any]) -> dict[str, Any]:
    """The summary's entries that every action has."""
    totals = {name: getattr(run, name) for name in _TOTALS}
    totals |= {"steps": len(run.times) - 1, "final_time": run.times[-1], "stopped": run.stopped}
    return totals | {"metrics": dict(metrics)}
