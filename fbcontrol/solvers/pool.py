"""The solvers of one matrix: which kind to take, what to do if it fails, and which to keep."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
from petsc4py import PETSc

from fbcontrol.arrays import Floats
from fbcontrol.errors import RunError, warn
from fbcontrol.solvers.dofs import Groups
from fbcontrol.solvers.entries import Entries
from fbcontrol.solvers.ksp import Ksp, SolverError, WorkspaceError
from fbcontrol.solvers.linear import NOT_FINITE, Profile, Solver
from fbcontrol.solvers.memory import Memory
from fbcontrol.solvers.options import WORKSPACE, Options, Structure, choose, suited
from fbcontrol.solvers.scaling import Scaling, scaling

_MOST_WORKSPACE = 100_000


@dataclass(frozen=True)
class Choice:
    """Which solver is in use: the `level`-th of those for the structure, maybe with more room."""

    structure: Structure
    level: int = 0
    workspace: int = 0


class SolverPool:
    """Solves with the matrix at the present values, which the caller names by a *key*.

    Where memory allows, the factorisation for a key is kept until `release`, with a matrix of its
    own. Any other lasts until the next key comes.
    """

    def __init__(self, entries: Entries, groups: Groups, dim: int, given: Options) -> None:
        self._entries, self._groups, self._given = entries, groups, given
        self._matrix = matrix = entries.matrix
        self._factors, self._diagonal = matrix.createVecs(), matrix.createVecLeft()
        self._scaling: Scaling | None = None
        self._choice = Choice(Structure(matrix.size[0], matrix.comm.size, dim))
        self._scratch: Solver | None = None
        self._latest: object = None
        self._kept: dict[object, tuple[Solver, Choice]] = {}
        self._spare: list[Solver] = []
        self._footprint = self._debt = 0
        self._is_checked = False

    def solve(
        self,
        key: object,
        b: Floats,
        transpose: bool,
        memory: Memory | None,
        at: Floats | None = None,
    ) -> Floats:
        """As `Solver.solve`. With a `memory`, a new factorisation may be kept."""
        while True:
            try:
                return self.solver(key, memory).solve(b, transpose, at)
            except SolverError as error:
                self._fall_back(key, error)

    def solver(self, key: object, memory: Memory | None = None) -> Solver:
        """The solver for a key, made now if need be."""
        if key in self._kept:
            return self._kept[key][0]
        if key is self._latest and self._scratch:
            return self._scratch
        self._latest = None
        profile = self._assemble()
        if memory and self._may_keep(memory):
            solver = self._spare.pop() if self._spare else self._create(profile, own_matrix=True)
            self._matrix.copy(solver.ksp.matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            self._kept[key] = solver, self._choice
        else:
            solver = self._scratch = self._scratch or self._create(profile, own_matrix=False)
            self._latest = key
        solver.set_up(profile)
        if not self._is_checked:
            solver.check_regular()
            self._is_checked, self._footprint = True, solver.ksp.direct and solver.ksp.footprint()
        return solver

    @contextmanager
    def on_trial(self) -> Iterator[None]:
        """If the block fails, forget the solvers that its matrices led to."""
        choice = self._choice
        try:
            yield
        except RunError:
            self._choose(choice)
            raise

    def _assemble(self) -> Profile:
        """Assemble and scale the matrix."""
        groups, before = self._groups, self._choice.structure
        magnitudes = self._entries.assemble(before.symmetric)
        if max((norms := groups.largest(magnitudes.rows).T).flat) == np.inf:
            raise RunError(NOT_FINITE)
        if (scales := scaling(norms, groups.order, magnitudes.symmetric)) is not self._scaling:
            side, self._scaling = scales.sides[0], scales
            for vector, factors in zip(self._factors, (side.rows, side.columns), strict=True):
                vector.array[:] = groups.by_row(factors)
        self._matrix.diagonalScale(*self._factors)

        positive = before.positive and not scales.weak
        positive = positive and self._matrix.getDiagonal(self._diagonal).min()[1] > 0
        if (magnitudes.symmetric, positive) != (before.symmetric, before.positive):
            self._choose(Choice(replace(before, symmetric=magnitudes.symmetric, positive=positive)))
        return Profile(magnitudes, norms, scales)

    def _options(self) -> tuple[list[Options], Options]:
        given = suited(self._given, self._choice.structure)
        more = {WORKSPACE: self._choice.workspace} if self._choice.workspace else {}
        return choose(self._choice.structure, given)[self._choice.level :], {**given, **more}

    def _create(self, profile: Profile, own_matrix: bool) -> Solver:
        (defaults, *_), given = self._options()
        weak = self._groups.largest(1.0 * (self._matrix.getDiagonal().array[None] <= 0))[0] > 0
        weak[profile.scaling.weak] = True
        matrix = self._matrix.duplicate() if own_matrix else self._matrix
        return Solver(Ksp(matrix, self._groups, weak, defaults, given), self._groups)

    def _may_keep(self, memory: Memory) -> bool:
        if not self._footprint or not self._scratch or self._footprint > memory.room:
            return False
        is_new = self._scratch.ksp.uses_mumps and not self._spare
        if is_new and not memory.admit_mumps(self._groups.comm, self._choice.structure.rows):
            return False
        memory.room -= self._footprint
        self._debt += self._footprint
        return True

    def _fall_back(self, key: object, error: SolverError) -> None:
        """Change to a solver that may do better, or give up."""
        choice, ((defaults, *others), given) = self._choice, self._options()
        if key in self._kept:
            solver, used = self._kept.pop(key)
            solver.ksp.destroy()
            if used != choice:
                return
        workspace = 4 * max(int({**defaults, **given}.get(WORKSPACE, 0)), 20)
        if isinstance(error, WorkspaceError) and workspace <= _MOST_WORKSPACE:
            self._choose(replace(choice, workspace=workspace))
        elif others:
            if defaults["ksp_type"] != "preonly":
                warn(
                    f"Multigrid failed on a system of {choice.structure.rows:,} rows, so a direct "
                    "solver takes over. A stage's petsc_options choose another.",
                    self._groups.comm,
                )
            self._choose(replace(choice, level=choice.level + 1))
        else:
            self._choose(Choice(choice.structure))  # The next matrix may be a good one.
            raise RunError(str(error)) from None

    def _choose(self, choice: Choice) -> None:
        for solver in filter(None, [*self._spare, self._scratch]):
            solver.ksp.destroy()
        self._choice, self._scratch, self._spare = choice, None, []
        self._footprint, self._is_checked = 0, False

    def release(self, memory: Memory, reuse: bool) -> None:
        """End a run. With `reuse`, the next one gets the symbolic factorisations that it used."""
        unused, self._spare = self._spare, []
        for solver, choice in self._kept.values():
            (self._spare if reuse and choice == self._choice else unused).append(solver)
        for solver in unused:
            solver.ksp.destroy()
        memory.room += self._debt
        self._kept, self._latest, self._debt, self._is_checked = {}, None, 0, False
