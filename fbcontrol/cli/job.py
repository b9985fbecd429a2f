"""The actions of a script."""

import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from fbcontrol.arrays import Floats
from fbcontrol.cli.arguments import Arguments
from fbcontrol.cli.cases import Cases
from fbcontrol.cli.failures import deferred_signals
from fbcontrol.cli.ledger import Ledger, Reference, totals
from fbcontrol.cli.start import identify, initial_controls, saved_iterate
from fbcontrol.errors import InputError, RunError, from_root, on_root
from fbcontrol.files.archives import write_arrays
from fbcontrol.optimize.check import check
from fbcontrol.optimize.minimize import Options
from fbcontrol.optimize.result import Result
from fbcontrol.output import fits, folder, loops
from fbcontrol.output.notices import Notices
from fbcontrol.output.records import write_history
from fbcontrol.output.report import write_report
from fbcontrol.output.restart import Restart, write_restart
from fbcontrol.output.series import FIRST_GUESS
from fbcontrol.studies.levels import Ladder, Rung, first_guess
from fbcontrol.studies.loop import Circuit, Loop
from fbcontrol.studies.posterior import Posterior
from fbcontrol.studies.progress import Reporter
from fbcontrol.studies.replays import Verification
from fbcontrol.studies.uncertainty import summarised
from fbcontrol.studies.verification import Verifier, measured
from fbcontrol.sweep.simulation import Simulation


class Job:
    """One run of a case, on all ranks."""

    def __init__(self, cases: Cases, arguments: Arguments, notices: Notices) -> None:
        """Read and check all input. The result folder is not touched until `run`."""
        self._cases, self._arguments, self._notices = cases, arguments, notices
        self._case = case = cases.case(cases.given)
        self._problem, self._out = case.problem, arguments.out
        self._comm = case.problem.comm
        self._reporter = Reporter(self._comm)
        self._ledger = Ledger(arguments.out, case, arguments.settings, notices)
        if arguments.memory is not None:
            self._problem.memory = arguments.memory
        self._rung = Rung()
        self._verification: Verification | None = None
        self._in_place, self._identity = False, dict[str, str]()
        self._restart: Restart | None = None
        self.loop: Loop | None = None
        self._prepare()

    def _prepare(self) -> None:
        """Find where the action starts from, and what is to carry it out."""
        cases, case, arguments = self._cases, self._case, self._arguments
        self._in_place = from_root(self._comm, arguments.verifies_in_place)
        if arguments.action == "optimize":
            self._identity = identify(self._problem, arguments.settings)
        initial = arguments.settings.initial
        if arguments.resume or self._in_place:
            verb = "resume" if arguments.resume else "verify"
            self._restart = saved_iterate(cases, self._out, arguments.settings, verb)
        elif arguments.action == "verify" and isinstance(initial, Path):
            with suppress(InputError):  # Of another problem, only the controls are taken.
                self._restart = saved_iterate(cases, initial, arguments.settings, "verify")
        self._method = arguments.method or (self._restart or case).method
        self._initial = initial_controls(self._problem, None if self._restart else initial)
        if arguments.action == "optimize" and case.controller:
            arguments.require_plain("a closed loop")
            self._circuit = Circuit(case.controller, case.problem, case.seed)
        elif arguments.action == "optimize":
            budget = arguments.max_evaluations or case.max_evaluations
            options = Options(self._method, budget, case.tolerance, self._accept)
            self._ladder = Ladder(cases, options, arguments.levels, arguments.refine)

    def run(self) -> None:
        """Do the action, save its results, and only then draw."""
        if self._in_place:
            self._verify_in_place()
            return
        on_root(self._comm, lambda: folder.clear(self._out, keep_restart=self._arguments.resume))
        ledger = self._ledger
        ledger.note({"action": self._arguments.action, "status": "running"})
        try:
            with self._watched():
                self._compute()
        except (InputError, RunError, KeyboardInterrupt) as error:
            ledger.fail(error)
            raise
        if self._arguments.action != "gradient":  # That is for programs to read.
            ledger.write(write_report)  # Already, since a script's own figures may fail.
        if self._arguments.plots:
            ledger.draw(self._reporter, is_given_level=not self._rung.level)
        ledger.report(self._reporter)

    def require_success(self) -> None:
        """Raise a `RunError` if the check has failed, or the problem is infeasible."""
        if self._ledger.summary.get("status") in ("failed", "infeasible"):
            raise RunError(self._ledger.summary["message"])

    @contextmanager
    def _watched(self) -> Iterator[None]:
        """Show the progress of sweeps, and let a signal end one between two steps."""
        with closing(self._reporter), deferred_signals(self._comm) as stop_if_asked:

            def progress(sweep: str, done: int, total: int) -> None:
                stop_if_asked()
                self._reporter.advance(sweep, done, total)

            before, self._problem.progress = self._problem.progress, progress
            try:
                yield
            finally:
                self._problem.progress = self._cases.given.progress = before

    def _compute(self) -> None:
        actions = {
            "optimize": self._close_loop if self._case.controller else self._optimize,
            "simulate": self._simulate,
            "gradient": self._gradient,
            "check": self._check,
            "verify": self._verify,
        }
        start, action = time.perf_counter(), self._arguments.action
        entries = actions[action]()
        self._ledger.note({"seconds": time.perf_counter() - start} | entries)
        if self.loop or not (saved := self._ledger.outcome):
            return
        # The result is saved, whatever comes of these.
        is_fit = action == "optimize" and self._problem.is_fit
        posterior = self._add_uncertainty(saved.controls) if is_fit else None
        if action in ("optimize", "verify") and self._arguments.verify:
            known = saved.simulation, self._ledger.summary["metrics"], posterior
            found = self._verification or self._verifier(saved.controls).verdict(*known)
            self._ledger.findings.append(found)
            self._ledger.note({"verification": found.record()})

    def _add_uncertainty(self, controls: dict[str, Floats]) -> Posterior | None:
        self._reporter.say("Finding the error bars.")
        try:
            posterior = Posterior(self._problem, self._problem.pack(controls))
            found = summarised(self._problem, posterior)
            self._ledger.write(fits.write_uncertainty, found)
        except (InputError, RunError) as error:
            self._notices.add(f"There are no error bars. {error}")
            self._ledger.note()
            return None
        self._ledger.findings.append(found)
        self._ledger.note({"uncertainty": fits.record(found)})
        return posterior

    def _verifier(self, controls: dict[str, Floats]) -> Verifier:
        self._reporter.say("Verifying, with h halved and with dt halved.")
        return Verifier(self._cases, self._rung.halvings, self._problem, controls)

    def _verify_in_place(self) -> None:
        """Add the verification to the summary of an optimisation."""
        assert self._restart is not None
        with self._watched():
            self._go_to(self._restart.result)
            found = self._verifier(self._restart.result.controls).verdict()
        self._ledger.amend({"verification": found.record()})
        self._reporter.say(str(found))

    def _go_to(self, result: Result) -> None:
        """Change to the level that a result was found on."""
        self._rung = Rung.of(result)
        self._problem = result.problem or self._cases.at(self._rung.halvings)
        self._case = self._ledger.case = self._cases.case(self._problem)

    def _save(self, result: Result) -> None:
        restart = Restart(result, self._method, self._identity)
        on_root(self._comm, lambda: write_restart(self._out / folder.RESTART, restart))

    def _accept(self, result: Result) -> None:
        self._save(result)
        budget = self._arguments.max_evaluations or self._case.max_evaluations
        self._reporter.iteration(result, Rung.of(result).most(budget))

    def _optimize(self) -> dict[str, Any]:
        if self._restart:
            self._reporter.say(f"Resuming from iteration {self._restart.result.iterations}.")
        elif self._arguments.resume:
            self._notices.add(f"{self._out} holds no iterate to resume from; starting afresh.")
        resume = self._restart.result if self._restart else None
        return self._conclude(self._ladder.climb(self._initial, resume, self._arguments.verify))

    def _conclude(self, result: Result) -> dict[str, Any]:
        """Save an optimum, and give the summary's entries."""
        self._save(result)
        self._go_to(result)
        self._verification = result.verification
        self._ledger.write(write_history, result.history)
        if guess := first_guess(self._cases.given, result):
            self._ledger.reference = Reference(FIRST_GUESS, self._cases.given, guess)
        label = "fitted" if self._problem.is_fit else "optimised"
        return self._record(result.controls, result.history, label) | {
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
        self._ledger.write(loops.write_samples, loop)
        self._problem = loop.problem
        self._ledger.reference = Reference("open loop", loop.problem, loop.open_loop)
        self._ledger.add_chart("estimates", loops.estimate_panels(loop))
        return self._record(loop.controls, {}, "feedback") | loops.record(loop)

    def _simulate(self) -> dict[str, Any]:
        self._problem._space.warn_if_outside(self._initial)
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
        return report | totals(self._problem, evaluation, {})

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

    def _record(
        self, controls: dict[str, Floats], history: dict[str, Floats], label: str = ""
    ) -> dict[str, Any]:
        return self._measure(self._ledger.record(self._problem, controls, history, label))

    def _measure(self, run: Simulation) -> dict[str, Any]:
        return totals(self._problem, run, measured(self._cases, self._problem, run))
