"""Deal problems out to groups of ranks, so that small ones run side by side."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from fbcontrol.arrays import Floats
from fbcontrol.domain.domain import Domain, Region, twin
from fbcontrol.domain.spaces import Coefficients, Space
from fbcontrol.errors import InputError, RunError, trial
from fbcontrol.model.variables import Field
from fbcontrol.sweep.carrier import MeshCarrier
from fbcontrol.sweep.origin import Origin
from fbcontrol.sweep.problem import Problem
from fbcontrol.sweep.run import Progress
from fbcontrol.sweep.state_file import from_rows, gathered_rows

_groups: dict[tuple[int, int], MPI.Comm] = {}
"""By communicator and their number. They are kept, since meshes on them outlive a crew."""


class Crew:
    """Copies of problems, each on one group of ranks. All ranks make the same calls.

    Attributes:
        own: The copies of this rank's group, by name.
    """

    def __init__(self, problems: Mapping[str, Problem], groups: int, memory: float) -> None:
        self._names, self._comm = list(problems), next(iter(problems.values())).comm
        comm, self._is_split = self._comm, groups > 1
        color = comm.rank * groups // comm.size
        if (key := (comm.py2f(), groups)) not in _groups and self._is_split:
            _groups[key] = comm.Split(color)
        self._group = _groups.get(key, comm)
        work = [p.domain.num_cells * (p.steps or 100) for p in problems.values()]
        self.own: dict[str, Problem] = {}
        for (name, problem), owner in zip(problems.items(), _dealt(work, groups), strict=True):
            setup = problem._setup
            move = _Regrouping(setup.domain, self._group) if self._is_split else None
            domain = move.new if move else setup.domain
            # Each group describes it, so that none is missing from a call on the first ranks.
            copy = problem._variant(domain, setup.recipe.timeline, problem.remesh, move)
            if owner == color:
                self.own[name] = copy
        for copy in self.own.values():
            copy.memory = memory / len(self.own)

    def each[T](
        self, work: Callable[[str, Problem], T], sweep: str, progress: Progress | None
    ) -> dict[str, T]:
        """The plain results of work on all copies. What one raises is raised on every rank."""
        results: dict[str, T | Exception] = {}
        for name, copy in self.own.items():
            copy.progress = None if self._is_split else progress
            try:
                with trial():
                    results[name] = work(name, copy)
            except Exception as error:
                if not self._is_split and not isinstance(error, InputError | RunError):
                    raise
                kind = type(error) if isinstance(error, InputError | RunError) else RuntimeError
                results[name] = kind(
                    f"In {name!r}: {error if kind is type(error) else repr(error)}"
                )
                break
        if self._is_split:
            parts = self._comm.allgather({} if self._group.rank else results)
            results = {name: own for part in parts for name, own in part.items()}
            if progress:
                progress(sweep, 1, 1)
        for name in self._names:
            if isinstance(failure := results.get(name), Exception):
                raise failure
        return {name: results[name] for name in self._names}  # type: ignore[misc]


def _dealt(work: Sequence[float], groups: int) -> list[int]:
    """The group of each: the largest first, to the one that has least."""
    loads, owners = np.zeros(groups), [0] * len(work)
    for k in np.argsort(np.negative(work), kind="stable"):
        owners[k] = int(loads.argmin())
        loads[owners[k]] += work[k]
    return owners


class _Regrouping(MeshCarrier):
    """From a mesh on all ranks to the same mesh on each group of them."""

    def __init__(self, old: Domain, group: MPI.Comm) -> None:
        data = old.comm.bcast(replace(old.gather(), source=None))
        self.new = Domain.from_data(None if group.rank else data, group)
        super().__init__(old, self.new)

    def _cells(self, own: Coefficients, space: Space) -> Coefficients:
        rows = self._old.comm.bcast(gathered_rows(self._old, own))
        return from_rows(space, rows[self.new.mesh.topology.original_cell_index])

    def field(self, old: Field, new: Field, values: Floats) -> Floats:
        return self._cells(Coefficients(old.space.V, values), new.space).values

    def origin(self, origin: Origin, regions: dict[str, Region | None]) -> Origin:
        def carried(own: Coefficients) -> Coefficients:
            return self._cells(own, Space(self.new, own.element))

        moved, comm = twin(self._old), self._old.comm
        moved.points[:] = origin.points
        sizes = comm.bcast(origin.cell_sizes)
        return replace(
            origin,
            fields={name: carried(own) for name, own in origin.fields.items()},
            hidden={name: carried(own) for name, own in origin.hidden.items()},
            points=comm.bcast(moved.gather().points)[self.new.input_nodes],
            rest=self.new.points.copy(),
            cell_sizes=origin.cell_sizes if self.new.comm.rank else sizes,
        )
