"""Assembling several cells at a time gives what DOLFINx gives."""

import sys
from importlib import import_module

import numpy as np
import pytest
import ufl
from cases import CASES, point_and_directions
from mpi4py import MPI
from pytest import approx

import fbcontrol as fb
from fbcontrol import assembly
from fbcontrol.assembly import kernels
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


def broken_import(monkeypatch):
    monkeypatch.delattr(assembly, "lanes", raising=False)
    monkeypatch.delitem(sys.modules, "fbcontrol.assembly.lanes", raising=False)
    monkeypatch.setitem(sys.modules, "ffcx.codegeneration.backend", None)


def broken_code(monkeypatch):
    lanes = import_module("fbcontrol.assembly.lanes")
    monkeypatch.setattr(lanes, "_HEADER", "this is no C")
    monkeypatch.setattr(lanes, "VERSION", -1)


@pytest.mark.parametrize("spoil", [broken_import, broken_code])
def test_dolfinx_takes_over_with_one_warning(spoil, monkeypatch, recwarn):
    expected = CASES["triangle"](MPI.COMM_WORLD).derivative(0.7)["c"]
    monkeypatch.setattr(Compiler, "use_lanes", True)
    spoil(monkeypatch)

    assert CASES["triangle"](MPI.COMM_WORLD).derivative(0.7)["c"] == approx(expected, rel=1e-11)
    said = ["vectorised assembler" in str(warning.message) for warning in recwarn]
    assert said == ([True] if MPI.COMM_WORLD.rank == 0 else [])


@pytest.mark.parametrize("name", [pytest.param("flow", marks=pytest.mark.long), "implicit"])
def test_hessians_are_the_same_with_dolfinxs_assembler(name, monkeypatch):
    problem = CASES[name](MPI.COMM_WORLD)
    c, direction = point_and_directions(problem)
    expected = problem.hessian(c, direction)
    monkeypatch.setattr(Compiler, "use_lanes", False)
    monkeypatch.delattr(Compiler, "_in_lanes")
    assert CASES[name](MPI.COMM_WORLD).hessian(c, direction) == approx(expected, rel=1e-9)


@pytest.mark.parametrize("name", ["multiplier", "slip on curved walls", "interface", "flow"])
def test_vectorised_matrices_give_the_same_results(name, monkeypatch):
    expected = CASES[name](MPI.COMM_WORLD).evaluate(0.7)
    monkeypatch.setattr(kernels, "FEWEST_CELLS", 0)
    found = CASES[name](MPI.COMM_WORLD).evaluate(0.7)
    assert found.cost == approx(expected.cost, rel=1e-11)
