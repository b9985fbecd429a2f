"""Assembling several cells at a time gives what DOLFINx gives."""

import numpy as np
import pytest
import ufl
from pytest import approx

import fbcontrol as fb
from fbcontrol.assembly.kernels import Compiler
from meshes import bent, box, taylor_hood

from dolfinx import fem  # isort: skip

pytestmark = pytest.mark.mpi


def test_every_kind_of_operation_agrees_with_dolfinx():
    compared = []

    def describe(m):
        f = fem.Function(fem.functionspace(m.mesh, taylor_hood(m)))
        f.x.array[:] = np.random.default_rng(0).random(f.x.array.size) + 0.5
        (a, b), p = ufl.split(f)
        c = fem.Constant(m.mesh, [0.9, 1.1])
        switch = ufl.Or(ufl.And(a < b, ufl.Not(p >= c[0])), ufl.eq(c[0], c[1]))
        smooth = ufl.exp(a) * ufl.ln(p) + ufl.erf(b) * ufl.atan2(a, p) + ufl.bessel_J(1, p)
        rough = ufl.max_value(a, 1) * ufl.sign(a - b) + abs(b) ** c[1] + p**3 + ufl.sqrt(abs(a))
        v = ufl.TestFunction(fem.functionspace(m.mesh, ("Lagrange", 2, (2,))))
        form = ufl.conditional(switch, smooth, 2) * ufl.div(v) * m.dx(degree=3)
        form += rough * v[0] * m.dx(degree=2) + c[0] * v[1] * m.ds
        compiler = Compiler(m.dx.subdomain_data(), {})
        compared.extend(
            [compiler.vector(form).assemble(), fem.assemble_vector(compiler.form(form)).array]
        )

    fb.Problem(describe, box(n=6, degree=2, warp=bent), dt=1, steps=1)
    assert np.abs(compared[1]).max() > 0.1
    assert compared[0] == approx(compared[1], abs=1e-13)


@pytest.mark.parametrize(
    "length", [lambda m: 1 * m.dx, lambda m: m.x[0] * m.ds("front") + 1 * m.ds("back")]
)
def test_a_derivative_that_vanishes_only_once_it_is_expanded(length):
    def stretched(m):
        m.move(m.control("c") * m.x)
        m.final_cost(length(m))  # It is linear in the nodes.

    problem = fb.Problem(stretched, box("interval", 2), dt=1, steps=2)
    assert problem.hessian([1.0, 2.0], [1.0, 0.0]) == approx([0, 1])
