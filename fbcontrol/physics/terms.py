"""Small pieces that several of the equations share."""

from collections.abc import Iterable
from numbers import Real

import numpy as np
import ufl
from dolfinx import fem

from fbcontrol import Expr, InputError, Model, Region


def coefficient(m: Model, value: Expr) -> Expr:
    """A number as a constant, so that another value needs no compiling."""
    return fem.Constant(m.mesh, float(value)) if isinstance(value, Real) else value


def is_zero(value: Expr) -> bool:
    """Whether a value is the number 0, and no symbol."""
    return isinstance(value, Real) and value == 0


def tangential(m: Model) -> Expr:
    """The projection onto a facet."""
    return ufl.Identity(m.domain.dim) - ufl.outer(m.n, m.n)


def facet_size(m: Model) -> Expr:
    """The length or area of a facet, over that of the reference facet."""
    return abs(ufl.classes.FacetJacobianDeterminant(m.mesh))


def vector(m: Model, value: Expr | None, name: str) -> Expr:
    """A vector of the mesh's dimension, from numbers or an expression. None is zero."""
    dim = m.domain.dim
    if value is None:
        return ufl.zero(dim)
    if isinstance(value, list | tuple | np.ndarray):
        value = ufl.as_vector([coefficient(m, entry) for entry in value])
    if getattr(value, "ufl_shape", None) != (dim,):
        example = (0,) * (dim - 1) + (-9.81,)
        raise InputError(f"{name} must be a vector of {dim} components, such as {example}.")
    return value


def jacobian(m: Model) -> Expr:
    """That of the map from a cell with unit edges, so that it has no favourite vertex."""
    J, dim = ufl.Jacobian(m.mesh), m.domain.dim
    if not m.mesh.ufl_cell().is_simplex:
        return J
    edges_of_regular = np.linalg.cholesky((np.eye(dim) + 1) / 2).T
    return J * ufl.as_matrix(np.linalg.inv(edges_of_regular).tolist())


def joined(regions: Iterable[Region]) -> list[str | int]:
    """One region for all of them."""
    return [name for on in regions for name in ([on] if isinstance(on, str | int) else on)]
