"""One problem on finer and coarser meshes, and with shorter and longer steps."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from numpy.typing import ArrayLike

from fbcontrol import machine
from fbcontrol.domain.domain import Domain
from fbcontrol.errors import InputError
from fbcontrol.model.timeline import Timeline
from fbcontrol.studies.scenarios import Scenarios
from fbcontrol.sweep.problem import Problem
from fbcontrol.sweep.remeshing import Remeshing
from fbcontrol.sweep.segment import MESH_BYTES
from fbcontrol.sweep.simulation import Simulation

type Metrics = Callable[[Simulation], Mapping[str, ArrayLike]]

FEWEST_STEPS, LOOSEST_TOLERANCE = 32, 1e-2  # Steps are not made coarser than this.


class Halvings(NamedTuple):
    """How often the cells and the steps have been halved. A negative number is for doubled."""

    space: int = 0
    time: int = 0


class Family:
    """Makes the variants of a problem. All ranks make the same calls.

    Attributes:
        given: The problem itself.
    """

    def __init__(self, problem: Problem, metrics: Metrics | None = None) -> None:
        self.given, self._metrics = problem, metrics
        self._domains: dict[int, Domain | None] = {}
        members = problem.problems if isinstance(problem, Scenarios) else {}
        self._members = {name: Family(member) for name, member in members.items()}

    def metrics(self, problem: Problem) -> Metrics | None:
        """What measures the runs of a variant."""
        return self._metrics

    def at(self, halvings: Halvings) -> Problem:
        """A new variant, or for no halvings the problem itself.

        Raises:
            InputError: If it does not fit in memory, or cannot be described.
        """
        if halvings == Halvings():
            return self.given
        if isinstance(self.given, Scenarios):
            return self.given._with({name: own.at(halvings) for name, own in self._members.items()})
        self._require_room(halvings.space)
        domain, timeline = self._domain(halvings.space), self._timeline(halvings.time)
        assert domain is not None and timeline is not None
        rule = self.given.remesh
        rule = rule and rule._scaled(0.5**halvings.space, 0.5**halvings.time)
        try:
            return self._make(domain, timeline, rule)
        except (ValueError, LookupError, RuntimeError, TypeError) as error:
            raise InputError(f"The problem cannot be described there: {error}") from error

    def coarser(self, times: int) -> Halvings:
        """With the cells and the steps doubled so often, or as often as they can be."""
        if self._members:
            return Halvings(
                *map(max, zip(*(own.coarser(times) for own in self._members.values()), strict=True))
            )
        space = next(k for k in range(-times, 1) if self._domain(k) is not None)
        return Halvings(space, next(k for k in range(-times, 1) if self._timeline(k) is not None))

    def tidy(self, *idle: Problem) -> None:
        """Free what these problems keep of their last run, and the variants that are gone."""
        for problem in idle:
            problem._rest()
        machine.collect_garbage(self.given.comm)

    def _make(self, domain: Domain, timeline: Timeline, remeshing: Remeshing | None) -> Problem:
        return self.given._variant(domain, timeline, remeshing)

    def _require_room(self, space: int) -> None:
        problem, growth = self.given, 2.0 ** (space * self.given.domain.dim)
        cells = int(growth * problem.domain.num_cells)
        growing = problem._first.sizes.alive - MESH_BYTES
        size = growth * growing + 400 * cells  # Rank 0 makes the mesh.
        what = f"A run on {cells:,} cells"
        advice = "Take a machine with more memory, or more of them."
        machine.require_room(problem.comm, size if space > 0 else 0, what, advice)

    def _domain(self, space: int) -> Domain | None:
        from fbcontrol.remesh.resizing import coarser, finer

        if not space:
            return self.given._setup.domain
        if space not in self._domains:
            nearer = self._domain(space - 1 if space > 0 else space + 1)
            self._domains[space] = nearer and (finer if space > 0 else coarser)(nearer)
        return self._domains[space]

    def _timeline(self, time: int) -> Timeline | None:
        recipe = self.given._setup.recipe
        line = recipe.timeline
        for _ in range(time):
            line = line.halved(recipe.order)
        for _ in range(-time):
            line = line.doubled(recipe.order)
            if (line.tolerance or 0) > LOOSEST_TOLERANCE or 0 < len(line.lengths) < FEWEST_STEPS:
                return None
        return line
