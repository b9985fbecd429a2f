"""The paper's adjoint system for the tank, carried over from particles to a mesh.

The paper's rule is applied to a mesh that moves with w, not with u. docs/method.md lists how the
result differs from the printed system.
"""

from dataclasses import dataclass

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl import div, dot, dx, grad, inner

from fbcontrol.arrays import Floats
from fbcontrol.domain.domain import Domain, Region
from fbcontrol.domain.spaces import Space, number_by_position
from fbcontrol.paper.replay import Replay, boundary_measure, constants, linear_problem


@dataclass(frozen=True, kw_only=True)
class TankAdjoint:
    """For a model with the fields `u`, `p` and `w`, and a control on the inlet.

    The mesh has the boundaries `surface`, `inlet`, `outlet` and `walls`.

    Attributes:
        nu: The viscosity.
        sigma: The relaxation in div u = σ Δp.
    """

    nu: float
    sigma: float

    def derivative(self, replay: Replay) -> Floats:
        """−τσ ∮ πⁿ q on the inlet for n = 1…N, where π is the multiplier of p, and λ that of u."""
        domain, u, w = replay.domain, replay.fields["u"], replay.fields["w"]
        tau, nu, sigma = constants(domain, replay.dt, self.nu, self.sigma)
        n = ufl.FacetNormal(domain.mesh)
        pressures = Space(domain, replay.fields["p"].ufl_element())
        mixed = basix.ufl.mixed_element([u.ufl_element(), pressures.element])
        W = fem.functionspace(domain.mesh, mixed)
        (lam, pi), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
        current, following = fem.Function(W), fem.Function(W)
        later = ufl.split(following)[0]

        stokes = dot(lam - later, v) / tau + nu * inner(grad(lam), grad(v)) + pi * div(v)
        mass = sigma * dot(grad(pi), grad(q)) + dot(lam, grad(q))
        transport = dot(later, grad(u) * v + grad(v) * (u - w) - div(w) * v)
        surface = (dot(u, v) - dot(u, later) * dot(v, n)) * boundary_measure(domain, "surface")
        bcs = [_zero(domain, W.sub(0), ("walls", "outlet")), _zero(domain, W.sub(1), "surface")]
        solver = linear_problem((stokes + mass + transport) * dx + surface, current, bcs)

        change, inlet = ufl.TestFunction(pressures.V), boundary_measure(domain, "inlet")
        slope = fem.form(-tau * sigma * ufl.split(current)[1] * change * inlet)
        numbering, _ = number_by_position(pressures, pressures.mask("inlet"))

        rows = np.zeros((replay.steps, numbering.size))
        for step in range(replay.steps - 1, 0, -1):  # The cost does not see the last step.
            with replay.visit(step):
                solver.solve()
                rows[step - 1] = numbering.share(fem.assemble_vector(slope).array)
            following.x.array[:] = current.x.array
        return domain.comm.allreduce(rows)


def _zero(domain: Domain, part: fem.FunctionSpace, region: Region) -> fem.DirichletBC:
    """The condition that a part of a mixed function vanishes on a boundary."""
    alone = part.collapse()[0]
    dofs = fem.locate_dofs_topological((part, alone), domain.dim - 1, domain.facets(region))
    return fem.dirichletbc(fem.Function(alone), dofs, part)
