"""A script's case on other levels.

A script's model and metrics may read the keys `h`, `dt` and `steps`. So a level is made by the
script itself, with other values of those, wherever that gives the level's mesh or steps.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from fbcontrol.cli.case import Case
from fbcontrol.cli.settings import Settings
from fbcontrol.domain.domain import Domain
from fbcontrol.model.timeline import Timeline
from fbcontrol.studies.family import Family, Metrics
from fbcontrol.sweep.problem import Problem
from fbcontrol.sweep.remeshing import Remeshing

_ATTRIBUTE = "_case"


class Cases(Family):
    """The variants of a case. `script` is the function that makes one from settings, if any."""

    def __init__(
        self, case: Case, settings: Settings, script: Callable[..., Case] | None = None
    ) -> None:
        super().__init__(case.problem)
        self._case, self._settings, self._script = case, settings, script

    def case(self, problem: Problem) -> Case:
        """The case whose metrics and figures go with a variant."""
        return vars(problem).get(_ATTRIBUTE, self._case)

    def metrics(self, problem: Problem) -> Metrics | None:
        return self.case(problem).metrics

    def _make(self, domain: Domain, timeline: Timeline, remeshing: Remeshing | None) -> Problem:
        case = self._remade(domain, timeline) or self._case
        problem = case.problem
        if case is not self._case:
            problem.parameters.update(self.given.parameters)
            problem.memory, problem.progress = self.given.memory, self.given.progress
        is_same = _same_mesh(problem, domain) and _same_steps(problem, timeline)
        if not is_same or problem.remesh != remeshing:
            domain = problem._setup.domain if _same_mesh(problem, domain) else domain
            problem = problem._variant(domain, timeline, remeshing)
        vars(problem)[_ATTRIBUTE] = case
        return problem

    def _remade(self, domain: Domain, timeline: Timeline) -> Case | None:
        """The script's case for the keys of a level, unless they do not do what they say."""
        settings, given, keys = self._settings, self.given, dict[str, float]()
        if domain._source and not _same_mesh(given, domain) and settings.mesh:
            keys["h"] = domain._source.h
        has_keys = (given.dt, given.steps) == (settings.dt, settings.steps) and timeline.is_even
        if has_keys and not _same_steps(given, timeline):
            keys |= {"dt": timeline.dt, "steps": len(timeline.lengths)}
        if self._script is None or not keys:
            return None
        with suppress(ValueError, LookupError, RuntimeError, TypeError):
            case = self._script(replace(settings, **keys))  # type: ignore[arg-type]
            mesh = domain if "h" in keys else given._setup.domain
            line = timeline if "dt" in keys else given._setup.recipe.timeline
            if _same_mesh(case.problem, mesh) and _same_steps(case.problem, line):
                return case
        return None


def _same_mesh(problem: Problem, domain: Domain) -> bool:
    own = problem._setup.domain
    return own.num_cells == domain.num_cells and bool(
        np.isclose(own.volume(), domain.volume(), 1e-9, 0)
    )


def _same_steps(problem: Problem, timeline: Timeline) -> bool:
    own = problem._setup.recipe.timeline
    numbers = [[line.until, line.tolerance or 0, *line.lengths] for line in (own, timeline)]
    return len(numbers[0]) == len(numbers[1]) and np.allclose(numbers[0], numbers[1], 1e-9, 0)
