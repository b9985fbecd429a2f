"""The paper's adjoint system for the Stefan problem, as it is printed."""

from collections.abc import Sequence
from dataclasses import dataclass

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl import dot, dx, grad, inner

from fbcontrol.arrays import Floats
from fbcontrol.domain.domain import Region
from fbcontrol.model.variables import Expr
from fbcontrol.paper.replay import Replay, boundary_measure, constants, linear_problem


@dataclass(frozen=True, kw_only=True)
class StefanAdjoint:
    """For a model with the fields `theta` and `w`, the melting point 0, and an ellipse as target.

    Attributes:
        centres: The sources are exp(−sharpness |x − (pᵢ, pⱼ)|²), with these p on each axis.
        sharpness: See `centres`.
        front: The free boundary; None for the whole boundary.
        beta: The front's speed for a unit heat flux.
        kappa: The penalty length of the boundary conditions.
        a: The target's semi-axis along x.
        b: The same along y.
        alpha: The cost is the misfit to the power 2 alpha.
    """

    centres: Sequence[float]
    sharpness: float
    front: Region | None
    beta: float
    kappa: float
    a: float
    b: float
    alpha: int

    def derivative(self, replay: Replay) -> Floats:
        """−τ ∫ χ λⁿ for n = 1…N, where λ is the multiplier of θ, and μ that of w."""
        domain, theta, w = replay.domain, replay.fields["theta"], replay.fields["w"]
        tau, beta, kappa, a, b = constants(domain, replay.dt, self.beta, self.kappa, self.a, self.b)
        x, n = ufl.SpatialCoordinate(domain.mesh), ufl.FacetNormal(domain.mesh)
        ds = boundary_measure(domain, self.front)
        Q, Z = theta.function_space, w.function_space
        q, z = ufl.TestFunction(Q), ufl.TestFunction(Z)
        lam, later, mu = fem.Function(Q), fem.Function(Q), fem.Function(Z)

        def robin(trial: Expr, test: Expr) -> ufl.Form:
            return inner(grad(trial), grad(test)) * dx + inner(trial, test) / kappa * ds

        extension = robin(ufl.TrialFunction(Z), z)
        last_w = linear_problem(extension + beta / kappa**2 * theta * dot(n, z) * ds, w)

        X, Y = x + tau * w
        misfit = ((X / a) ** 2 + (Y / b) ** 2 - 1) ** (2 * self.alpha - 1)
        pull = 2 * self.alpha * misfit * (X / a**2 * z[0] + Y / b**2 * z[1])
        last_mu = linear_problem(extension + pull * ds(degree=8), mu)
        earlier_mu = linear_problem(extension - later * dot(grad(theta), z) * dx, mu)

        trial = ufl.TrialFunction(Q)
        heat = ((trial - later) / tau + dot(w, grad(later))) * q * dx + robin(trial, q)
        flux = later * dot(w, n) - beta / kappa**2 * dot(mu, n)
        any_lam = linear_problem(heat - flux * q * ds, lam)

        bumps = ([ufl.exp(-self.sharpness * (xi - p) ** 2) for p in self.centres] for xi in x)
        chi = ufl.outer(*map(ufl.as_vector, bumps))
        numbers = basix.ufl.real_element(domain.cell_type, chi.ufl_shape)
        change = ufl.TestFunction(fem.functionspace(domain.mesh, numbers))
        slope = fem.form(-tau * inner(chi, change) * lam * dx(degree=4))

        rows = np.zeros((replay.steps, np.prod(chi.ufl_shape)))
        for step in range(replay.steps, 0, -1):
            with replay.visit(step):
                for solver in [last_w, last_mu] if step == replay.steps else [earlier_mu]:
                    solver.solve()
                any_lam.solve()
                rows[step - 1] = fem.assemble_vector(slope).array
            later.x.array[:] = lam.x.array
        return domain.comm.allreduce(rows)
