"""A forward run that can be visited again, and the plain DOLFINx tools for solving on it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh

from fbcontrol.arrays import Floats
from fbcontrol.domain.domain import Domain, Region
from fbcontrol.sweep.problem import Problem
from fbcontrol.sweep.state import State

_DIRECT = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
}


class Replay:
    """The node positions and the fields of every time level, all held in memory.

    Attributes:
        run: The forward run.
        fields: Functions of their own, by name, which `visit` fills.
    """

    def __init__(self, problem: Problem, controls: Floats) -> None:
        self.domain, self.dt = problem.domain, problem.dt
        self.fields: dict[str, fem.Function] = {}
        self._points: list[Floats] = []
        self._values: list[dict[str, Floats]] = []
        self.run = problem.simulate(controls, self._keep)
        self.steps = len(self.run.times) - 1

    def _keep(self, state: State) -> None:
        if state.step == 0:
            self.fields = {name: field.copy() for name, field in state.fields.items()}
        self._points.append(state.domain.points.copy())
        self._values.append({name: field.x.array.copy() for name, field in state.fields.items()})

    @contextmanager
    def visit(self, n: int) -> Iterator[None]:
        """Stand on Ωⁿ, with the state of level n, and with the velocity `w` that leads on from it.

        A function of level n + 1 that keeps its coefficients is thereby pulled back.
        """
        values = self._values[n] | {"w": self._values[min(n + 1, self.steps)]["w"]}
        for name, field in self.fields.items():
            field.x.array[:] = values[name]
        before = self.domain.points.copy()
        self.domain.points[:] = self._points[n]
        try:
            yield
        finally:
            self.domain.points[:] = before


def constants(domain: Domain, *values: float) -> list[fem.Constant]:
    """Numbers that can change without compiling the forms anew."""
    return [fem.Constant(domain.mesh, float(value)) for value in values]


def boundary_measure(domain: Domain, region: Region | None) -> ufl.Measure:
    """The measure on a part of the outer boundary."""
    facets = domain.facets(region)
    tags = mesh.meshtags(domain.mesh, domain.dim - 1, facets, np.ones_like(facets))
    return ufl.Measure("ds", domain.mesh, subdomain_id=1, subdomain_data=tags)


def linear_problem(
    residual: ufl.Form, solution: fem.Function, bcs: Sequence[fem.DirichletBC] = ()
) -> Any:
    """A direct solver for a residual in a trial function. Each `solve()` assembles afresh."""
    from dolfinx.fem.petsc import LinearProblem

    return LinearProblem(
        *ufl.system(residual),
        u=solution,
        bcs=list(bcs),
        petsc_options=_DIRECT,
        petsc_options_prefix="fbcontrol_paper_",
    )
