"""PETSc solvers for a matrix whose values change: which to use, and a pool of them to keep."""

import atexit
import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any
from weakref import WeakSet

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from fbcontrol.domain.data import Floats, Indices
from fbcontrol.errors import InputError, RunError
from fbcontrol.sweep.memory import Memory

type Options = Mapping[str, Any]

NOT_FINITE = (
    "it produced NaN or an infinite value. Look for a division by zero, or for a root of zero or "
    "of a negative number, whose derivative does not exist."
)
_SINGULAR = (
    "its matrix is singular. Check that each unknown has enough boundary conditions, that a "
    "pressure is fixed somewhere, that the elements are stable, and that a field with an equation "
    "in one region only is declared with on=."
)

_SMALL = 4_000
"""Up to this many rows, PETSc's own factorisations, which do not pivot, beat MUMPS."""

_LARGE = {1: np.inf, 2: 1_000_000, 3: 10_000}
"""From this many rows, by dimension, multigrid is faster than a factorisation."""

_TOLERANCES = {"ksp_rtol": 1e-13, "ksp_atol": 1e-300, "ksp_max_it": 2000}

_MOST_MUMPS = 300
"""Each MUMPS instance holds five MPI communicators, and MPICH has about 2,000 in all."""

_defaults: set[str] = set()
_mumps_instances: "WeakSet[Solver]" = WeakSet()


@dataclass(frozen=True)
class Structure:
    """What the choice of a solver depends on. `positive` says that the whole diagonal is."""

    symmetric: bool
    positive: bool


@atexit.register
def _withdraw_defaults() -> None:
    """At exit PETSc lists the options that it never read. Only the user's should be among them."""
    for key in _defaults:
        PETSc.Options().delValue(key)


def configure(target: PETSc.KSP | PETSc.SNES, defaults: Options, given: Options) -> None:
    """Set options under a prefix that belongs to them. They stay, as PETSc reads some late."""
    options = {**defaults, **given}
    prefix = f"fb{hashlib.sha1(repr(sorted(options.items())).encode()).hexdigest()[:8]}_"
    database = PETSc.Options(prefix)
    for key, value in options.items():
        database[key] = value
    _defaults.update(prefix + key for key in options if key not in given)
    target.setOptionsPrefix(prefix)
    try:
        target.setFromOptions()
    except PETSc.Error as error:
        raise InputError(f"PETSc refuses the options {dict(given)}: {_cause(error)}") from None


def _cause(error: PETSc.Error) -> str:
    return str(error).strip().splitlines()[-1].removeprefix("[0] ")


def reason_name(reasons: type, reason: int) -> str:
    """PETSc's name for why a solver stopped."""
    return next((name for name, value in vars(reasons).items() if value == reason), str(reason))


def _direct(structure: Structure, size: int, ranks: int, dim: int) -> dict[str, Any]:
    options = {"ksp_type": "preonly", "pc_type": "cholesky" if structure.symmetric else "lu"}
    if structure.positive and size <= _SMALL and ranks == 1:
        return options | {"pc_factor_mat_ordering_type": "qmd", "pc_factor_zeropivot": 1e-300}
    return options | {
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_7": 5 if dim == 3 else 2,  # METIS, or approximate minimum fill.
        "mat_mumps_icntl_14": 20 if structure.positive else 100,  # Room for pivoting, in percent.
    }


def _iterative(structure: Structure) -> dict[str, Any]:
    if structure.positive:
        return {"ksp_type": "cg" if structure.symmetric else "gmres", "pc_type": "gamg"}
    return {
        "ksp_type": "fgmres",
        "ksp_gmres_restart": 200,
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "schur",
        "pc_fieldsplit_schur_fact_type": "upper",
        "pc_fieldsplit_schur_precondition": "selfp",
        "fieldsplit_0_ksp_type": "preonly",
        "fieldsplit_0_pc_type": "gamg",
        "fieldsplit_1_ksp_type": "preonly",
        "fieldsplit_1_pc_type": "gamg",
    }


class Solver:
    """A KSP. A direct one still solves for the old values after the matrix has changed."""

    def __init__(
        self, matrix: PETSc.Mat, options: tuple[Options, Options], symmetric: bool, labels: Indices
    ) -> None:
        self._matrix, self._options, self._symmetric, self._labels = (
            matrix,
            options,
            symmetric,
            labels,
        )
        self._ksp = PETSc.KSP().create(matrix.comm)
        self._ksp.setOperators(matrix)
        configure(self._ksp, *options)
        self._pc = self._ksp.getPC()
        self.direct = self._ksp.getType() == "preonly" and self._pc.getType() in ("lu", "cholesky")
        self.uses_mumps = self.direct and self._pc.getFactorSolverType() == "mumps"
        if self.uses_mumps:
            _mumps_instances.add(self)
        self._transposed: Solver | None = None
        self._transposed_is_current = False
        self._x, self._b = matrix.createVecs()
        if not self.direct:
            self._describe_components()

    def _describe_components(self) -> None:
        """Tell multigrid each component's constant, and a field split the multipliers' rows."""
        matrix, comm = self._matrix, self._matrix.comm.tompi4py()
        count = comm.allreduce(int(self._labels.max(initial=0)), MPI.MAX) + 1
        if self._pc.getType() != "fieldsplit":
            if 1 < count <= 6:
                matrix.setNearNullSpace(_constants(matrix, self._labels, count))
            return
        weak = np.bincount(self._labels, matrix.getDiagonal().array <= 0, count)
        second = (comm.allreduce(weak) > 0)[self._labels]
        if not comm.allreduce(second.any(), MPI.LOR):
            second = self._labels == count - 1
        rows = np.arange(*matrix.getOwnershipRange(), dtype=PETSc.IntType)
        splits = [PETSc.IS().createGeneral(rows[part], comm) for part in (~second, second)]
        self._pc.setFieldSplitIS(("0", splits[0]), ("1", splits[1]))

    def factorise(self) -> None:
        """Take the matrix's present values."""
        self._transposed_is_current = False
        self._pc.setReusePreconditioner(False)
        try:
            self._pc.setUp()
        except PETSc.Error as error:
            raise RunError(f"PETSc could not set up its solver: {_cause(error)}") from None
        self._pc.setReusePreconditioner(True)
        if self._matrix.comm.tompi4py().allreduce(self._pc.getFailedReason() != 0, MPI.LOR):
            raise RunError(_SINGULAR)

    def solve(self, b: Floats, transpose: bool = False) -> Floats:
        """A⁻¹b, or with Aᵀ."""
        transpose = transpose and not self._symmetric
        if transpose and not self.direct:
            return self._transpose().solve(b)
        self._b.array[:] = b
        (self._ksp.solveTranspose if transpose else self._ksp.solve)(self._b, self._x)
        if (reason := self._ksp.getConvergedReason()) < 0:
            raise RunError(
                f"its linear solver stopped with {reason_name(PETSc.KSP.ConvergedReason, reason)}. "
                "If the matrix is not singular, choose another solver with petsc_options, such as "
                '{"ksp_type": "preonly", "pc_type": "lu"}.'
            )
        return self._x.array_r.copy()

    def _transpose(self) -> "Solver":
        """A solver for the transposed matrix, since not all preconditioners can be transposed."""
        if self._transposed is None:
            matrix = self._matrix.transpose(PETSc.Mat())
            self._transposed = Solver(matrix, self._options, False, self._labels)
        elif not self._transposed_is_current:
            self._matrix.transpose(self._transposed._matrix)
        if not self._transposed_is_current:
            self._transposed.factorise()
            self._transposed_is_current = True
        return self._transposed

    def check_regular(self) -> None:
        """Round-off can hide a zero pivot. Then one step of refinement changes the solution."""
        x, r = self._matrix.createVecs()
        b = np.random.default_rng(0).random(x.local_size) + 1
        x.array[:] = self.solve(b)
        self._matrix.mult(x, r)
        r.array[:] = self.solve(b - r.array_r)
        if not r.norm() <= 1e-3 * x.norm():
            raise RunError(_SINGULAR)

    def footprint(self) -> int:
        """The bytes that a direct solver holds on the fullest rank."""
        factor, entries = self._pc.getFactorMatrix(), self._matrix.getInfo()["nz_used"]
        if self.uses_mumps:
            size = factor.getMumpsInfog(18) * 10**6 + 16 * entries / self._matrix.comm.size
        else:
            size = 12 * (factor.getInfo()["nz_used"] or 50 * entries)
        size += 8 * 12 * self._x.local_size + 50_000
        return self._matrix.comm.tompi4py().allreduce(int(size), MPI.MAX)

    def destroy(self) -> None:
        """Free the memory now, on all ranks together."""
        self._pc.destroy()
        self._ksp.destroy()


def _constants(matrix: PETSc.Mat, labels: Indices, count: int) -> PETSc.NullSpace:
    vectors = []
    for label in range(count):
        vector = matrix.createVecRight()
        vector.array[:] = labels == label
        if vector.normalize() > 0:
            vectors.append(vector)
    return PETSc.NullSpace().create(vectors=vectors, comm=matrix.comm)


class SolverPool:
    """The solvers of one matrix: those that frames keep, and one that is overwritten each time."""

    def __init__(self, matrix: PETSc.Mat, dim: int, labels: Indices, options: Options) -> None:
        self._matrix, self._dim, self._labels = matrix, dim, labels
        self._options = {key: value for key, value in options.items() if not key.startswith("snes")}
        self._probe, self._image = matrix.createVecs()
        self._probe.array[:] = np.random.default_rng(0).random(self._probe.local_size) + 1
        self._structure = Structure(symmetric=True, positive=True)
        self._scratch: Solver | None = None
        self._footprint: int | None = None
        self._kept: list[Solver] = []
        self._spare: list[Solver] = []

    def _inspect(self) -> Structure:
        """What the matrix has been so far. Symmetry is probed with one product from each side."""
        matrix, image, before = self._matrix, self._image, self._structure
        if not before.symmetric and not before.positive:
            return before
        diagonal = matrix.getDiagonal(image).array_r.copy()
        flags = np.array([before.symmetric, before.positive and (diagonal > 0).all()])
        if before.symmetric:
            matrix.mult(self._probe, image)
            product = image.array_r.copy()
            matrix.multTranspose(self._probe, image)
            scale = np.abs(diagonal) + np.abs(product)
            flags[0] = (np.abs(product - image.array_r) <= 1e-13 * scale).all()
        matrix.comm.tompi4py().Allreduce(MPI.IN_PLACE, flags, MPI.LAND)
        return Structure(*map(bool, flags))

    def _create(self) -> Solver:
        structure, size, given = self._structure, self._matrix.size[0], self._options
        defaults = _direct(structure, size, self._matrix.comm.size, self._dim)
        if given.get("pc_type") in ("lu", "cholesky"):
            defaults = _direct(Structure(False, False), size, 1, self._dim)
        elif given.get("pc_type") == "fieldsplit":
            defaults = _iterative(Structure(False, False))
        elif "pc_type" in given or given.get("ksp_type", "preonly") != "preonly":
            defaults = _iterative(structure) | ({"ksp_type": "gmres"} if "pc_type" in given else {})
        elif size >= _LARGE[self._dim] and "ksp_type" not in given:
            defaults = _iterative(structure)
        return Solver(
            self._matrix, (_TOLERANCES | defaults, given), structure.symmetric, self._labels
        )

    def _can_have_more(self) -> bool:
        if self._spare or not (self._scratch and self._scratch.uses_mumps):
            return True
        return self._matrix.comm.tompi4py().allreduce(len(_mumps_instances), MPI.MAX) < _MOST_MUMPS

    def factorise(self, memory: Memory | None) -> tuple[Solver, bool]:
        """A solver for the present values, and whether it stays valid until `release`."""
        if (structure := self._inspect()) != self._structure:
            self._structure, self._scratch, self._footprint = structure, None, None
            self._kept, self._spare = [], []
        if self._footprint and memory and self._can_have_more() and memory.admit(self._footprint):
            self._kept.append(self._spare.pop() if self._spare else self._create())
            self._kept[-1].factorise()
            return self._kept[-1], True
        first = self._scratch is None
        solver = self._scratch or self._create()
        solver.factorise()
        if first and solver.direct:
            solver.check_regular()
            self._footprint = solver.footprint()
        self._scratch = solver
        return solver, False

    def release(self, reuse: bool) -> None:
        """End a run. With `reuse`, the next one gets the symbolic factorisations that it used."""
        for solver in self._spare if reuse else self._spare + self._kept:
            solver.destroy()
        self._spare, self._kept = self._kept if reuse else [], []
