"""Derivatives that are reused on another mesh."""

import gc
import weakref

import numpy as np
import ufl
from dolfinx import fem

from fbcontrol.assembly import templates
from meshes import box


def setting(cells):
    """A form, its function and constant, and a test function."""
    mesh = box("triangle", cells).mesh
    V = fem.functionspace(mesh, ("Lagrange", 1, (2,)))
    u, other, k = fem.Function(V), fem.Function(V), fem.Constant(mesh, 1.5)
    u.interpolate(lambda x: x[:2] ** 2 + 0.3)
    other.interpolate(lambda x: 1 - x[:2])
    x, (i, j) = ufl.SpatialCoordinate(mesh), ufl.indices(2)
    kinked = ufl.conditional(x[0] > 0.5, u[i], 2 * u[i]) * other[i]
    dx = ufl.dx(degree=4)
    form = (k**2 * u[i].dx(j) * u[j] * other[i] + kinked) * dx + ufl.sin(k * u[0]) * ufl.ds(
        degree=4
    )
    return ufl.algorithms.expand_derivatives(form), u, k, ufl.TestFunction(V)


def values(form):
    return fem.assemble_vector(fem.form(form)).array


def test_a_second_mesh_gets_the_right_derivative_without_differentiating(monkeypatch):
    first, u, _, v = setting(2)
    signature = templates.derivative(first, u, v).signature()
    form, u, _, v = setting(4)
    expected = values(ufl.derivative(form, u, v))
    monkeypatch.setattr(templates, "expand_derivatives", None)
    reused = templates.derivative(form, u, v)
    assert reused.signature() == signature
    assert np.allclose(values(reused), expected, 1e-12, 1e-14)


def test_a_template_keeps_no_function_alive():
    templates._templates.clear()
    form, u, k, v = setting(2)
    assert not templates.derivative(form, u, v).empty()
    assert not templates.derivative(form, k, ufl.as_ufl(1.0)).empty()
    references = [weakref.ref(u), weakref.ref(k), weakref.ref(u.function_space.mesh)]
    del form, u, k, v
    gc.collect()
    assert [reference() for reference in references] == [None] * 3
