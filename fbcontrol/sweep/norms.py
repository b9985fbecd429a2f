"""The matrices of a control's norms: Kronecker products of matrices in time and in space."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse
from scipy.sparse.linalg import splu

from fbcontrol.arrays import Floats
from fbcontrol.assembly.kernels import Compiler
from fbcontrol.model.controls import Input, Norm
from fbcontrol.model.measures import Side
from fbcontrol.model.program import Program
from fbcontrol.model.variables import Expr, Field


class Gram:
    """The matrix G with ‖c‖² = cᵀG c. It is the same on every rank, and that of the first mesh."""

    def __init__(self, given: Input, norm: Norm, program: Program, compiler: Compiler) -> None:
        grid, field = given.grid, given.variable
        self._weights = grid.weights[:, None]
        self._mass = sparse.eye_array(given.numbering.size, format="csr")
        self._space = norm.value * self._mass
        if isinstance(field, Field):
            mass, stiffness = _forms(field, program)
            self._mass = _matrix(mass, given, program, compiler)
            self._space = norm.value * self._mass
            if norm.space:
                self._space += norm.space * _matrix(stiffness, given, program, compiler)
        self._time = None
        if norm.time and grid.times is not None and (rows := len(grid.times)) > 1:
            D = sparse.eye_array(rows - 1, rows, k=1) - sparse.eye_array(rows - 1, rows)
            self._time = D.T @ sparse.diags_array(norm.time / np.diff(grid.times)) @ D

    def terms(self, flat: Floats) -> tuple[Floats, Floats]:
        """G c as a sum: the terms that grow with the length of time, and those that fall."""
        rows = flat.reshape(len(self._weights), -1)
        falling = 0 * flat if self._time is None else (self._time @ rows @ self._mass).ravel()
        return (self._weights * (rows @ self._space)).ravel(), falling

    def apply(self, flat: Floats) -> Floats:
        """G c."""
        return np.add(*self.terms(flat))

    @cached_property
    def solve(self) -> Callable[[Floats], Floats]:
        """The map d ↦ G⁻¹ d."""
        if self._time is not None:
            in_time = sparse.diags_array(self._weights[:, 0])
            whole = sparse.kron(in_time, self._space) + sparse.kron(self._time, self._mass)
            return splu(sparse.csc_array(whole)).solve
        in_space = splu(sparse.csc_array(self._space))
        return lambda d: in_space.solve(
            (d.reshape(len(self._weights), -1) / self._weights).T
        ).T.ravel()


def _forms(field: Field, program: Program) -> tuple[ufl.Form, ufl.Form]:
    """The mass and the stiffness form on the region where a field lives."""
    u, v = ufl.TrialFunction(field.symbol.function_space), field.test
    domain, region = program.domain, field.region
    if region is None or domain.is_subdomain(region):
        return ufl.inner(u, v) * program.dx(region), ufl.inner(
            ufl.grad(u), ufl.grad(v)
        ) * program.dx(region)

    def stiffness(side: Side) -> Expr:
        n = side(ufl.FacetNormal(domain.mesh))
        along = ufl.Identity(domain.dim) - ufl.outer(n, n)
        return ufl.inner(*(ufl.dot(side(ufl.grad(f)), along) for f in (u, v)))

    return program.on_facets(ufl.inner(u, v), region), program.on_facets(stiffness, region)


def _matrix(form: ufl.Form, given: Input, program: Program, compiler: Compiler) -> Any:
    numbering, positions = given.numbering, program.positions
    compiled, present = compiler.form(program.prepare(form, "A control's norm")), positions.value
    positions.set(positions.initial)  # A sweep may be under way.
    local = fem.assemble_matrix(compiled)
    positions.set(present)
    entries = local.to_scipy(ghosted=True).tocsr()[numbering.local][:, numbering.local].tocoo()
    own = entries.data, numbering.index[entries.row], numbering.index[entries.col]
    data, i, j = (
        np.concatenate(parts) for parts in zip(*numbering.comm.allgather(own), strict=True)
    )
    return sparse.csr_array((data, (i, j)), shape=(numbering.size, numbering.size))
