"""Fronts that move with a flux stay smooth."""

from functools import partial

import numpy as np
import pytest
from flow_cases import MESHES
from ufl import dot, grad, max_value

import fbcontrol as fb
from fbcontrol import physics


def injection(m, is_weak):
    """A Hele-Shaw cell. The source adds an area of π/2 per time."""
    p, q = m.field("p", ("Lagrange", 2))
    source = (
        m.control("rate", time="constant", initial=5 / 0.36)
        * max_value(1 - dot(m.x, m.x) / 0.36, 0) ** 4
    )
    darcy = dot(grad(p), grad(q)) * m.dx(degree=4) - source * q * m.dx(degree=8)
    m.solve(darcy, p, [m.dirichlet(p, 0, "surface")])
    velocity = physics.flux(m, darcy, "surface") * m.n if is_weak else -grad(p)
    m.move(physics.mesh_velocity(m, velocity, free="surface", sliding="floor"))
    m.final_cost(m.x[0] * m.dx)


def problem(h, steps, is_weak):
    blob = fb.read_mesh(MESHES / "drop.geo", h)
    z = blob.points @ (1, 1j)
    blob.points[:] = (z + 0.3 * z**2).view(float).reshape(-1, 2)
    return fb.Problem(
        partial(injection, is_weak=is_weak), blob, dt=0.02, steps=steps, scheme="bdf2"
    )


@pytest.mark.parametrize("is_weak", [True, False])
def test_an_injection_converges_to_its_conformal_map(is_weak):
    # It stays a z + b z², with a²b = 0.3 and a² + 2b² = 1.18 + t.
    a = np.sqrt(np.roots([1, -2.18, 0, 0.18]).real.max())
    runs = [problem(h, 50, is_weak).simulate() for h in (0.15, 0.05)]
    coarse, fine = (abs(r.final.boundary_points()[:, 0].min() + a - 0.3 / a**2) for r in runs)
    assert fine < min(0.5 * coarse, 5e-4) and runs[1].min_quality > 0.7


@pytest.mark.mpi
@pytest.mark.parametrize("is_weak", [True, False])
def test_it_is_differentiated(is_weak):
    outcome = fb.check(problem(0.4, 2, is_weak))
    assert outcome.passed, outcome
