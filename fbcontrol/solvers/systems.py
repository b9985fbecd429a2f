"""The linear system of an equation, on its free dofs.

Its matrix is that at the present values of the variables. The caller names them by a *key*, any
object, and the matrix is assembled once for each key.
"""

from collections.abc import Mapping

import numpy as np
import ufl

from fbcontrol.arrays import Floats
from fbcontrol.assembly import derivatives
from fbcontrol.assembly.components import one_component
from fbcontrol.assembly.kernels import Compiler
from fbcontrol.errors import RunError, anywhere
from fbcontrol.model import forms
from fbcontrol.model.operations import Equation
from fbcontrol.solvers.dofs import FreeDofs
from fbcontrol.solvers.entries import Entries
from fbcontrol.solvers.linear import NOT_FINITE
from fbcontrol.solvers.memory import Memory
from fbcontrol.solvers.pool import SolverPool

type Blocks = Mapping[tuple[int, int], ufl.Form]

type Loads = list[list[Floats]]
"""Right-hand sides or solutions, each with an array for every unknown."""


class DiagonalSystem:
    """The system of an interpolation."""

    def __init__(self, equation: Equation, compiler: Compiler) -> None:
        (unknown,) = equation.unknowns
        self._free = FreeDofs([(unknown.field.space, unknown.free)])
        shape = unknown.field.symbol.ufl_shape
        ones = forms.as_expression(np.ones(shape), equation.name)
        self._sums = compiler.vector(derivatives.derivative(unknown.residual, unknown.field, ones))
        self._key: object = None

    def solve(self, key: object, loads: Loads, transpose: bool = False) -> Loads:
        """Divide."""
        if key is not self._key:
            self._key, self._diagonal = key, self._free.pack_sum([self._sums.assemble()])
        solutions = np.array([self._free.pack_sum(load) for load in loads]) / self._diagonal
        if anywhere(self._free.comm, not np.isfinite(solutions).all()):
            raise RunError(NOT_FINITE)
        return [self._free.unpack(solution) for solution in solutions]

    def release(self, reuse: bool) -> None:
        """Nothing is kept."""


class SparseSystem:
    """A PETSc matrix and its solvers.

    If a vector unknown has the same equation in each component, as a harmonic mesh velocity does,
    the matrix is that of one component, and a solve has several right-hand sides.

    Attributes:
        free: The dofs of the unknowns.
        groups: The groups of the matrix's rows.
        has_branches: Whether the matrix may jump, as that of a penalty for contact does.
    """

    def __init__(
        self, equation: Equation, blocks: Blocks, compiler: Compiler, memory: Memory
    ) -> None:
        self.free = own = FreeDofs([(u.field.space, u.free) for u in equation.unknowns])
        self._memory, self._columns = memory, 1
        nodes = (node for form in blocks.values() for node in forms.nodes(form))
        self.has_branches = any(isinstance(node, ufl.classes.Conditional) for node in nodes)
        if list(blocks) == [(0, 0)] and (same := one_component(equation.unknowns[0], blocks[0, 0])):
            space, free, form = same
            self._columns = own.spaces[0].V.dofmap.bs
            own, blocks = FreeDofs([(space, free)]), {(0, 0): form}
        entries = Entries({at: compiler.block(form) for at, form in blocks.items()}, own)
        self.groups, dim = own.groups, own.spaces[0].domain.dim
        self.pool = SolverPool(entries, self.groups, dim, equation.petsc_options)

    def as_vectors(self, packed: Floats) -> Floats:
        """The free dofs as the matrix takes them: (right-hand sides, rows)."""
        return np.ascontiguousarray(packed.reshape(-1, self._columns).T)

    def as_packed(self, vectors: Floats) -> Floats:
        """The inverse of `as_vectors`."""
        return vectors.T.ravel()

    def solve(self, key: object, loads: Loads, transpose: bool = False) -> Loads:
        """Solve for all loads together, and keep the factorisation if there is room."""
        b = [self.as_vectors(self.free.pack_sum(load)) for load in loads]
        x = self.pool.solve(key, b[0] if len(b) == 1 else np.vstack(b), transpose, self._memory)
        starts = range(0, len(x), self._columns)
        return [self.free.unpack(self.as_packed(x[k : k + self._columns])) for k in starts]

    def release(self, reuse: bool) -> None:
        """Take back the kept factorisations."""
        self.pool.release(self._memory, reuse)
