"""Optimise on coarser levels first, and on finer ones until the result holds."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np

from fbcontrol.errors import InputError, RunError, trial, warn
from fbcontrol.optimize import start
from fbcontrol.optimize.minimize import History, Optimisation, Options
from fbcontrol.optimize.objective import BudgetSpentError
from fbcontrol.optimize.result import Context, Result
from fbcontrol.studies.derived import started
from fbcontrol.studies.family import Family, Halvings
from fbcontrol.studies.progress import Reporter
from fbcontrol.studies.replays import Verification
from fbcontrol.studies.scenarios import Scenarios
from fbcontrol.studies.verification import Verifier
from fbcontrol.studies.worst import Epigraph, lifted
from fbcontrol.sweep.controls import Controls
from fbcontrol.sweep.problem import Problem

MOST_LEVELS = 20
SHARE = 0.6  # A coarse level may spend this part of the evaluations that are left.


def minimize(
    problem: Problem,
    initial: float | np.ndarray | dict[str, np.ndarray] | None = None,
    *,
    method: str = "auto",
    max_evaluations: int = 100,
    tolerance: float = 1e-6,
    callback: Callable[[Result], object] | None = None,
    resume: Result | None = None,
    levels: int = 1,
    refine: int = 0,
    progress: bool = False,
) -> Result:
    """Find the controls of least cost within the problem's bounds and constraints.

    Args:
        problem: The problem.
        initial: Where to start, by default at the declared values. It is moved inside the bounds.
        method: "lbfgs", "newton" for trust-region Newton–CG, "sqp", or "gauss-newton". "auto" takes
            SQP for constraints on not too many controls, Gauss–Newton for a fit, and else L-BFGS.
        max_evaluations: The most forward sweeps to make, counting those of a resumed result and
            of coarser levels. Each refinement gets as many again.
        tolerance: The factor by which the gradient norm must fall.
        callback: Called on all ranks with the starting point and each accepted iterate.
        resume: A result to go on from, in place of `initial`.
        levels: Start so many levels down: 4 is three halvings coarser than the problem.
        refine: While the result does not hold, go on with h or dt halved, at most so often. The
            controls are then those of `result.problem`.
        progress: Whether to print a line for each iterate, and how it ended.

    Raises:
        InputError: If a setting is wrong.
        RunError: If the run fails at the starting point, or no controls reach a required event.
    """
    options = Options(method, max_evaluations, tolerance, callback)
    if not progress:
        return Ladder(Family(problem), options, levels, refine).climb(initial, resume)

    def show(iterate: Result) -> None:
        reporter.iteration(iterate, Rung.of(iterate).most(max_evaluations))
        if callback:
            callback(iterate)

    ladder = Ladder(Family(problem), replace(options, callback=show), levels, refine)
    with closing(Reporter(problem.comm)) as reporter:
        result = ladder.climb(initial, resume)
        reporter.say(f"{result.status}: {result.message}")
    return result


@dataclass(frozen=True)
class Rung:
    """A level of an optimisation.

    Attributes:
        level: 0 for the problem as given, and negative for coarser ones.
        spent: The evaluations on the levels before it.
    """

    level: int = 0
    halvings: Halvings = Halvings()  # noqa: RUF009
    spent: int = 0

    @classmethod
    def of(cls, result: Result) -> "Rung":
        """Where a result was found."""
        level, space, time, spent = map(int, result.state.get("rung", np.zeros(4)))
        return cls(level, Halvings(space, time), spent)

    def budget(self, evaluations: int) -> int:
        """The count of evaluations at which it ends, for this `max_evaluations`."""
        if self.level < 0:
            return self.spent + int(SHARE * (evaluations - self.spent - 1))
        return evaluations + (self.spent if self.level else 0)

    def most(self, evaluations: int) -> int:
        """The count at which the whole optimisation ends, unless it is refined again."""
        return max(evaluations, self.budget(evaluations))


class Ladder:
    """One call of `minimize`."""

    def __init__(self, family: Family, options: Options, levels: int, refine: int) -> None:
        for name, count, least in (("levels", levels, 1), ("refine", refine, 0)):
            if not isinstance(count, Integral) or not least <= count <= MOST_LEVELS:
                raise InputError(
                    f"{name} must be a whole number from {least} to {MOST_LEVELS}, not {count!r}."
                )
        options.check(family.given)
        self._family, self._options, self._levels, self._refine = family, options, levels, refine
        self._problem, self._rung = family.given, Rung()
        self._first_guess = np.empty(0)

    def climb(self, initial: Controls, resume: Result | None, verify_last: bool = True) -> Result:
        """Optimise on each level in turn."""
        result = resume
        if resume:
            self._rung = Rung.of(resume)
            self._problem = self._family.at(self._rung.halvings)
            self._refine = self._refine or int(resume.state.get("refine", 0))
            self._first_guess = resume.state.get("first_guess", self._first_guess)
            result = self._resume(resume)
        else:
            initial = self._problem.pack(initial)
            self._first_guess = np.clip(initial, *self._problem.bounds)
        for rung in self._coarse_rungs(1 - self._rung.level if resume else self._levels):
            if not resume or rung.level > self._rung.level:
                result = self._try_coarse(rung, initial, result) or result
        if result is None or self._rung.level < 0:
            try:
                result = self._optimise(Rung(), initial, result)
            except BudgetSpentError:
                assert result is not None
                text = "The evaluations are used up on a coarser level. Resume with more to go on."
                return replace(result, status="max_evaluations", message=text)
        return self._refined(result, verify_last) if self._refine else result

    def _coarse_rungs(self, levels: int) -> list[Rung]:
        halvings = [self._family.coarser(k) for k in range(1, levels)]
        distinct = [own for own in dict.fromkeys(halvings) if own != Halvings()]
        if len(distinct) < levels - 1:
            warn(
                f"Of the {levels} levels, there are only {len(distinct) + 1}: the mesh and the "
                "steps cannot be made any coarser.",
                self._problem.comm,
            )
        return [Rung(-k, own) for k, own in enumerate(distinct, 1)][::-1]

    def _try_coarse(self, rung: Rung, initial: Controls, result: Result | None) -> Result | None:
        """A coarse level is only an aid. If longer steps fail, it keeps the given ones."""
        failure = None
        for halvings in dict.fromkeys([rung.halvings, Halvings(rung.halvings.space, 0)]):
            try:
                if halvings != Halvings():
                    return self._optimise(Rung(rung.level, halvings), initial, result)
            except _CannotBeginError as error:
                failure = error.__cause__
            except BudgetSpentError:
                return None
        warn(f"Level {rung.level} is left out. {failure}", self._problem.comm)
        return None

    def _refined(self, result: Result, verify_last: bool) -> Result:
        while True:
            is_last = self._rung.level >= self._refine or result.status == "infeasible"
            if is_last and not verify_last:
                return result
            verifier = Verifier(self._family, self._rung.halvings, self._problem, result.controls)
            result = replace(result, verification=(found := verifier.verdict()))
            if is_last or not any(more := _where_to_refine(found)):
                return result
            rung = Rung(self._rung.level + 1, Halvings(*np.add(self._rung.halvings, more).tolist()))
            try:
                result = self._optimise(rung, None, result)
            except (_CannotBeginError, BudgetSpentError) as error:
                cause = error.__cause__ or "The evaluations are too few."
                warn(f"The result cannot be refined further. {cause}", self._problem.comm)
                return result

    def _resume(self, result: Result) -> Result:
        run = self._optimisation(self._problem, self._rung)
        run.resume(lifted(result))
        return self._complete(run)

    def _optimise(self, rung: Rung, initial: Controls, result: Result | None) -> Result:
        """Begin a level, from the result of the one before or else from the initial controls."""
        if result:
            self._family.tidy(self._problem)
            rung = replace(rung, spent=result.evaluations)
        try:
            problem = self._family.at(rung.halvings)
            self._options.check(problem)
            run = self._optimisation(problem, rung)
            if result:
                from fbcontrol.studies.handover import handed_over

                state = handed_over(lifted(result), _smooth(self._problem), run.objective)
            else:
                probe = not self._options.is_gauss_newton(problem)
                controls = started(run.objective.problem, self._carried(initial, problem))
                state = start.afresh(run.objective, controls, probe)
            evaluation = state.point.evaluation
            if rung.halvings.time < 0 and evaluation and evaluation.warnings:
                raise RunError(evaluation.warnings[0])
            if rung.level and (instability := getattr(evaluation, "_instability", None)):
                raise RunError(instability)
        except (InputError, RunError) as error:
            if not rung.level:
                raise
            raise _CannotBeginError from error
        self._problem, self._rung = problem, rung
        run.begin(state, result.history if result else None)
        return self._complete(run)

    def _carried(self, initial: Controls, problem: Problem) -> np.ndarray:
        given = self._family.given
        if problem is given:
            return given.pack(initial)
        from fbcontrol.sweep.carrier import Carrier

        return Carrier(given._first, problem._first).controls(given.pack(initial))

    def _optimisation(self, problem: Problem, rung: Rung) -> Optimisation:
        def show(iterate: Result) -> None:
            if self._options.callback:
                self._options.callback(self._labelled(iterate, own))

        budget = rung.budget(self._options.max_evaluations)
        options = replace(self._options, max_evaluations=budget, callback=show)
        return Optimisation(own := _smooth(problem), options, rung.level)

    def _complete(self, run: Optimisation) -> Result:
        if self._rung.level >= 0:
            return self._labelled(run.complete(), run.objective.problem)
        with trial():
            return self._labelled(run.complete(_has_levelled), run.objective.problem)

    def _labelled(self, result: Result, optimised: Problem) -> Result:
        result = optimised.lowered(result) if isinstance(optimised, Epigraph) else result
        rung = np.array([self._rung.level, *self._rung.halvings, self._rung.spent])
        own = {"rung": rung, "refine": np.array(self._refine), "first_guess": self._first_guess}
        problem = self._problem if self._rung.level else None
        result = replace(result, state=result.state | own, problem=problem)
        if not isinstance(self._problem, Problem):  # Any object with its functions will do.
            return result
        given, start = self._family.given, self._problem._setup.recipe.timeline.start
        look, guess = given._first.program.look, first_guess(given, result)
        return replace(
            result, _context=Context(self._problem.controls, given.controls, guess, start, look)
        )


def first_guess(problem: Problem, result: Result) -> dict[str, np.ndarray]:
    """The controls that an optimisation began with. Empty if its result does not hold them."""
    flat = result.state.get("first_guess", np.empty(0))
    return problem.unpack(flat) if flat.size == problem._space.size else {}


def _smooth(problem: Problem) -> Problem:
    """The problem that the optimiser gets."""
    is_worst = isinstance(problem, Scenarios) and problem.risk == "worst"
    return Epigraph(problem) if is_worst else problem  # type: ignore[arg-type]


class _CannotBeginError(Exception):
    """A level other than the given one cannot be made, or its first run fails."""


def _has_levelled(history: History) -> bool:
    """Whether the last few steps on a coarse level have changed next to nothing.

    An iteration is cheapest on the coarsest level, so the cost must level off most there. The
    last coarse level only has to make up for the change of mesh.
    """
    level, violations = history["level"][-1], history["violation"]
    costs = history["cost"][history["level"] == level]
    window, little = 6, 1e-3 * min(abs(costs[-1]), np.ptp(history["cost"]))
    if level == -1 and len(costs) < len(violations):
        window, little = 4, 0.05 * np.ptp(costs)
    is_feasible = violations[-1] <= 0.01 * violations.max()
    return bool(len(costs) >= window and np.ptp(costs[-window:]) <= little and is_feasible)


def _where_to_refine(verification: Verification) -> list[int]:
    """In space and in time: 1 where the change is too large, and not small beside the other."""
    changes = [run.change if run else 0.0 for run in (verification.space, verification.time)]
    space, time = (int(change > 1 and change >= max(changes) / 2) for change in changes)
    return [space, max(time, verification.space.halvings if space and verification.space else 0)]
