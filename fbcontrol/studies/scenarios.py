"""Several problems that share their controls, as one."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any, Literal

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from fbcontrol.arrays import Floats
from fbcontrol.errors import InputError, RunError, trial
from fbcontrol.model.controls import checked_array
from fbcontrol.model.program import checked_name
from fbcontrol.studies.derived import Derived
from fbcontrol.studies.joint import Joining, JointEvaluation, JointSimulation
from fbcontrol.studies.sharing import SharedParameters, control_map
from fbcontrol.sweep.controls import Controls
from fbcontrol.sweep.problem import Problem, checked_budget
from fbcontrol.sweep.simulation import Simulation
from fbcontrol.sweep.state import State

type Several[T] = Sequence[T] | Mapping[str, T]


class Scenarios(Derived):
    """A `Problem` whose cost is the mean or the worst of others', under all their constraints.

    Its controls, mesh and steps are those of the first. A constraint is named "SCENARIO: NAME".

    Attributes:
        problems: The scenarios, by name.
        weights: Theirs, adding up to 1.
        risk: "mean" or "worst".
    """

    def __init__(
        self,
        problems: Several[Problem],
        weights: ArrayLike | None = None,
        risk: Literal["mean", "worst"] = "mean",
        *,
        groups: int | None = None,
    ) -> None:
        """Join problems, which may differ in parameters, mesh, steps and physics.

        Args:
            problems: A list, or a dictionary by name.
            weights: One for each, in a list or by name. Default: all alike.
            risk: Whether the cost is their weighted mean, or the largest.
            groups: Of ranks that take different scenarios. Default: as many as can be.
        """
        self.problems = named = _checked(_named(problems))
        super().__init__(first := next(iter(named.values())))
        if risk not in ("mean", "worst") or (risk == "worst" and weights is not None):
            raise InputError('The risk is "mean", which may have weights, or "worst".')
        if isinstance(weights, Mapping) and weights.keys() == named.keys():
            weights = [weights[name] for name in named]
        given = checked_array(1 if weights is None else weights, (len(named),), "`weights`")
        if not ((given >= 0).all() and 0 < given.sum() < np.inf):
            raise InputError(
                "The weights of scenarios must be finite, not negative, and not all 0."
            )
        if not (groups is None or (isinstance(groups, Integral) and groups > 0)):
            raise InputError(f"groups= must be a whole number from 1 up, not {groups!r}.")
        self.weights, self.risk, self.progress = given / given.sum(), risk, None
        self._groups = min(groups or len(named), len(named), self.comm.size)
        rates = [f"{name} rate" for name, own in first.controls.items() if own.rate is not None]
        sources = {
            key if key in rates else f"{name}: {key}": (name, key)
            for name, problem in named.items()
            for key in problem.constraints
            if key not in rates or problem is first
        }
        self.constraints = {
            joint: replace(named[name].constraints[key], stepwise=False)
            for joint, (name, key) in sources.items()
        }
        maps = {name: control_map(first, problem, name) for name, problem in named.items()}
        self._joining = Joining(self.comm, self.weights, risk == "worst", maps, sources)
        self._megabytes: Any = first.memory
        self._crew: Any = None
        self._others: list[float] = []

    @classmethod
    def of(
        cls,
        problem: Problem,
        parameters: Several[Mapping[str, ArrayLike]],
        weights: ArrayLike | None = None,
        risk: Literal["mean", "worst"] = "mean",
        *,
        groups: int | None = None,
    ) -> "Scenarios":
        """Copies of one problem, each with some other parameters, such as `uncertainty.draw(8)`."""
        _checked({"the problem": problem})
        copies = {}
        for name, values in _named(parameters).items():
            if not isinstance(values, Mapping):
                raise InputError("Give each scenario a dictionary of parameters: [{'k': 1}, …].")
            setup = problem._setup
            copies[name] = problem._variant(setup.domain, setup.recipe.timeline, problem.remesh)
            copies[name].parameters.update(values)  # type: ignore[arg-type]
        return cls(copies, weights, risk, groups=groups)

    def _with(self, problems: Mapping[str, Problem]) -> "Scenarios":
        """The same of other problems."""
        weights = None if self.risk == "worst" else self.weights
        other = Scenarios(problems, weights, self.risk, groups=self._groups)
        other.memory, other.progress = self.memory, self.progress
        return other

    @property
    def has_events(self) -> bool:
        """Whether `m.stop_when` can end the run of any scenario."""
        return any(problem.has_events for problem in self.problems.values())

    @property
    def has_plans(self) -> bool:
        """Whether the runs of any scenario decide anything as they go."""
        return any(problem.has_plans for problem in self.problems.values())

    @property
    def parameters(self) -> Any:
        """Those in which the scenarios agree. To assign to one sets it in each."""
        return SharedParameters(self.problems)

    @parameters.setter
    def parameters(self, values: Mapping[str, ArrayLike]) -> None:
        self.parameters.update(values)

    @property
    def memory(self) -> float | None:
        """The budget in MB per rank, for all its scenarios together. Default: the first one's."""
        return self._megabytes

    @memory.setter
    def memory(self, megabytes: float | None) -> None:
        self._rest()
        self._megabytes = self._inner.memory if megabytes is None else checked_budget(megabytes)

    def _rest(self) -> None:
        for problem in self._crew.own.values() if self._crew else ():
            problem._rest()
        self._crew = self._last = None

    def _fingerprint(self) -> Floats:
        return np.concatenate([problem._fingerprint() for problem in self.problems.values()])

    def _ready(self) -> Any:
        """The crew, with the inputs that the problems have now."""
        from fbcontrol.studies.crew import Crew

        others = []
        for problem in self.problems.values():
            count = sum(np.size(value) for value in problem.parameters.values())
            others += problem._fingerprint()[count:].tolist()
        if self._crew is None or others != self._others:
            self._rest()
            self._crew, self._others = Crew(self.problems, self._groups, self._megabytes), others
        for name, copy in self._crew.own.items():
            copy.parameters.update(self.problems[name].parameters)
        return self._crew

    def evaluate(self, controls: Controls = None, plan: Any = None) -> JointEvaluation:
        """Run all scenarios forward, side by side. It also has their `costs`."""
        flat, crew, self._last = self._space.pack_alike(controls), self._ready(), None
        return JointEvaluation(
            self._joining, lambda work, sweep: crew.each(work, sweep, self.progress), flat, plan
        )

    def simulate(
        self, controls: Controls = None, callback: Callable[[State], None] | None = None
    ) -> JointSimulation:
        """Run one scenario after another, each on all ranks. It has them in `scenarios`."""
        return self._simulated(controls, lambda _, problem, own: problem.simulate(own, callback))

    def _simulated(
        self, controls: Controls, run: Callable[[int, Problem, Floats], Simulation]
    ) -> JointSimulation:
        flat, runs = self._space.pack_alike(controls), {}
        for k, (name, problem) in enumerate(self.problems.items()):
            before, problem.progress = problem.progress, self.progress
            try:
                with trial():
                    runs[name] = run(k, problem, self._joining.maps[name] @ flat)
            except RunError as error:
                raise type(error)(f"In {name!r}: {error}") from None
            finally:
                problem.progress = before
        return JointSimulation(self._joining, runs)

    def signature(self) -> dict[str, str]:
        """That of the first scenario, and in what the others differ from it."""
        first = self._inner.signature()
        weights = dict(zip(self.problems, self.weights.tolist(), strict=True))
        own = {"scenarios": f"{self.risk} of {weights}"}
        for name, problem in self.problems.items():
            own |= {
                f"{k} of {name}": v for k, v in problem.signature().items() if first.get(k) != v
            }
        return first | own


def _named[T](given: Several[T]) -> dict[str, T]:
    if isinstance(given, Mapping) and given:
        return {checked_name(name): own for name, own in given.items()}
    if not isinstance(given, Sequence) or not given:
        raise InputError("fb.Scenarios takes a list, or a dictionary by name, of one or more.")
    return {f"scenario {k}": own for k, own in enumerate(given, 1)}


def _checked(problems: dict[str, Problem]) -> dict[str, Problem]:
    for name, problem in problems.items():
        if not isinstance(problem, Problem) or isinstance(problem, Derived):
            raise InputError(f"Each scenario is one fb.Problem, and {name!r} is {problem!r}.")
        if MPI.Comm.Compare(problem.comm, next(iter(problems.values())).comm) > MPI.CONGRUENT:
            raise InputError("Make all scenarios on the same ranks. They are dealt out for you.")
    return problems
